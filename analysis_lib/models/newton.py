"""Newton's method for concave log-likelihoods, which refuses to return a runaway estimate."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from analysis_lib.arrays import FloatArray
from analysis_lib.errors import ConvergenceError, ModelError, quoted

INTERCEPT = "(intercept)"
MAX_ITERATIONS = 30
MAX_HALVINGS = 20
STEP_TOLERANCE = 1e-4  # in standard errors; Newton's error after such a step is near its square
NO_CHANGE = 1e-6  # a step so small that the likelihood need not be computed again
FLAT = 1e-9  # curvature, relative to its scale, below which a direction is not identified


class Likelihood(NamedTuple):
    """A log-likelihood with its gradient and its negative Hessian."""

    value: float
    gradient: FloatArray
    information: FloatArray


def _flat_terms(
    information: FloatArray, scale: FloatArray, terms: Sequence[str], limit: float
) -> list[str]:
    """The terms in the directions where `information` is under `limit` times `scale`."""
    curvature, directions = linalg.eigh(information, scale)
    # A term is involved if it loads on a flat direction, with over 1% of the largest loading.
    loadings = np.abs(directions[:, curvature < limit]) * np.sqrt(np.diag(scale))[:, None]
    involved = (loadings > 0.01 * loadings.max(axis=0)).any(axis=1)
    found = [term for term, chosen in zip(terms, involved, strict=True) if chosen]
    return [term for term in found if term != INTERCEPT] or found


def require_full_rank(information: FloatArray, terms: Sequence[str], where: str = "") -> None:
    """Refuse terms that are linear combinations of each other, and name them."""
    diagonal = np.diag(information)
    scale = np.diag(np.where(diagonal > 0, diagonal, 1.0))
    collinear = _flat_terms(information, scale, terms, FLAT)
    if collinear:
        raise ModelError(
            f"The covariates {quoted(collinear, 12)} are collinear{where}: one of them can be "
            "computed from the others. Leave one out.",
            collinear,
        )


def maximize(
    likelihood: Callable[[FloatArray], Likelihood],
    start: FloatArray,
    at_start: Likelihood,
    terms: Sequence[str],
    model: str,
    slope: Callable[[FloatArray], tuple[float, FloatArray]] | None = None,
) -> tuple[FloatArray, Likelihood]:
    """The maximum, and the likelihood there.

    Steps are measured in the standard errors at the start. Those at the current estimate grow
    without bound when a coefficient runs to infinity, which would pass for convergence.

    `slope` gives the value and the gradient alone. Where those are much cheaper than the
    information, they take the search most of the way.
    """
    if not len(start):
        return start, at_start
    estimate = start
    current = at_start
    require_full_rank(at_start.information, terms)
    if slope:
        # Go most of the way by the cheaper steps.
        with np.errstate(all="ignore"):
            near = quasi_newton(slope, start, at_start, NO_CHANGE)[0]
            trial = likelihood(near)
        if np.isfinite(trial.information).all():
            estimate = near
            current = trial
    unit = np.sqrt(np.diag(at_start.information))
    for _ in range(MAX_ITERATIONS):
        # Find Newton's step, with the terms on a common scale. There is none without curvature.
        try:
            factor = linalg.cho_factor(current.information / np.outer(unit, unit))
        except linalg.LinAlgError:
            break
        step = linalg.cho_solve(factor, current.gradient / unit) / unit
        size = np.sqrt(abs(step @ at_start.information @ step))
        # Halve the step until it does not lower the likelihood. Give up if that never happens.
        for _ in range(MAX_HALVINGS):
            with np.errstate(all="ignore"):
                trial = current if size < NO_CHANGE else likelihood(estimate + step)
            usable = np.isfinite(trial.value) and np.isfinite(trial.information).all()
            if usable and trial.value >= current.value - 1e-11 * abs(current.value):
                break
            step = step / 2
        else:
            break
        estimate = estimate + step
        current = trial
        if size < STEP_TOLERANCE:
            # A small step means a maximum, unless the likelihood has become flat.
            if _flat_terms(current.information, at_start.information, terms, FLAT):
                break
            return estimate, current
    # There is no maximum. Blame the terms in the direction that has lost the most curvature.
    flattest = linalg.eigh(current.information, at_start.information, eigvals_only=True)[0]
    runaway = _flat_terms(
        current.information, at_start.information, terms, abs(flattest) * 2 + FLAT
    )
    raise ConvergenceError(
        f"The {model} did not converge: the coefficient of {quoted(runaway, 12)} runs to infinity. "
        "This is separation: the covariate predicts the outcome perfectly, or there are too few "
        "events for it. Leave it out, or merge its rare levels.",
        runaway,
    )


def quasi_newton(
    slope: Callable[[FloatArray], tuple[float, FloatArray]],
    start: FloatArray,
    at_start: Likelihood,
    tolerance: float,
) -> tuple[FloatArray, bool]:
    """BFGS steps from the exact information at the start, for as long as they climb.

    Returns where they end, and whether the last was under `tolerance` standard errors.

    References
    ----------
    Nocedal J, Wright SJ (2006). Numerical Optimization, 2nd edition, section 6.1.
    """
    estimate = start
    value, gradient, information = at_start
    inverse = np.linalg.inv(information).astype(float)
    for _ in range(MAX_ITERATIONS // 2):
        step = inverse @ gradient
        if step @ information @ step < tolerance**2:
            return estimate + step, True
        new_value, new_gradient = slope(estimate + step)
        change = gradient - new_gradient
        curvature = change @ step
        if not (new_value >= value - 1e-11 * abs(value) and curvature > 0):
            break
        # Update the inverse information, so that it explains the gradient's change over this step.
        mix = np.eye(len(step)) - np.outer(step, change) / curvature
        inverse = mix @ inverse @ mix.T + np.outer(step, step) / curvature
        estimate = estimate + step
        value = new_value
        gradient = new_gradient
    return estimate, False


@np.errstate(over="ignore")
def wald_summary(
    terms: Sequence[str], coef: FloatArray, se: FloatArray, ratio: str, alpha: float = 0.05
) -> pd.DataFrame:
    """Coefficients, their exponentials under the name `ratio`, and Wald intervals and tests."""
    margin = -special.ndtri(alpha / 2) * se
    columns = {
        "coef": coef,
        "se": se,
        ratio: np.exp(coef),
        "lower": np.exp(coef - margin),
        "upper": np.exp(coef + margin),
        "p_value": 2 * special.ndtr(-np.abs(coef / se)),
    }
    table = pd.DataFrame(columns, index=pd.Index(terms, name="term"))
    table.attrs["alpha"] = alpha
    return table
