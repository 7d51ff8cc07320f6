"""The risk-standardized rate: predicted over expected events under a hierarchical model."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from analysis_lib.arguments import checked
from analysis_lib.arrays import BoolArray, FloatArray, IntArray, one_thread
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import (
    DataWarning,
    InputError,
    require_between,
    require_choice,
    require_count,
)
from analysis_lib.metrics.flags import NEVER_REACHES, RULES, bootstrap_test
from analysis_lib.metrics.metric import metric
from analysis_lib.metrics.result import Result, cohort_result
from analysis_lib.metrics.scope import BINARY, COMPETING
from analysis_lib.models.logistic import fit_logistic, with_intercept
from analysis_lib.models.newton import INTERCEPT, wald_summary
from analysis_lib.models.random_intercept import (
    MarginalLikelihood,
    RandomInterceptFit,
    Shortcut,
    expit,
    fit_random_intercept,
)
from analysis_lib.patients.frames import as_frame
from analysis_lib.replication import Runner

CENSORED = {
    "exclude": "patients censored before the horizon are left out",
    "survivor": "patients censored before the horizon count as survivors",
}


@dataclass(frozen=True, eq=False)
class _Sample:
    """The patients who inform the model, sorted by center. `present` maps codes to the cohort's."""

    design: FloatArray
    outcome: BoolArray
    center: IntArray
    present: IntArray
    terms: list[str]
    certain: IntArray  # each center's patients in a level with nothing but events

    @classmethod
    def of(cls, cohort: Cohort, known: BoolArray) -> "_Sample":
        rows = np.flatnonzero(known & cohort.design.can_fail)
        rows = rows[np.argsort(cohort.center[rows], kind="stable")]
        present, center = np.unique(cohort.center[rows], return_inverse=True)
        if len(present) < 2:
            raise InputError("At least two centers need patients whose outcome is known.")
        if cohort.event[rows].all():
            raise InputError(
                "Every patient with a known outcome has the event: there is nothing to model."
            )
        design = np.asfortranarray(with_intercept(cohort.design.matrix[rows]))  # quicker products
        certain = cohort.per_center(cohort.event & ~cohort.design.can_fail)[present]
        return cls(design, cohort.event[rows], center, present, cohort.design.names, certain)

    def plain(self) -> pd.DataFrame:
        return fit_logistic(self.design[:, 1:], self.outcome, self.terms)

    def likelihood(self, copies: IntArray | None = None) -> MarginalLikelihood:
        return MarginalLikelihood(self.design, self.outcome, self.center, copies)

    def fit(
        self, start: FloatArray | None = None, copies: IntArray | None = None
    ) -> RandomInterceptFit:
        start = np.append(self.plain()["coef"], 0.3) if start is None else start
        return fit_random_intercept(
            self.design, self.outcome, self.center, self.terms, start, copies
        )

    @one_thread
    def events(self, coef: FloatArray, effect: FloatArray) -> FloatArray:
        """Each center's predicted events, with `effect`, and expected events, without (eq. 4-5)."""
        linear = self.design @ coef
        totals = [np.bincount(self.center, expit(linear + u)) for u in (effect[self.center], 0)]
        return self.certain + np.array(totals, dtype=float)


@dataclass(frozen=True, eq=False)
class _Replicate:
    """One bootstrap sample of centers: predicted over expected, and NaN for those not drawn."""

    samples: list[_Sample]  # one for each imputation
    starts: list[FloatArray]
    spreads: tuple[FloatArray, FloatArray] | None = None  # between-center SDs, and their posterior
    shortcuts: dict[int, Shortcut] = field(default_factory=dict)  # by imputation

    def __call__(self, rng: np.random.Generator) -> FloatArray:
        which = rng.integers(len(self.samples))
        whole = self.samples[which]
        centers = len(whole.present)
        copies = np.bincount(rng.integers(centers, size=centers), minlength=centers)
        # Refit to the centers that were drawn, each counted as often as it was.
        drawn = copies > 0
        rows = np.flatnonzero(drawn[whole.center])
        center = (np.cumsum(drawn) - 1)[whole.center[rows]]
        design = whole.design.T.take(rows, axis=1).T
        sample = replace(
            whole,
            design=design,
            outcome=whole.outcome[rows],
            center=center,
            certain=whole.certain[drawn],
        )
        likelihood = sample.likelihood(copies[drawn])
        shortcut = self.shortcuts.get(int(which))
        quick = shortcut(likelihood, copies) if shortcut else None
        coef, sd = quick or sample.fit(self.starts[which], copies[drawn])[:2]
        # Draw each center's effect from its approximate posterior.
        if self.spreads:
            sd = rng.choice(self.spreads[0], p=self.spreads[1])
        mode, width = likelihood.posterior(design @ coef, sd)
        predicted, expected = sample.events(coef, rng.normal(sd * mode, sd * width))
        ratios = np.full(centers, np.nan)
        ratios[drawn] = predicted / expected
        return ratios


@metric(
    label="Standardized rate",
    question="Borrowing from all the others, what is the best guess at its event rate?",
    meaning="With an average case mix, its rate is estimated at {estimate}.",
    estimate="Risk-standardized rate",
    unit="share",
    written=(1, ".1%", ""),
    supports=(COMPETING, BINARY),
    counts=None,
    known_by=("predicted", "effect"),
    holds={"censored": "other count"},
    not_options=("center", "outcome", "covariates", "min_center_size", "workers"),
    notebook="hierarchical_model",
    order=5,
)
def risk_standardized_rate(
    frame: pd.DataFrame | Cohort,
    center: str | None = None,
    outcome: str | None = None,
    covariates: Sequence[str] = (),
    bootstrap: int = 1000,
    seed: int = 0,
    *,
    alpha: float = 0.05,
    censored: str = "exclude",
    min_center_size: int = 1,
    workers: int | None = None,
    runner: Runner | None = None,
    rule: str = "calibrated",
) -> Result:
    """The risk-standardized rate: each center's predicted over expected events, times the mean.

    This is eq. 6 of the stroke algorithm, and the mean is the overall event rate. Both counts come
    from a logistic model with a random intercept for each center. The predicted count includes the
    center's effect, and the expected count does not.

    Parameters
    ----------
    frame : DataFrame or Cohort
        A table with a row per patient. Or a Cohort, without the next three arguments: the outcome
        is then the event by its horizon.
    center, outcome : str
        The table's columns for the center and for the binary outcome.
    covariates : sequence of str
        The table's columns to adjust for.
    bootstrap : int
        Resamples of the centers. Zero gives estimates alone.
    seed : int
        The seed of the resamples.
    alpha : float
        The level of the two-sided test, and one minus the interval's coverage.
    censored : {"exclude", "survivor"}
        What to do with a patient censored before the horizon, whose outcome is unknown. The first
        overstates a center's rate and the second understates it. `note` says where it applies.
    min_center_size : int
        A table's centers with fewer patients are left out.
    workers, runner
        The number of processes, or a `Runner` for full control. Neither changes the result.
    rule : {"calibrated", "published"}
        Whether each replicate draws the between-center SD from its posterior, or estimates it as
        the paper does. That estimate is often zero among few centers, and the intervals too narrow.

    Returns
    -------
    DataFrame, a row per center
        The shared columns, then `predicted`, `expected`, `effect` and, for a survival cohort,
        `censored`. `attrs` has `overall_rate`, `between_center_variance`, `failed_replicates` and
        `replicates_per_center`.

    Examples
    --------
    The crude rates are 0.12, 0.24 and 0.36, and they are shrunk towards the overall 0.24.

    >>> import pandas as pd
    >>> import analysis_lib as al
    >>> died = [k < deaths for deaths in (6, 12, 18) for k in range(50)]
    >>> stays = pd.DataFrame({"hospital": sorted("ABC" * 50), "died": died})
    >>> rates = al.risk_standardized_rate(stays, "hospital", "died", bootstrap=0)
    >>> rates["estimate"].round(2).tolist()
    [0.17, 0.25, 0.33]

    References
    ----------
    Stroke mortality calculation algorithm (no author or date).
    """
    require_count("bootstrap", bootstrap, 0)
    require_choice("rule", rule, RULES)
    require_between("alpha", alpha, 0, 1)
    cohort = _as_cohort(frame, center, outcome, covariates, min_center_size)

    # Fit the model to each data set.
    known = _known(cohort, censored)
    samples = [_Sample.of(c, known) for c in cohort.judged_on]
    overall = float(cohort.event[known].mean())
    sample = samples[0]
    fits = [each.fit() for each in samples]
    if any(not np.array_equal(each.present, sample.present) for each in samples):
        raise InputError(
            "A center has patients at risk in only some imputations. Merge rare levels."
        )

    # Resample the centers.
    spreads = None
    if bootstrap and rule == "calibrated":
        spreads = sample.likelihood().sd_posterior(fits[0].coef, fits[0].sd)
    starts = [np.append(fit.coef, fit.sd) for fit in fits]
    shortcuts = {  # each keeps a matrix for every center: no more in all than the design itself
        k: Shortcut(each.likelihood(), each.terms, starts[k])
        for k, each in enumerate(samples)
        if bootstrap and len(each.present) * len(each.terms) < len(each.outcome)
    }
    task = _Replicate(samples, starts, spreads, shortcuts)
    draws, failed = _bootstrap(task, bootstrap, seed, runner or Runner(workers))

    def per_center(values: FloatArray) -> FloatArray:
        spread_out = np.full((*values.shape[:-1], len(cohort.centers)), np.nan)
        spread_out[..., sample.present] = values
        return spread_out

    predicted, expected = per_center(
        np.mean([s.events(f.coef, f.effect) for s, f in zip(samples, fits, strict=True)], axis=0)
    )
    rates = per_center(draws) * overall if len(draws) > 1 else np.full((2, len(expected)), np.nan)
    lost = cohort.per_center(cohort.lost)
    columns = {"predicted": predicted, "expected": expected}
    columns["effect"] = per_center(np.mean([fit.effect for fit in fits], axis=0))
    if cohort.outcome.censored is not None:
        columns["censored"] = cohort.outcome.censored
    everywhere = np.ones(len(expected), dtype=bool)
    too_few = "too few bootstrap replicates" if bootstrap else "no bootstrap"
    not_evaluable = {
        "no patient at risk with a known outcome": np.isnan(expected),
        NEVER_REACHES: cohort.outcome.never_reaches_horizon,
        too_few: everywhere & (len(draws) < 2),
    }
    notes = {
        CENSORED[censored]: lost > 0,
        "the interval rests on too few replicates": everywhere & (1 < len(draws) < 2 / alpha),
        f"{failed} of {bootstrap} replicates failed": everywhere & (failed > 0),
    }
    return cohort_result(
        cohort,
        n=cohort.per_center(known),
        estimate=predicted / expected * overall,
        se=rates.std(axis=0, ddof=1),
        test=bootstrap_test(rates, overall),
        alpha=alpha,
        rule=rule,
        columns=columns,
        not_evaluable=not_evaluable,
        notes=notes,
        facts={
            "null": overall,
            "overall_rate": overall,
            "between_center_variance": float(np.mean([fit.sd**2 for fit in fits])),
            "failed_replicates": failed,
            "replicates_per_center": len(draws),
        },
    )


@checked
def logistic_models(cohort: Cohort, censored: str = "exclude") -> tuple[pd.DataFrame, pd.DataFrame]:
    """The coefficients of the plain and of the hierarchical logistic model.

    These are eq. 1-3 of the stroke algorithm. Covariates are centered, so the intercept is that of
    an average patient.

    Parameters
    ----------
    cohort : Cohort
        The outcome is the event by its horizon.
    censored : {"exclude", "survivor"}
        What to do with a patient censored before the horizon, as in `risk_standardized_rate`.

    Returns
    -------
    plain, hierarchical : DataFrame, a row per term
        Each has `coef`, `se`, `odds_ratio` with its 95% Wald limits `lower` and `upper`, and
        `p_value`. The first ignores centers, and the second gives each a random intercept.

    Examples
    --------
    Three hospitals that differ say less about the average than 150 independent patients would.

    >>> import pandas as pd
    >>> import analysis_lib as al
    >>> died = [k < deaths for deaths in (6, 12, 18) for k in range(50)]
    >>> stays = pd.DataFrame({"hospital": sorted("ABC" * 50), "died": died})
    >>> cohort = al.Cohort.from_frame(stays, "hospital", None, "died")
    >>> [round(model["se"].item(), 2) for model in al.logistic_models(cohort)]
    [0.19, 0.33]

    References
    ----------
    Stroke mortality calculation algorithm (no author or date).
    """
    sample = _Sample.of(cohort, _known(cohort, censored))
    fit = sample.fit()
    se = np.sqrt(np.diag(fit.covariance))
    return sample.plain(), wald_summary([INTERCEPT, *sample.terms], fit.coef, se, "odds_ratio")


def _as_cohort(
    frame: pd.DataFrame | Cohort,
    center: str | None,
    outcome: str | None,
    covariates: Sequence[str],
    least: int,
) -> Cohort:
    if isinstance(frame, Cohort):
        if center or outcome or covariates:
            raise InputError("A Cohort has its center, outcome and covariates already.")
        return frame
    frame = as_frame(frame)
    if center is None or outcome is None:
        raise InputError("With a DataFrame, name the `center` and `outcome` columns.")
    return Cohort.from_frame(frame, center, None, outcome, covariates, min_center_size=least)


def _known(cohort: Cohort, censored: str) -> BoolArray:
    require_choice("censored", censored, CENSORED)
    return ~cohort.lost | (censored == "survivor")


def _bootstrap(
    task: _Replicate, bootstrap: int, seed: int, runner: Runner
) -> tuple[FloatArray, int]:
    """The same number of draws for each center, at most half the replicates; and the failures."""
    values, failures = runner.run(task, bootstrap, seed, "Bootstrap") if bootstrap else ([], [])
    if failures:
        message = (
            f"{len(failures)} of {bootstrap} bootstrap replicates failed. The first: {failures[0]}"
        )
        warnings.warn(message, DataWarning, stacklevel=7)
    ratios = np.reshape(values, (-1, len(task.samples[0].present)))
    absent = np.isnan(ratios)
    count = min(bootstrap // 2, (~absent).sum(axis=0).min())
    first_drawn = np.argsort(absent, axis=0, kind="stable")[:count]
    return np.take_along_axis(ratios, first_drawn, axis=0), len(failures)
