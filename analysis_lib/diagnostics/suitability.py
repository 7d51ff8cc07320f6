"""Whether a saved model, or a column of predicted risks, suits the patients that it judges."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray, sd_from_quartiles
from analysis_lib.diagnostics.misfit import MATTERS
from analysis_lib.errors import InputError, Problems
from analysis_lib.findings import Finding, doubt, example_rows
from analysis_lib.models.counts import lower_mid_p, upper_mid_p
from analysis_lib.patients import coding
from analysis_lib.patients.benchmark import Benchmark, Predicted, Saved
from analysis_lib.patients.patients import Patients
from analysis_lib.patients.saved_model import SavedModel, Typical

# A covariate is taken to be in another unit if its median is FAR spreads from the model's, or its
# values are OTHER_SCALE times as large or as small. Case mix alone seldom moves
# a center by half as much.
FAR = 3.0
OTHER_SCALE = 4.5
# The fewest values from which a center's scale is estimated
ENOUGH_VALUES = 10
# A model whose units cannot be checked is taken to be misapplied if O / E is beyond ABSURD_RATIO
# either way, at a p-value under ABSURD_P. So is any model whose typical cumulative hazard is
# outside PLAUSIBLE_HAZARD. All are set far beyond any difference in care.
ABSURD_RATIO = 10
ABSURD_P = 1e-6
PLAUSIBLE_HAZARD = (1e-5, 20)
# If all centers are off by less than this factor, that is judged not to be worth a caution.
DRIFT = 1.1
# The constant in `_bias_of_long_steps`, fitted to simulated registries with 2 to 12 steps.
CURVATURE = {"efron": 0.2, "breslow": 0.55}
COARSE_TIMES = doubt(
    "the times are too coarse for this test to be exact", "use exact times", appealed=True
)
ABSURD = doubt(
    "the saved model expects an absurd number of events of it",
    "check that each covariate has the model's unit and coding",
)
OTHER_RESOLUTION = doubt(
    "its times are coarser or finer than the saved model's, which moves its expected events",
    "record both alike",
    appealed=True,
)
_BEYOND_CHANCE = 3  # standard errors, which chance exceeds about 3 times in 1,000
_ONE_STEP = 0.99  # a jump with this share of the hazard is the whole baseline, but for rounding


class Suitability(NamedTuple):
    """The cautions about a given model, and the reasons why some centers are not evaluable.

    `drift` is the one among the `findings` that says that all centers are off together, if any.
    `bias` is by how many events the resolution of the times may move each expected count.
    """

    findings: tuple[Finding, ...] = ()
    unjudged: tuple[tuple[str, BoolArray], ...] = ()
    drift: Finding | None = None
    bias: FloatArray | float = 0.0


def typical(values: FloatArray) -> tuple[float, float]:
    """The median of the nonzero values, and their interquartile range as a standard deviation.

    Zeros are left out because they are the same in every unit.
    """
    values = values[(values != 0) & ~np.isnan(values)]
    if not len(values):
        return np.nan, np.nan
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    return middle, sd_from_quartiles(low, high)


def center_medians(values: FloatArray, center: np.ndarray) -> pd.DataFrame:
    """The `count`, `middle` and `spread` of each center's nonzero values, as in `typical`."""
    groups = pd.Series(values[values != 0]).groupby(center[values != 0])
    spread = sd_from_quartiles(groups.quantile(0.25), groups.quantile(0.75))
    return pd.DataFrame({"count": groups.count(), "middle": groups.median(), "spread": spread})


def suitability(benchmark: Benchmark) -> Suitability:
    """How well a given model suits the patients. It is an error if it cannot judge them at all."""
    if isinstance(benchmark, Saved):
        return _of_saved_model(benchmark.on(benchmark.data.judged_on[0]), benchmark.data)
    return _of_predictions(benchmark) if isinstance(benchmark, Predicted) else Suitability()


def _of_saved_model(saved: Saved, data: Patients) -> Suitability:
    outcome = data.outcome
    unjudged = _other_units(data, saved.model)
    observed = outcome.per_center(outcome.event)
    expected = outcome.per_center(saved.expected)
    findings = []

    absurd = _absurd(saved, observed, expected)
    if absurd.any():
        unjudged.append((ABSURD, absurd))
        cause = "The saved model expects an absurd number of events, so some centers get no verdict"
        findings.append(Finding(cause, f"{ABSURD.remedy.capitalize()}."))

    biases = np.abs([_by_resolution(saved), _bias_of_long_steps(saved) * expected])
    matter = biases > MATTERS * np.sqrt(expected)
    moved = outcome.centers[matter[0]]
    if len(moved):
        cause = "These times are coarser or finer than the saved model's, which moves the results"
        findings.append(Finding(cause, "Record both alike.", centers=moved, note=OTHER_RESOLUTION))

    biased = outcome.centers[matter[1]]
    if len(biased):
        cause = "The saved model's times are so coarse that it is off for an unusual case mix"
        findings.append(Finding(cause, "Fit it to exact times.", centers=biased, note=COARSE_TIMES))

    judged = ~np.any([absurd, *(centers for _, centers in unjudged)], axis=0)
    drift = _drift(observed[judged], expected[judged], saved.name, saved.model.events)
    bias = (biases * matter).sum(axis=0)
    return Suitability((*findings, *filter(None, [drift])), tuple(unjudged), drift, bias)


def _of_predictions(predicted: Predicted) -> Suitability:
    outcome = predicted.data.outcome
    observed = outcome.per_center(outcome.event)
    expected = outcome.per_center(predicted.expected_under())
    if _far_too_few(observed.sum(), expected.sum()):
        cause = "The predicted risks expect over ten times the events that there are"
        remedy = "If they are in percent, divide them by 100."
        return Suitability((Finding(cause, remedy, centers=outcome.centers),))
    drift = _drift(observed, expected, "the model behind the predicted risks")
    return Suitability(tuple(filter(None, [drift])), (), drift)


def _far_too_few(observed: FloatArray, expected: FloatArray) -> BoolArray:
    return (observed < expected / ABSURD_RATIO) & (lower_mid_p(observed, expected) < ABSURD_P)


def _is_unlike(seen: pd.DataFrame, usual: Typical) -> pd.Series:
    far = max(FAR, usual.reach + 1) + _BEYOND_CHANCE / np.sqrt(seen["count"])
    scale = (seen["middle"].abs() + seen["spread"]) / (abs(usual.middle) + usual.spread)
    rescaled = (seen["count"] >= ENOUGH_VALUES) & ~scale.between(1 / OTHER_SCALE, OTHER_SCALE)
    return ((seen["middle"] - usual.middle).abs() > far * usual.spread) | rescaled


def _other_units(data: Patients, model: SavedModel) -> list[tuple[str, BoolArray]]:
    """The centers whose covariates seem to be in another unit than the saved model's.

    If the whole cohort's are, or have other codes, that is an error.
    """
    unjudged: list[tuple[str, BoolArray]] = []
    problems = Problems()
    for name, coded in model.covariates.items():
        column = data.table[name]
        with problems.gather():
            if coded.codes:
                advice = f"The model's codes are {coded.codes[0]:g} and {coded.codes[-1]:g}."
                other = column.notna() & ~column.isin(coded.codes)
                coding.reject(column, other, "another coding than in the saved model", advice)
            usual = coded.typical
            if usual is None:
                continue
            whole = center_medians(column.to_numpy(), np.zeros(len(column), dtype=np.intp))
            if _is_unlike(whole, usual).any():
                unit = f" {coded.unit}" if coded.unit else ""
                raise InputError(
                    f"The covariate {name!r} seems to have another unit or coding than in the "
                    f"saved model: it is typically {whole['middle'].iloc[0]:.3g} here, and "
                    f"{usual.middle:g}{unit} there. Convert it, as with `divide_by`. If the "
                    "patients truly differ so much, the model does not suit them."
                )
            unlike = _is_unlike(center_medians(column.to_numpy(), data.outcome.center), usual)
            note = doubt(
                f"its values of {name!r} are unlike any behind the saved model", "check their unit"
            )
            unjudged.append(
                (note, np.isin(np.arange(len(data.outcome.centers)), unlike.index[unlike]))
            )
    problems.raise_any()
    return unjudged


def _absurd(saved: Saved, observed: np.ndarray, expected: FloatArray) -> BoolArray:
    """The centers whose typical hazard, or whose O / E, shows that the model is misapplied."""
    model = saved.model
    hazard = pd.Series(saved.risk * model.baseline.cumulative_hazard[-1]).where(saved.risk > 0)
    middle = hazard.groupby(saved.data.outcome.center).median().to_numpy()
    absurd = (middle < PLAUSIBLE_HAZARD[0]) | (middle > PLAUSIBLE_HAZARD[1])
    if all(
        each.levels or each.no_risk or each.typical or each.codes
        for each in model.covariates.values()
    ):
        return absurd  # the units were checked, so an extreme ratio is a result
    for seen, usual in ((observed, expected), (observed.sum(), expected.sum())):
        absurd |= (seen > ABSURD_RATIO * usual) & (upper_mid_p(seen, usual) < ABSURD_P)
        absurd |= _far_too_few(seen, usual)
    return absurd


def _by_resolution(saved: Saved) -> FloatArray:
    """The bias in each center's expected events from times rounded unlike the saved model's.

    An event between two of the baseline's steps has met none of the next one, and an event whose
    time was rounded up has met too much of a smooth baseline. Either is off by half a step.
    """
    outcome = saved.data.outcome
    baseline = saved.model.baseline
    time = outcome.time[outcome.event]
    hazard = baseline.at(time)

    # Find the jump that follows each event, and whether the event is at it or waits for it.
    steps, before, after = baseline.jumps()
    following = np.searchsorted(steps, time * (1 - 1e-9))
    at_a_step = np.isclose(np.append(steps, np.inf)[following], time, rtol=1e-9, atol=0)
    waits = ~at_a_step & (hazard >= np.append(before, np.inf)[following])
    jumps = after - before
    if len(steps) == 1 and jumps[0] > _ONE_STEP * baseline.cumulative_hazard[-1] and waits.any():
        rows = example_rows(saved.data.table.index[outcome.event][waits])
        raise InputError(
            f"The saved model's baseline hazard is one step, at time {steps[0]:g}, so it cannot "
            f"judge the earlier event times in {rows}. "
            f"Fit it to exact times, or give every patient here the time {steps[0]:g}."
        )

    resolution = np.diff(np.unique(np.append(outcome.full_time, 0))).min(initial=np.inf)
    too_much = np.where(at_a_step, 0, hazard - baseline.at((time - resolution).clip(0)))
    error = np.zeros(len(outcome))
    error[outcome.event] = np.where(waits, -np.append(jumps, 0)[following], too_much) / 2
    return outcome.per_center(saved.risk * error)


def _bias_of_long_steps(saved: Saved) -> FloatArray:
    """The approximate relative bias of each center's expected events under coarse times.

    A patient can have only one event in a step, so a proportional hazard expects too much at both
    ends of the risk score. That grows with the steps, and with the square of a center's score.
    """
    outcome = saved.data.outcome
    baseline = saved.model.baseline
    _, before, after = baseline.jumps()
    typical_step = ((after - before) ** 2).sum() / baseline.cumulative_hazard[-1]
    totals = outcome.per_center(saved.expected).clip(1e-300)
    mean_score = outcome.per_center(saved.expected * np.log(saved.risk.clip(1e-300))) / totals
    usual = np.average(mean_score**2, weights=totals) if len(totals) > 1 else 0
    constant = CURVATURE["efron" if baseline.at_event else "breslow"]
    return constant * typical_step * np.abs(mean_score**2 - usual)


def _drift(
    observed: np.ndarray, expected: FloatArray, model: str, events: int | None = None
) -> Finding | None:
    """The caution that calibration in the large has failed, if it has.

    The centers must be off in total, and both quartiles of their ratios must be on one side of 1.
    `events` is the number to which the `model` was fitted.
    """
    if len(observed) < 2 or not observed.any() or not expected.all():
        return None
    factor = observed.sum() / expected.sum()
    quartiles = np.quantile(observed / expected, [0.25, 0.75])
    error = np.sqrt(1 / observed.sum() + 1 / (events or np.inf))
    if (
        abs(np.log(factor)) < max(np.log(DRIFT), _BEYOND_CHANCE * error)
        or quartiles[0] <= 1 <= quartiles[1]
    ):
        return None
    return Finding(
        f"The centers have drifted from {model}: together they have {factor:.1f} times "
        "the events that it expects",
        "Consider a newer model. A flag is firm only if its center also stands out from its peers.",
    )
