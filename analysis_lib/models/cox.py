"""Cox regression with strata, and Efron's or Breslow's handling of ties."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse, special

from analysis_lib.arrays import BoolArray, FloatArray, chunks, freeze, one_thread
from analysis_lib.cards import card
from analysis_lib.errors import ConvergenceError, ModelError, quoted
from analysis_lib.models.newton import (
    FLAT,
    Likelihood,
    maximize,
    require_full_rank,
    wald_summary,
)
from analysis_lib.models.risk_sets import RiskSets

TIES = ("efron", "breslow")
# The largest centered risk score. Much beyond it, a product of three relative risks overflows.
MAX_SCORE = 200


class PartialLikelihood:
    """Cox's partial likelihood, over given risk sets.

    Among d events tied at a step, Efron's l-th sees the risk set without the share l/d of the
    tied patients. Breslow's all see the whole risk set.
    """

    ratio = "hazard_ratio"
    names = "Cox model", "stratified Cox model"  # without strata, and with them

    def __init__(self, sets: RiskSets, ties: str, can_fail: BoolArray) -> None:
        self.sets = sets
        self.can_fail = can_fail
        self.spared = np.flatnonzero(~can_fail)
        cases = np.flatnonzero(sets.event)
        self.cases = cases[np.argsort(sets.last_step[cases], kind="stable")]
        self.step = sets.last_step[self.cases]
        self.bounds = np.append(0, np.cumsum(sets.events))
        place_in_tie = np.arange(len(cases)) - self.bounds[self.step]
        self.share = np.zeros(len(cases))
        if ties == "efron":
            self.share = place_in_tie / sets.events[self.step]

    def _per_step(self, per_case: FloatArray) -> FloatArray:
        return np.add.reduceat(per_case, self.bounds[:-1])

    def denominators(self, risk: FloatArray) -> FloatArray:
        """The total risk that each event competes against."""
        tied = self._per_step(risk[self.cases])
        return self.sets.at_risk(risk)[self.step] - self.share * tied[self.step]

    def expected(self, risk: FloatArray, jumps: FloatArray | None = None) -> FloatArray:
        """Each patient's cumulative hazard: the event minus R's martingale residual."""
        if jumps is None:
            jumps = 1 / self.denominators(risk)
        hazard = self.sets.integral(self._per_step(jumps))
        hazard[self.cases] -= self._per_step((self.share * jumps.T).T)[self.step]
        np.multiply(hazard.T, risk, out=hazard.T)
        return hazard

    def _means(self, design: FloatArray, risk: FloatArray, denominators: FloatArray) -> FloatArray:
        """The risk-weighted mean of the covariates that each event competes against."""
        means = self.sets.at_risk(risk, design)[self.step]
        if self.share.any():
            shape = (self.sets.size, len(risk))
            tied = sparse.csr_array((risk[self.cases], self.cases, self.bounds), shape=shape)
            means -= self.share[:, None] * (tied @ design)[self.step]
        means /= denominators[:, None]
        return means

    def score_residuals(self, design: FloatArray, risk: FloatArray) -> FloatArray:
        """Each patient's part of the gradient, of shape (patients, terms)."""
        denominators = self.denominators(risk)
        means = self._means(design, risk, denominators)
        residuals = self.expected(risk, means / denominators[:, None])
        martingale = self.sets.event - self.expected(risk)
        for rows in chunks(len(risk)):
            residuals[rows] += design[rows] * martingale[rows, None]
        residuals[self.cases] -= (self._per_step(means) / self.sets.events[:, None])[self.step]
        return residuals

    def _pieces(
        self, design: FloatArray, coef: FloatArray, weight: FloatArray | float
    ) -> tuple[float, FloatArray, FloatArray, FloatArray, FloatArray]:
        score = design @ coef
        score -= score.max()
        risk = np.exp(score)
        risk[self.spared] = 0
        denominators = self.denominators(risk)
        expected = self.expected(risk, weight / denominators)
        residual = -expected
        residual[self.cases] += weight
        value = score[self.cases].sum() - np.log(denominators).sum()
        return value, residual @ design, risk, denominators, expected

    def slope(self, design: FloatArray, coef: FloatArray) -> tuple[float, FloatArray]:
        """The log-likelihood and its gradient."""
        return self._pieces(design, coef, 1.0)[:2]

    def evaluate(
        self, design: FloatArray, coef: FloatArray, weight: FloatArray | float = 1.0
    ) -> Likelihood:
        """The log-likelihood and both derivatives; `weight` scales each event in those."""
        value, gradient, risk, denominators, expected = self._pieces(design, coef, weight)
        means = self._means(design, risk, denominators)
        information = -(means.T * weight) @ means
        for rows in chunks(len(risk)):
            information += design[rows].T @ (design[rows] * expected[rows, None])
        return Likelihood(value, gradient, information)


@dataclass(frozen=True, eq=False, repr=False)
class CoxFit:
    """A converged Cox model or, for a binary outcome, the logistic model that takes its place.

    Attributes
    ----------
    coef, covariance : arrays of shape (terms,) and (terms, terms)
    score : array of shape (patients,)
        The prognostic score b'x, centered on its mean.
    risk : array of shape (patients,)
        exp(score), and zero for patients in a level without events.
    """

    terms: tuple[str, ...]
    coef: FloatArray
    covariance: FloatArray
    log_likelihood: float
    score: FloatArray
    risk: FloatArray
    likelihood: PartialLikelihood

    def __repr__(self) -> str:
        return f"<{self._title}>\n{self.summary().round(3)}"

    def _repr_html_(self) -> str:
        facts = {
            "Events": f"{len(self.likelihood.cases):,}",
            "Log-likelihood": f"{self.log_likelihood:,.1f}",
        }
        return card(self._title, facts, self.summary())

    @property
    def _title(self) -> str:
        name = self.likelihood.names[self.likelihood.sets.strata > 1]
        return name.replace("stratified Cox model", "Cox model, stratified by center")

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Coefficients, and hazard or odds ratios with Wald intervals, a row per term."""
        se = np.sqrt(np.diag(self.covariance))
        return wald_summary(self.terms, self.coef, se, self.likelihood.ratio, alpha)


def fit_cox(
    design: FloatArray, terms: Sequence[str], sets: RiskSets, ties: str, can_fail: BoolArray
) -> CoxFit:
    """Maximize the partial likelihood.

    Parameters
    ----------
    design : array of shape (patients, terms), with centered columns
    sets : RiskSets
        By center for the stratified model, in one stratum for the pooled one.
    can_fail : array of shape (patients,)
        False for patients whose hazard is estimated as zero (see `Design`).
    """
    return fit_likelihood(PartialLikelihood(sets, ties, can_fail), design, terms)


@one_thread
def fit_likelihood(
    likelihood: PartialLikelihood, design: FloatArray, terms: Sequence[str]
) -> CoxFit:
    start = np.zeros(len(terms))
    sets = likelihood.sets
    null = likelihood.evaluate(design, start)
    if len(terms):
        _require_identified(design, terms, null.information, sets)
    model = likelihood.names[sets.strata > 1]
    full = partial(likelihood.evaluate, design)
    slope = partial(likelihood.slope, design)
    coef, best = maximize(full, start, null, terms, model, slope)
    return _scored(terms, coef, np.linalg.inv(best.information), best.value, design, likelihood)


def pool_fits(fits: Sequence[CoxFit], design: FloatArray) -> CoxFit:
    """Rubin's rules over fits to imputed data, with the scores of the patients in `design`."""
    coefs = np.array([fit.coef for fit in fits])
    between = np.atleast_2d(np.cov(coefs.T)) if coefs.size else 0.0
    covariance = np.mean([fit.covariance for fit in fits], axis=0) + (1 + 1 / len(fits)) * between
    value = float(np.mean([fit.log_likelihood for fit in fits]))
    return _scored(fits[0].terms, coefs.mean(axis=0), covariance, value, design, fits[0].likelihood)


def _scored(
    terms: Sequence[str],
    coef: FloatArray,
    covariance: np.ndarray,
    value: float,
    design: FloatArray,
    likelihood: PartialLikelihood,
) -> CoxFit:
    score = design @ coef
    can_fail = likelihood.can_fail
    if len(likelihood.spared):
        score[~can_fail] = score[can_fail].min()
    score -= score.mean()
    if not np.abs(score).max() <= MAX_SCORE:
        blamed = terms[int(np.argmax(np.abs(design * coef).max(axis=0)))]
        raise ConvergenceError(
            f"The risk model overflows: the covariate {blamed!r} puts some patients' risks too far "
            "apart to compute. It has a wild value, or gives away the outcome or the follow-up "
            "time. Mend it, give it a `transform`, or leave it out.",
            [blamed],
        )
    risk = np.exp(score) * can_fail
    freeze(coef, covariance, score, risk)
    return CoxFit(tuple(terms), coef, covariance, value, score, risk, likelihood)


def _require_identified(
    design: FloatArray, terms: Sequence[str], information: FloatArray, sets: RiskSets
) -> None:
    where = " within centers" if sets.strata > 1 else ""
    scale = (design[sets.event] ** 2).sum(axis=0)
    flat = np.diag(information) <= FLAT * scale
    if flat.any():
        raise ModelError(
            f"The covariate {quoted(np.array(terms)[flat])} is constant{where} among the patients "
            "at risk, so it is collinear with the baseline risk. Leave it out.",
            list(np.array(terms)[flat]),
        )
    require_full_rank(information, terms, where)


@one_thread
def proportional_hazards_test(
    fit: CoxFit, design: FloatArray, owners: Sequence[str], pooled: RiskSets
) -> pd.DataFrame:
    """Score tests that each covariate's effect is constant in time (Grambsch and Therneau 1994).

    The alternative lets a coefficient drift with the Kaplan-Meier curve of the `pooled` risk sets,
    as `cox.zph` does in R. `owners` names each term's covariate. The last row
    tests all terms together.
    """
    likelihood = fit.likelihood
    before = pooled.previous(pooled.kaplan_meier(), first=1.0)
    drift = -before[pooled.last_step[likelihood.cases]]
    drift -= drift.mean()
    linear = likelihood.evaluate(design, fit.coef, drift)
    squared = likelihood.evaluate(design, fit.coef, drift**2)
    variance = squared.information - linear.information @ fit.covariance @ linear.information
    groups = {name: np.array(owners) == name for name in owners}
    rows = []
    for chosen in [*groups.values(), np.ones(len(owners), dtype=bool)]:
        spread = np.sqrt(np.diag(fit.covariance))[chosen]
        gradient = linear.gradient[chosen] * spread
        block = variance[np.ix_(chosen, chosen)] * np.outer(spread, spread)
        rows.append((gradient @ np.linalg.pinv(block, hermitian=True) @ gradient, chosen.sum()))
    return chi_square_tests(rows, pd.Index([*groups, "All covariates"]))


def chi_square_tests(rows: Iterable[tuple], index: pd.Index) -> pd.DataFrame:
    """Pairs of a statistic and its degrees of freedom, as a table with their p-values."""
    table = pd.DataFrame(rows, index, ["chi_square", "df"]).astype({"chi_square": float, "df": int})
    return table.assign(p_value=special.chdtrc(table["df"], table["chi_square"]))
