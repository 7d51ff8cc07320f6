"""Cox regression with strata, and Efron's or Breslow's handling of ties."""

from collections.abc import Iterable, Mapping, Sequence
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
from analysis_lib.models.rubin import between_imputations
from analysis_lib.models.score_test import score_test

TIES = ("efron", "breslow")
# The largest centered risk score. Much beyond it, a product of three relative risks overflows.
MAX_SCORE = 200
_ROUNDING = 1e-12  # a share of a variance that is no more than rounding error


class PartialLikelihood:
    """Cox's partial likelihood, over given risk sets.

    Among d events tied at a step, Efron's l-th sees the risk set without the share l/d of the
    tied patients. Breslow's all see the whole risk set.

    References
    ----------
    Cox DR (1972). Regression models and life-tables. Journal of the Royal Statistical Society B
    34, 187-220.
    Efron B (1977). The efficiency of Cox's likelihood function for censored data. Journal of the
    American Statistical Association 72, 557-565.
    """

    ratio = "hazard_ratio"
    names = "Cox model", "stratified Cox model"  # without strata, and with them

    def __init__(self, sets: RiskSets, ties: str, can_fail: BoolArray) -> None:
        self.sets = sets
        self.can_fail = can_fail
        # The cases are the patients with the event, in the order of their steps.
        cases = np.flatnonzero(sets.event)
        self.cases = cases[np.argsort(sets.last_step[cases], kind="stable")]
        self.step = sets.last_step[self.cases]
        self.bounds = np.append(0, np.cumsum(sets.events))
        self.share = np.zeros(len(cases))
        if ties == "efron":
            place_in_tie = np.arange(len(cases)) - self.bounds[self.step]
            self.share = place_in_tie / sets.events[self.step]

    @property
    def name(self) -> str:
        unstratified, stratified = self.names
        return stratified if self.sets.strata > 1 else unstratified

    def _per_step(self, per_case: FloatArray) -> FloatArray:
        return np.add.reduceat(per_case, self.bounds[:-1])

    def denominators(self, risk: FloatArray) -> FloatArray:
        """The total risk that each event competes against."""
        tied = self._per_step(risk[self.cases])
        return self.sets.at_risk(risk)[self.step] - self.share * tied[self.step]

    def expected(self, risk: FloatArray, jumps: FloatArray | None = None) -> FloatArray:
        """Each patient's cumulative hazard: the event minus R's martingale residual.

        `jumps` has each event's addition to the baseline hazard, or a row of other values to add up
        in its place.
        """
        if jumps is None:
            jumps = 1 / self.denominators(risk)
        hazard = self.sets.integral(self._per_step(jumps))
        # Under Efron's method, a case is only partly at risk of the events tied with their own.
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
        # This is the integral of (covariates - their mean) over the patient's martingale residual.
        residuals = self.expected(risk, means / denominators[:, None])
        martingale = self.sets.event - self.expected(risk)
        for rows in chunks(len(risk)):
            residuals[rows] += design[rows] * martingale[rows, None]
        residuals[self.cases] -= (self._per_step(means) / self.sets.events[:, None])[self.step]
        return residuals

    def _pieces(
        self, design: FloatArray, coef: FloatArray, weight: FloatArray | float
    ) -> tuple[float, FloatArray, FloatArray, FloatArray, FloatArray]:
        """The log-likelihood and its gradient, and the three arrays that the information needs."""
        linear_predictor = design @ coef
        linear_predictor -= linear_predictor.max()  # so that no risk overflows
        risk = np.exp(linear_predictor) * self.can_fail
        denominators = self.denominators(risk)
        expected = self.expected(risk, weight / denominators)
        residual = -expected
        residual[self.cases] += weight
        value = linear_predictor[self.cases].sum() - np.log(denominators).sum()
        return value, residual @ design, risk, denominators, expected

    def slope(self, design: FloatArray, coef: FloatArray) -> tuple[float, FloatArray]:
        """The log-likelihood and its gradient."""
        return self._pieces(design, coef, 1.0)[:2]

    def evaluate(
        self, design: FloatArray, coef: FloatArray, weight: FloatArray | float = 1.0
    ) -> Likelihood:
        """The log-likelihood and both derivatives; `weight` scales each event in those."""
        value, gradient, risk, denominators, expected = self._pieces(design, coef, weight)
        # The information adds up the covariates' variance in each event's risk set: the mean of
        # their products, less the product of their means.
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
        return self.likelihood.name.replace(
            "stratified Cox model", "Cox model, stratified by center"
        )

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
    """Maximize a likelihood from coefficients of zero, once its terms prove to be identified."""
    start = np.zeros(len(terms))
    null = likelihood.evaluate(design, start)
    if len(terms):
        _require_identified(design, terms, null.information, likelihood.sets)
    full = partial(likelihood.evaluate, design)
    slope = partial(likelihood.slope, design)
    coef, best = maximize(full, start, null, terms, likelihood.name, slope)
    return _scored(terms, coef, np.linalg.inv(best.information), best.value, design, likelihood)


def pool_fits(fits: Sequence[CoxFit], design: FloatArray) -> CoxFit:
    """Rubin's rules over fits to imputed data, with the scores of the patients in `design`."""
    coefs = np.array([fit.coef for fit in fits])
    within = np.mean([fit.covariance for fit in fits], axis=0)
    covariance = within + between_imputations(coefs, np.outer)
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
    """A fit with each patient's prognostic score and relative risk."""
    score = design @ coef
    # A patient whose outcome is certain needs a finite score: the lowest there is, or the highest.
    can_fail = likelihood.can_fail
    if not can_fail.all():
        ends = np.where(likelihood.sets.event, score[can_fail].max(), score[can_fail].min())
        score = np.where(can_fail, score, ends)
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
    flat = list(np.array(terms)[np.diag(information) <= FLAT * scale])
    if flat:
        raise ModelError(
            f"The covariate {quoted(flat)} is constant{where} among the patients at risk, so it is "
            "collinear with the baseline risk. Leave it out.",
            flat,
        )
    require_full_rank(information, terms, where)


@one_thread
def proportional_hazards_test(
    fit: CoxFit, design: FloatArray, owners: Sequence[str], pooled: RiskSets
) -> pd.DataFrame:
    """Score tests that each covariate's effect is constant in time.

    The alternative lets a coefficient drift with the Kaplan-Meier curve of the `pooled` risk sets,
    as `cox.zph` does in R. `owners` names each term's covariate. The last row tests all terms
    together.

    References
    ----------
    Grambsch PM, Therneau TM (1994). Proportional hazards tests and diagnostics based on weighted
    residuals. Biometrika 81, 515-526.
    """
    likelihood = fit.likelihood
    survival_before = pooled.previous(pooled.kaplan_meier(), first=1.0)
    drift = -survival_before[pooled.last_step[likelihood.cases]]
    drift -= drift.mean()
    # Each added term is a fitted one times the drift, so its derivatives only reweight the events.
    _, score, shared = likelihood.evaluate(design, fit.coef, drift)
    information = likelihood.evaluate(design, fit.coef, drift**2).information
    groups = {name: np.array(owners) == name for name in owners}
    groups["All covariates"] = np.full(len(owners), True)
    return added_terms_tests(fit, score, information, shared, groups)


def added_terms_tests(
    fit: CoxFit,
    score: FloatArray,
    information: FloatArray,
    shared: FloatArray,
    groups: Mapping[str, BoolArray],
) -> pd.DataFrame:
    """The score test of adding each of several `groups` of terms to a `fit`, a row for each.

    `score` and `information` are those of all the added terms. `shared` is the information between
    them, in rows, and the fitted terms, in columns.
    """
    variance = information - shared @ fit.covariance @ shared.T
    # Scale each term to an information of 1, so that its units do not matter.
    unit = np.sqrt(np.diag(information).clip(1e-300))
    variance /= np.outer(unit, unit)
    rows = []
    for tested in groups.values():
        chi_square, _ = score_test(score / unit, variance, tested, _ROUNDING)
        rows.append((chi_square, tested.sum()))
    return chi_square_tests(rows, pd.Index(groups))


def chi_square_tests(rows: Iterable[tuple], index: pd.Index) -> pd.DataFrame:
    """Pairs of a statistic and its degrees of freedom, as a table with their p-values."""
    table = pd.DataFrame(rows, index, ["chi_square", "df"]).astype({"chi_square": float, "df": int})
    return table.assign(p_value=special.chdtrc(table["df"], table["chi_square"]))
