"""Logistic regression with a normal random intercept, by adaptive Gauss-Hermite quadrature."""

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


@cache
def _hermite(count: int) -> tuple[FloatArray, FloatArray]:
    """Gauss-Hermite nodes, and their log weights for an integrand that has its own normal term."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2


SPREAD = "(between-center SD)"
NODES, LOG_WEIGHTS = _hermite(25)
ZERO_SD = 1e-5
_LOG_ODDS_TOLERANCE = 1e-6  # a tenth of the 1e-5 within which a quick fit must give the same rates
_NEAR_THE_MODE = 0.02  # in z; the mode only places the nodes, which need not be placed exactly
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
    """The likelihood in (coefficients, SD), with each center's effect SD x z integrated out.

    It is even in the SD, so a variance of zero is an ordinary maximum and needs no constraint.

    Parameters
    ----------
    design, outcome, center : arrays over patients, sorted by center
        `design` starts with a column of ones, and no center is empty.
    copies : array of shape (centers,)
        How often each center counts, as in a bootstrap sample.
    """

    def __init__(
        self, design: FloatArray, outcome: BoolArray, center: IntArray, copies: IntArray
    ) -> None:
        self.design = design
        self.outcome = outcome
        self.center = center
        self.copies = copies
        self.bounds = np.searchsorted(center, np.arange(len(copies) + 1))
        self.sizes = np.diff(self.bounds)
        self.events = np.add.reduceat(outcome, self.bounds[:-1], dtype=float)
        counted = np.repeat(copies.astype(float), self.sizes)
        self.event_sums = (outcome * counted) @ design
        self.spared_copies = (1 - outcome) * counted
        self.mode = np.zeros(len(copies))

    def posterior(
        self, linear: FloatArray, sd: float, tolerance: float = 1e-6
    ) -> tuple[FloatArray, FloatArray]:
        """Each center's most likely z, and the standard deviation that the curvature implies."""
        mode = self.mode
        first = self.bounds[:-1]
        low, high = np.sort([sd * self.events, sd * (self.events - self.sizes)], axis=0)
        mode = np.clip(mode, low, high)
        for _ in range(100):
            chance = expit(linear + np.repeat(sd * mode, self.sizes))
            slope = sd * (self.events - np.add.reduceat(chance, first)) - mode
            curvature = 1 + sd**2 * np.add.reduceat(chance * (1 - chance), first)
            low = np.where(slope > 0, mode, low)
            high = np.where(slope < 0, mode, high)
            step = slope / curvature
            wild = ((mode + step <= low) | (mode + step >= high)) & (np.abs(step) > 1e-6)
            mode = np.where(wild, (low + high) / 2, mode + step)
            if np.abs(step).max() < tolerance:
                self.mode = mode
                break
        return mode, curvature**-0.5

    @one_thread
    def sd_posterior(self, coef: FloatArray, sd: float) -> tuple[FloatArray, FloatArray]:
        """Values of the SD, with their posterior chances under a flat prior.

        Laplace's method integrates out the centers' effects and the intercept.
        """
        linear = self.design @ coef

        def log_density(sd: float) -> float:
            mode, width = self.posterior(linear, sd)
            shifted = linear + sd * mode[self.center]
            fit = shifted[self.outcome].sum() - np.logaddexp(0, shifted).sum()
            of_intercept = (1 - width**2).sum() / sd**2
            return fit + (np.log(width) - mode**2 / 2).sum() - np.log(of_intercept) / 2

        low = 0.0
        high = 2 + 3 * sd
        for _ in range(2):  # the second grid covers only what is likely on the first
            step = (high - low) / 24
            grid = low + step * np.arange(0.5, 24)
            chances = special.softmax([log_density(value) for value in grid])
            likely = grid[chances > 1e-4 * chances.max()]
            low = max(likely[0] - step, 0)
            high = likely[-1] + step
        return grid, chances

    def _quadrature(
        self, parameters: FloatArray, count: int, tolerance: float = 1e-6
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The patients' odds at z = 0; `count` values of z for each center; and their log weights.

        The weights hold every factor of the integrand but the patients' chances of being spared.
        """
        linear = self.design @ parameters[:-1]
        sd = parameters[-1]
        mode, width = self.posterior(linear, sd, tolerance)
        standard, log_weights = _hermite(count)
        nodes = mode[:, None] + width[:, None] * standard
        priors = log_weights - nodes**2 / 2 + np.log(width)[:, None]
        return np.exp(linear), nodes, priors + sd * nodes * self.events[:, None]

    def _by_center(self, parameters: FloatArray) -> Iterator[Likelihood]:
        """Each center's own likelihood, counted once."""
        odds, nodes, priors = self._quadrature(parameters, len(NODES))
        factors = np.exp(parameters[-1] * nodes)
        scores = np.empty((len(parameters), len(NODES)))
        # A loop over centers keeps each patients-by-nodes block in the processor's cache.
        for j, z in enumerate(nodes):
            rows = slice(self.bounds[j], self.bounds[j + 1])
            design = self.design[rows]
            spared = 1 / (1 + np.outer(odds[rows], factors[j]))
            event_sums = self.outcome[rows] @ design
            joint = priors[j] + np.log(spared).sum(axis=0)
            weights = np.exp(joint - joint.max())
            value = event_sums @ parameters[:-1] + joint.max() + np.log(weights.sum())
            weights /= weights.sum()
            chance = 1 - spared
            scores[:-1] = event_sums[:, None] - design.T @ chance
            scores[-1] = z * scores[0]
            gradient = scores @ weights
            deviations = scores - gradient[:, None]
            information = -(deviations * weights) @ deviations.T
            moments = (chance * spared) @ (weights * z ** np.arange(3)[:, None]).T
            information[:-1, :-1] += design.T @ (design * moments[:, :1])
            information[:-1, -1] += moments[:, 1] @ design
            information[-1, -1] += moments[:, 2].sum()
            information[-1, :-1] = information[:-1, -1]
            yield Likelihood(value, gradient, information)

    def __call__(self, parameters: FloatArray) -> Likelihood:
        size = len(parameters)
        value = 0.0
        gradient = np.zeros(size)
        information = np.zeros((size, size))
        for own, copies in zip(self._by_center(parameters), self.copies, strict=True):
            value += copies * own.value
            gradient += copies * own.gradient
            information += copies * own.information
        return Likelihood(float(value), gradient, _climbing(information))

    def _slope(self, count: int, parameters: FloatArray) -> tuple[float, FloatArray]:
        """The value and the gradient alone, by `count` nodes and for all centers at once."""
        odds, nodes, joint = self._quadrature(parameters, count, _NEAR_THE_MODE)
        factors = np.exp(parameters[-1] * nodes)
        first = self.bounds[:-1]
        spared = [1 / (1 + odds * np.repeat(factor, self.sizes)) for factor in factors.T]
        joint += np.transpose([np.add.reduceat(np.log(each), first) for each in spared])
        most = joint.max(axis=1)
        weights = np.exp(joint - most[:, None])
        value = self.copies @ (most + np.log(weights.sum(axis=1)))
        weights *= (self.copies / weights.sum(axis=1))[:, None]
        residuals = -self.spared_copies
        of_sd = 0.0
        for each, weight, z in zip(spared, weights.T, nodes.T, strict=True):
            residuals += each * np.repeat(weight, self.sizes)
            of_sd += (weight * z) @ (self.events - self.sizes + np.add.reduceat(each, first))
        value += self.event_sums @ parameters[:-1]
        return value, np.append(residuals @ self.design, of_sd)


class Shortcut:
    """A quick fit to a bootstrap sample of centers, which gives up wherever it could be wrong.

    The likelihood is a sum over centers, so a sample's gradient and information at `start` are
    sums of terms that are computed once. Quasi-Newton steps go on from there, by the fewest nodes
    that give the gradient of all `NODES` on these patients at the largest SD that is accepted.
    `nodes` is zero if no fewer do, as with tiny centers that differ widely.
    """

    @one_thread
    def __init__(self, whole: MarginalLikelihood, terms: Sequence[str], start: FloatArray) -> None:
        self.start = _off_zero(start)
        self.names = [INTERCEPT, *terms, SPREAD]
        self.parts = [np.array(part) for part in zip(*whole._by_center(self.start), strict=True)]
        information = self._at_start(whole.copies).information
        covariance = np.linalg.inv(information)
        self.largest_sd = self.start[-1] + _SD_REACH * np.sqrt(covariance[-1, -1])
        self.tolerance = _LOG_ODDS_TOLERANCE * np.sqrt(information[0, 0])  # in standard errors
        far = np.append(start[:-1], self.largest_sd)
        with np.errstate(all="ignore"):
            exact = whole._slope(len(NODES), far)[1]
            errors = ((k, whole._slope(k, far)[1] - exact) for k in range(3, len(NODES)))
            self.nodes = next((k for k, e in errors if e @ covariance @ e < self.tolerance**2), 0)

    def _at_start(self, copies: IntArray) -> Likelihood:
        value, gradient, information = (np.tensordot(1.0 * copies, p, 1) for p in self.parts)
        return Likelihood(float(value), gradient, _climbing(information))

    def __call__(
        self, sample: MarginalLikelihood, copies: IntArray
    ) -> tuple[FloatArray, float] | None:
        """The coefficients and the SD, or None. `copies` counts each of the whole's centers."""
        if not self.nodes:
            return None
        at_start = self._at_start(copies)
        slope = partial(sample._slope, self.nodes)
        require_full_rank(at_start.information, self.names)
        with np.errstate(all="ignore"):
            estimate, settled = quasi_newton(slope, self.start, at_start, self.tolerance)
        coef, sd = _coef_and_sd(estimate)
        moved = np.abs(sample.design @ (coef - self.start[:-1])).max()
        return (coef, sd) if settled and sd < self.largest_sd and moved < _MOST_MOVED else None


def expit(log_odds: FloatArray) -> FloatArray:
    """SciPy's `expit`, in a quarter of its time."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-log_odds))


def _off_zero(start: FloatArray) -> FloatArray:
    """A start away from an SD of zero, which is stationary even when it is no maximum."""
    return np.append(start[:-1], max(start[-1], 0.1))


def _coef_and_sd(estimate: FloatArray) -> tuple[FloatArray, float]:
    return estimate[:-1], abs(estimate[-1]) if abs(estimate[-1]) > ZERO_SD else 0.0


def _climbing(information: FloatArray) -> FloatArray:
    """The information, made positive where the likelihood is convex in the SD, so steps climb."""
    if np.isfinite(information).all():
        cross = information[:-1, -1]
        unit = np.sqrt(np.abs(np.diag(information)[:-1])) + 1e-150
        solved = np.linalg.lstsq(information[:-1, :-1] / np.outer(unit, unit), cross / unit)[0]
        curvature = information[-1, -1] - cross / unit @ solved
        information[-1, -1] += max(abs(curvature), 0.01) - curvature
    return information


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
    copies = np.ones(center.max() + 1, dtype=np.intp) if copies is None else copies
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
