"""Logistic regression with a normal random intercept, by adaptive Gauss-Hermite quadrature."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, one_thread
from analysis_lib.errors import ConvergenceError
from analysis_lib.models.newton import INTERCEPT, Likelihood, maximize

SPREAD = "(between-center SD)"
NODES, _WEIGHTS = special.roots_hermitenorm(25)
LOG_WEIGHTS = np.log(_WEIGHTS / np.sqrt(2 * np.pi)) + NODES**2 / 2
ZERO_SD = 1e-5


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
        self.design, self.outcome, self.center, self.copies = design, outcome, center, copies
        self.bounds = np.append(0, np.cumsum(np.bincount(center)))
        self.events = np.bincount(center, outcome)
        self.event_sums = (outcome * copies[center]) @ design
        self.mode = np.zeros(len(copies))

    def posterior(self, linear: FloatArray, sd: float) -> tuple[FloatArray, FloatArray]:
        """Each center's most likely z, and the standard deviation that the curvature implies."""
        mode, first = self.mode, self.bounds[:-1]
        low, high = np.sort([sd * self.events, sd * (self.events - np.diff(self.bounds))], axis=0)
        mode = np.clip(mode, low, high)
        for _ in range(100):
            chance = special.expit(linear + sd * mode[self.center])
            slope = sd * (self.events - np.add.reduceat(chance, first)) - mode
            curvature = 1 + sd**2 * np.add.reduceat(chance * (1 - chance), first)
            low, high = np.where(slope > 0, mode, low), np.where(slope < 0, mode, high)
            step = slope / curvature
            wild = ((mode + step <= low) | (mode + step >= high)) & (np.abs(step) > 1e-6)
            mode = np.where(wild, (low + high) / 2, mode + step)
            if np.abs(step).max() < 1e-6:
                self.mode = mode
                break
        return mode, curvature**-0.5

    @one_thread
    def _spreads(self, coef: FloatArray, sd: float) -> tuple[FloatArray, FloatArray]:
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

        low, high = 0.0, 2 + 3 * sd
        for _ in range(2):  # the second grid covers only what is likely on the first
            step = (high - low) / 24
            grid = low + step * np.arange(0.5, 24)
            chances = special.softmax([log_density(value) for value in grid])
            likely = grid[chances > 1e-4 * chances.max()]
            low, high = max(likely[0] - step, 0), likely[-1] + step
        return grid, chances

    def __call__(self, parameters: FloatArray) -> Likelihood:
        coef, sd = parameters[:-1], parameters[-1]
        linear = self.design @ coef
        mode, width = self.posterior(linear, sd)
        nodes = mode[:, None] + width[:, None] * NODES
        priors = (
            LOG_WEIGHTS - nodes**2 / 2 + np.log(width)[:, None] + sd * nodes * self.events[:, None]
        )
        odds, factors = np.exp(linear), np.exp(sd * nodes)
        value, gradient = self.event_sums @ coef, np.append(self.event_sums, 0.0)
        information = np.zeros((len(parameters), len(parameters)))
        scores = np.empty((len(parameters), len(NODES)))
        # A loop over centers keeps each patients-by-nodes block in the processor's cache.
        for j, (z, copies) in enumerate(zip(nodes, self.copies, strict=True)):
            rows = slice(self.bounds[j], self.bounds[j + 1])
            design, spared = self.design[rows], 1 / (1 + np.outer(odds[rows], factors[j]))
            joint = priors[j] + np.log(spared).sum(axis=0)
            weights = np.exp(joint - joint.max())
            value += copies * (joint.max() + np.log(weights.sum()))
            weights /= weights.sum()
            sums = design.T @ (chance := 1 - spared)
            scores[:-1], scores[-1] = -sums, z * (self.events[j] - sums[0])
            mean = scores @ weights
            gradient += copies * mean
            moments = (chance * spared) @ (copies * weights * z ** np.arange(3)[:, None]).T
            information[:-1, :-1] += design.T @ (design * moments[:, :1])
            information[:-1, -1] += moments[:, 1] @ design
            information[-1, -1] += moments[:, 2].sum()
            deviations = scores - mean[:, None]
            information -= copies * (deviations * weights) @ deviations.T
        information[-1, :-1] = information[:-1, -1]
        return Likelihood(float(value), gradient, _climbing(information))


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
    start = np.append(start[:-1], max(start[-1], 0.1))  # zero is stationary even when no maximum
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
    coef, sd = estimate[:-1], abs(estimate[-1]) if abs(estimate[-1]) > ZERO_SD else 0.0
    mode, width = likelihood.posterior(design @ coef, sd)
    covariance = np.linalg.inv(best.information)[:-1, :-1].astype(float)
    return RandomInterceptFit(coef, sd, sd * mode, sd * width, covariance)
