"""Logistic regression with a normal random intercept, by adaptive Gauss-Hermite quadrature.

A center's effect on the log odds is SD x z, where z is standard normal. The `parameters` are the
coefficients, followed by the SD.
"""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, one_thread
from analysis_lib.errors import ConvergenceError
from analysis_lib.models.newton import (
    INTERCEPT,
    Likelihood,
    maximize,
    quasi_newton,
    require_full_rank,
)
from analysis_lib.models.roots import find_roots


@cache
def _hermite(count: int) -> tuple[FloatArray, FloatArray]:
    """Gauss-Hermite nodes, and their log weights for an integrand that has its own normal term."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2


SPREAD = "(between-center SD)"
NODES, LOG_WEIGHTS = _hermite(25)
ZERO_SD = 1e-5
_LOG_ODDS_TOLERANCE = 1e-6  # a tenth of the 1e-5 within which a quick fit must give the same rates
_AT_THE_MODE = 1e-6  # in z
_NEAR_THE_MODE = 0.02  # enough where the mode only places the nodes
_SD_REACH = 4  # standard errors above the whole's SD, which few bootstrap samples pass
# Within this change in every patient's log odds the curvature keeps e^-3 of its size, so a small
# step means a maximum. Beyond it, a coefficient on its way to infinity takes small steps too.
_MOST_MOVED = 3


class RandomInterceptFit(NamedTuple):
    """`coef` starts with the intercept. `effect` is each center's posterior mode."""

    coef: FloatArray
    sd: float
    effect: FloatArray
    effect_sd: FloatArray
    covariance: FloatArray


class MarginalLikelihood:
    """The likelihood of the parameters, with each center's z integrated out.

    It is even in the SD, so a variance of zero is an ordinary maximum and needs no constraint.

    Parameters
    ----------
    design, outcome, center : arrays over patients, sorted by center
        `design` starts with a column of ones, and no center is empty.
    copies : array of shape (centers,), or None
        How often each center counts, as in a bootstrap sample. With None, each counts once.

    References
    ----------
    Liu Q, Pierce DA (1994). A note on Gauss-Hermite quadrature. Biometrika 81, 624-629.
    """

    def __init__(
        self, design: FloatArray, outcome: BoolArray, center: IntArray, copies: IntArray | None
    ) -> None:
        self.design = design
        self.outcome = outcome
        self.sizes = np.bincount(center)
        self.first = np.cumsum(self.sizes) - self.sizes  # each center's first row
        self.copies = np.ones_like(self.sizes) if copies is None else copies
        self.events = self._per_center(outcome.astype(float))
        self.mode = np.zeros(len(self.sizes))  # the last found, where the next search starts

    def _per_center(self, values: FloatArray) -> FloatArray:
        return np.add.reduceat(values, self.first)

    def _per_patient(self, values: np.ndarray) -> FloatArray:
        return np.repeat(values, self.sizes)

    def posterior(
        self, linear: FloatArray, sd: float, tolerance: float = _AT_THE_MODE
    ) -> tuple[FloatArray, FloatArray]:
        """Each center's most likely z, and the standard deviation that the curvature implies.

        `linear` is each patient's linear predictor at z = 0.
        """

        def equation(z: FloatArray) -> tuple[FloatArray, FloatArray]:
            """The slope of the log posterior, and its curvature."""
            probability = expit(linear + self._per_patient(sd * z))
            slope = sd * (self.events - self._per_center(probability)) - z
            return slope, 1 + sd**2 * self._per_center(probability * (1 - probability))

        # The mode is the SD times the events less those expected, which are from none to all.
        low, high = np.sort([sd * self.events, sd * (self.events - self.sizes)], axis=0)
        mode, curvature, converged = find_roots(equation, self.mode, low, high, tolerance)
        if converged:
            self.mode = mode
        return mode, curvature**-0.5

    @one_thread
    def sd_posterior(self, coef: FloatArray, sd: float) -> tuple[FloatArray, FloatArray]:
        """Values of the SD, with their posterior probabilities under a flat prior.

        Laplace's method integrates out the centers' effects and the intercept.

        References
        ----------
        Tierney L, Kadane JB (1986). Accurate approximations for posterior moments and marginal
        densities. Journal of the American Statistical Association 81, 82-86.
        """
        linear = self.design @ coef

        def log_density(sd: float) -> float:
            mode, width = self.posterior(linear, sd)
            log_odds = linear + self._per_patient(sd * mode)
            at_modes = log_odds[self.outcome].sum() - np.logaddexp(0, log_odds).sum()
            of_effects = (np.log(width) - mode**2 / 2).sum()
            intercept_information = (1 - width**2).sum() / sd**2
            return at_modes + of_effects - np.log(intercept_information) / 2

        # The first grid is wide. The second covers only what is likely on the first.
        low = 0.0
        high = 2 + 3 * sd
        for _ in range(2):
            step = (high - low) / 24
            grid = low + step * np.arange(0.5, 24)
            probability = special.softmax([log_density(value) for value in grid])
            likely = grid[probability > 1e-4 * probability.max()]
            low = max(likely[0] - step, 0)
            high = likely[-1] + step
        return grid, probability

    def _quadrature(
        self, parameters: FloatArray, count: int, tolerance: float
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The patients' odds at z = 0; `count` values of z for each center; and their log weights.

        A patient's likelihood is their odds if they have the event, times 1 - p in any case. The
        weights hold every factor of the integrand but those 1 - p.
        """
        linear = self.design @ parameters[:-1]
        sd = parameters[-1]
        # Put each center's nodes where its posterior lies.
        mode, width = self.posterior(linear, sd, tolerance)
        standard_nodes, log_weights = _hermite(count)
        nodes = mode[:, None] + width[:, None] * standard_nodes
        log_weights = log_weights + np.log(width)[:, None] - nodes**2 / 2
        # Add the log odds of the patients who have the event.
        log_weights += self._per_center(linear * self.outcome)[:, None]
        log_weights += sd * nodes * self.events[:, None]
        return np.exp(linear), nodes, log_weights

    def by_center(self, parameters: FloatArray) -> Iterator[Likelihood]:
        """Each center's own likelihood, counted once.

        References
        ----------
        Louis TA (1982). Finding the observed information matrix when using the EM algorithm.
        Journal of the Royal Statistical Society B 44, 226-233.
        """
        odds, nodes, log_weights = self._quadrature(parameters, len(NODES), _AT_THE_MODE)
        # A loop over centers keeps each patients-by-nodes block in the processor's cache.
        for j, z in enumerate(nodes):
            rows = slice(self.first[j], self.first[j] + self.sizes[j])
            design = self.design[rows]
            no_event = 1 / (1 + np.outer(odds[rows], np.exp(parameters[-1] * z)))
            probability = 1 - no_event
            # The likelihood is a sum over the nodes. Their shares of it are the posterior of z.
            log_terms = log_weights[j] + np.log(no_event).sum(axis=0)
            value = np.logaddexp.reduce(log_terms)
            posterior = np.exp(log_terms - value)
            # Given z, this is a logistic regression in which the SD is the coefficient of z.
            scores = (self.outcome[rows] @ design)[:, None] - design.T @ probability
            scores = np.vstack([scores, z * scores[0]])
            # The gradient is the posterior mean of that regression's score.
            gradient = scores @ posterior
            # The information is the mean of that regression's, less the variance of its score.
            deviations = scores - gradient[:, None]
            information = -(deviations * posterior) @ deviations.T
            variance = probability * no_event
            information[:-1, :-1] += design.T * (variance @ posterior) @ design
            information[:-1, -1] += variance @ (posterior * z) @ design
            information[-1, :-1] = information[:-1, -1]
            information[-1, -1] += np.sum(variance @ (posterior * z**2))
            yield Likelihood(value, gradient, information)

    def __call__(self, parameters: FloatArray) -> Likelihood:
        totals: list = [0, 0, 0]  # of the values, the gradients and the informations
        for own, copies in zip(self.by_center(parameters), self.copies, strict=True):
            totals = [total + copies * part for total, part in zip(totals, own, strict=True)]
        return _made_concave(*totals)

    def slope(self, count: int, parameters: FloatArray) -> tuple[float, FloatArray]:
        """The value and the gradient alone, by `count` nodes and for all centers at once."""
        odds, nodes, log_terms = self._quadrature(parameters, count, _NEAR_THE_MODE)
        no_event = [1 / (1 + odds * self._per_patient(np.exp(parameters[-1] * z))) for z in nodes.T]
        log_terms += np.transpose([self._per_center(np.log(each)) for each in no_event])
        values = np.logaddexp.reduce(log_terms, axis=1)
        # A node counts by its posterior probability, times the copies of its center.
        weights = self.copies * np.exp(log_terms.T - values)
        # At a node, a patient's residual is their outcome - 1 + no_event.
        residuals = self._per_patient(self.copies) * (self.outcome - 1.0)
        sd_score = 0.0
        for each, weight, z in zip(no_event, weights, nodes.T, strict=True):
            residuals += each * self._per_patient(weight)
            sd_score += (weight * z) @ (self.events - self.sizes + self._per_center(each))
        return float(self.copies @ values), np.append(residuals @ self.design, sd_score)


class Shortcut:
    """A quick fit to a bootstrap sample of centers, which gives up wherever it could be wrong.

    The likelihood is a sum over centers, so a sample's gradient and information at `start` are
    sums of terms that are computed once. Quasi-Newton steps go on from there, by few `nodes`.
    """

    @one_thread
    def __init__(self, whole: MarginalLikelihood, terms: Sequence[str], start: FloatArray) -> None:
        self.start = _off_zero(start)
        self.names = [INTERCEPT, *terms, SPREAD]
        # These are three arrays with a row per center: values, gradients and informations.
        self.parts = [np.array(part) for part in zip(*whole.by_center(self.start), strict=True)]
        information = self._at_start(whole.copies).information
        covariance = np.linalg.inv(information)
        self.largest_sd = self.start[-1] + _SD_REACH * np.sqrt(covariance[-1, -1])
        self.tolerance = _LOG_ODDS_TOLERANCE * np.sqrt(information[0, 0])  # in standard errors
        self.nodes = self._fewest_nodes(whole, covariance)

    @np.errstate(all="ignore")
    def _fewest_nodes(self, whole: MarginalLikelihood, covariance: np.ndarray) -> int:
        """The fewest nodes that give the gradient of all `NODES`, at the largest SD accepted.

        It is zero if no fewer do, as with tiny centers that differ widely.
        """
        hardest = np.append(self.start[:-1], self.largest_sd)
        exact = whole.slope(len(NODES), hardest)[1]
        for count in range(3, len(NODES)):
            error = whole.slope(count, hardest)[1] - exact
            if error @ covariance @ error < self.tolerance**2:
                return count
        return 0

    def _at_start(self, copies: np.ndarray) -> Likelihood:
        return _made_concave(*[np.tensordot(copies, part, 1) for part in self.parts])

    def __call__(
        self, sample: MarginalLikelihood, copies: IntArray
    ) -> tuple[FloatArray, float] | None:
        """The coefficients and the SD, or None. `copies` counts each of the whole's centers."""
        if not self.nodes:
            return None
        at_start = self._at_start(copies)
        slope = partial(sample.slope, self.nodes)
        require_full_rank(at_start.information, self.names)
        with np.errstate(all="ignore"):
            estimate, converged = quasi_newton(slope, self.start, at_start, self.tolerance)
        coef, sd = _coef_and_sd(estimate)
        moved = np.abs(sample.design @ (coef - self.start[:-1])).max()
        return (coef, sd) if converged and sd < self.largest_sd and moved < _MOST_MOVED else None


@np.errstate(over="ignore")
def expit(log_odds: FloatArray) -> FloatArray:
    """SciPy's `expit`, in a quarter of its time."""
    return 1 / (1 + np.exp(-log_odds))


def _off_zero(start: FloatArray) -> FloatArray:
    """A start away from an SD of zero, which is stationary even when it is no maximum."""
    return np.append(start[:-1], max(start[-1], 0.1))


def _coef_and_sd(estimate: FloatArray) -> tuple[FloatArray, float]:
    sd = abs(estimate[-1])
    return estimate[:-1], sd if sd > ZERO_SD else 0.0


def _made_concave(
    value: FloatArray | float, gradient: FloatArray, information: FloatArray
) -> Likelihood:
    """The likelihood, with its curvature in the SD made positive, so that Newton's steps climb."""
    if np.isfinite(information).all():
        # Find the curvature in the SD that is left when the coefficients follow it.
        unit = np.sqrt(np.abs(np.diag(information)[:-1])) + 1e-150
        cross = information[:-1, -1] / unit
        solved = np.linalg.lstsq(information[:-1, :-1] / np.outer(unit, unit), cross)[0]
        curvature = information[-1, -1] - cross @ solved
        information[-1, -1] += max(abs(curvature), 0.01) - curvature
    return Likelihood(float(value), gradient, information)


@one_thread
def fit_random_intercept(
    design: FloatArray,
    outcome: BoolArray,
    center: IntArray,
    terms: Sequence[str],
    start: FloatArray,
    copies: IntArray | None = None,
) -> RandomInterceptFit:
    """Maximize `MarginalLikelihood` from `start`: the coefficients, then the SD."""
    likelihood = MarginalLikelihood(design, outcome, center, copies)
    start = _off_zero(start)
    names = [INTERCEPT, *terms, SPREAD]
    with np.errstate(all="ignore"):
        at_start = likelihood(start)
    if not np.isfinite([at_start.value, *at_start.information.flat]).all():
        blamed = names[int(np.argmax(np.abs(design * start[:-1]).max(axis=0)))]
        raise ConvergenceError(
            f"The hierarchical model overflows: the covariate {blamed!r} has a wild value. Mend "
            "it, give it a `transform`, or leave it out.",
            [blamed],
        )
    estimate, best = maximize(likelihood, start, at_start, names, "hierarchical model")
    coef, sd = _coef_and_sd(estimate)
    mode, width = likelihood.posterior(design @ coef, sd)
    covariance = np.linalg.inv(best.information)[:-1, :-1].astype(float)
    return RandomInterceptFit(coef, sd, sd * mode, sd * width, covariance)
