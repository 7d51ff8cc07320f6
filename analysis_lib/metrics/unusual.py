"""The appeals of a center whose data are unusual: in its covariates, its losses or its timing.

docs/risk-model.md describes each. None needs a model to be fitted again.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, group_sums
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.metrics.appeals import Appeal, appeal, counts
from analysis_lib.metrics.peers import ENOUGH_FOR_A_SPREAD
from analysis_lib.patients.terms import variables_of
from analysis_lib.patients.variables import is_category

UNUSUAL = 3.5  # in robust standard deviations from the centers' median
COMMON = 0.005  # a value that over this share of the patients have, and over ten, can be a bin
MOSTLY_INSIDE = 0.8  # with fewer of its patients inside the others' range, a center can appeal
TREND_LEVEL = 0.01  # before Bonferroni's correction
SILENT_LEVEL = 0.001  # about that of no event where seven were expected


def _middle(trait: FloatArray) -> tuple[float, float]:
    """The centers' median and robust standard deviation. Very few centers show no spread."""
    median = float(np.median(trait))
    spread = 1.4826 * float(np.median(np.abs(trait - median)))
    return median, spread if len(trait) >= ENOUGH_FOR_A_SPREAD else 0


def _is_unusual(trait: FloatArray, error: FloatArray, spreads: float = UNUSUAL) -> BoolArray:
    """The centers with far more of a trait than others, and beyond their own sampling `error`."""
    median, spread = _middle(trait)
    return trait - median > np.maximum(spreads * spread, UNUSUAL * error)


@appeal(
    lost="if that covariate says as much of its {patients}' risk as it does elsewhere",
    name="Recording",
    meaning="It records a covariate unlike the other {centers}, and the flag depends on that.",
    remedy="check how it records that, and in what unit",
)
def recording(cohort: Cohort) -> Iterator[Appeal]:
    if len(cohort.centers) < ENOUGH_FOR_A_SPREAD:
        return
    _, expected = cohort.remember(counts)
    lowest = expected.copy()
    highest = expected.copy()
    findings = np.full(len(expected), "", dtype=object)
    for variable in cohort.covariates:
        unusual, finding = _unusual_mix(cohort, cohort.data.filled[variable.name])
        if not unusual.any():
            continue
        # Take the covariate out of each center's expected events, to see how it multiplies them.
        own = [variable.name in variables_of(term) for term in cohort.design.terms]
        score = cohort.design.matrix @ (cohort.benchmark.coef * own)
        without = cohort.outcome.scaled(cohort.benchmark.expected, np.exp(-score.clip(-300, 300)))
        effect = np.log(expected / cohort.per_center(without).clip(1e-12))
        # Put back the median center's multiplier, give or take the centers' spread.
        median, spread = _middle(effect)
        lowest *= np.exp(unusual * np.minimum(median - spread - effect, 0))
        highest *= np.exp(unusual * np.maximum(median + spread - effect, 0))
        for factor in np.exp([median - spread - effect, median + spread - effect]):
            yield Appeal(unusual, expected=expected * factor, finding="it has " + finding)
        findings[unusual] += (
            np.where(findings == "", "it has ", " and ")[unusual] + finding[unusual]
        )
    # Several covariates may be needed to undo a flag.
    for bound in (lowest, highest):
        yield Appeal(findings != "", expected=bound, finding=findings)


def _unusual_mix(cohort: Cohort, column: pd.Series) -> tuple[BoolArray, np.ndarray]:
    """The centers with an unusual distribution of a covariate, and what each has most excess of."""
    bins, labels = _binned(column)
    sizes = cohort.remember(Cohort.per_center)[:, None]
    cells = np.bincount(cohort.center * len(labels) + bins, minlength=len(sizes) * len(labels))
    shares = cells.reshape(len(sizes), -1) / sizes
    usual = np.median(shares, axis=0)
    # The trait is the total variation distance from the usual shares, less what chance gives.
    variance = (usual + 0.5 / sizes) * (1 - usual) / sizes
    distance = np.abs(shares - usual).sum(axis=1) / 2
    by_chance = np.sqrt(variance / (2 * np.pi)).sum(axis=1)
    # Case mix truly varies, and few centers show its spread poorly. So the limit is Student's,
    # on half as many degrees of freedom, since a robust spread is that much less precise.
    spreads = special.stdtrit(len(sizes) / 2, special.ndtr(UNUSUAL))
    unusual = _is_unusual(distance - by_chance, np.sqrt(variance.sum(axis=1)) / 2, spreads)
    what = [f"{label} of {column.name!r} unusually often" for label in labels]
    return unusual, np.array(what, dtype=object)[(shares - usual).argmax(axis=1)]


def _binned(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each patient's level or tenth, and the names of those. A common value is a bin of its own."""
    if is_category(column):
        return column.array.codes, [f"the level {level!r}" for level in column.cat.categories]
    values = column.to_numpy(np.float32)  # plenty for tenths, and twice as fast
    ordered = np.sort(values)
    bins = np.zeros(len(values), dtype=np.uint8)
    labels = ["low values"]
    for cut in np.unique(ordered[np.linspace(0, len(values) - 1, 11).astype(int)]):
        up_to = ordered.searchsorted(cut, "right")
        if up_to - ordered.searchsorted(cut) > max(COMMON * len(values), 10):
            bins += (values >= cut).view(np.uint8)
            labels.append(f"the value {cut:g}")
        bins += (values > cut).view(np.uint8)
        labels.append(f"{('low', 'middling', 'high', 'high')[3 * up_to // len(values)]} values")
    return bins, labels


@appeal(
    lost="on the {patients} who are like those of other {centers}",
    name="Overlap",
    meaning="The flag rests on {patients} of a kind that few other {centers} treat.",
    remedy="compare it with centers like it",
)
def overlap(cohort: Cohort) -> Iterator[Appeal]:
    if len(cohort.centers) < 2:
        return
    columns = {f"values of {v.name!r}": cohort.data.filled[v.name] for v in cohort.covariates}
    columns["risks"] = pd.Series(cohort.benchmark.risk)
    allowed = (1 - MOSTLY_INSIDE) * cohort.per_center()
    for what, column in columns.items():
        inside = _is_inside(cohort, column)
        apart = cohort.per_center(~inside) > allowed
        if apart.any():
            yield Appeal(
                apart,
                observed=cohort.per_center(cohort.event & inside),
                expected=cohort.per_center(cohort.benchmark.expected * inside),
                finding=f"many of its patients have {what} that few other centers see",
            )


def _is_inside(cohort: Cohort, column: pd.Series) -> BoolArray:
    """Who has a level, or a value in a range, that a quarter of the centers reach, and two."""
    centers = len(cohort.centers)
    enough = max(centers // 4, 2)
    if is_category(column):
        codes = column.array.codes
        seen = np.zeros((centers, len(column.cat.categories)), dtype=bool)
        seen[cohort.center, codes] = True
        return (seen.sum(axis=0) >= enough)[codes]
    values = column.to_numpy()
    lowest, highest = _extremes(cohort, values)
    return (values >= np.sort(lowest)[enough - 1]) & (values <= np.sort(highest)[-enough])


def _extremes(cohort: Cohort, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each center's lowest and highest value that is not NaN."""
    sizes = cohort.remember(Cohort.per_center)
    by_center = values[cohort.remember(_center_order)]
    first = np.cumsum(sizes) - sizes
    return np.fmin.reduceat(by_center, first), np.fmax.reduceat(by_center, first)


def _center_order(cohort: Cohort) -> IntArray:
    return np.argsort(cohort.center, kind="stable")


@appeal(
    lost="against the trend among {centers} with such {patients}",
    name="Trend",
    meaning="Other {centers} with such {patients} have such results. That may be case mix or care.",
    remedy="that may be case mix which the model misses, or care",
)
def trend(cohort: Cohort) -> Iterator[Appeal]:
    design = cohort.design
    if len(cohort.centers) <= ENOUGH_FOR_A_SPREAD or not design.terms:
        return
    observed, expected = cohort.remember(counts)
    # A row for each center, and a column for each term and for the risk score.
    x = (
        group_sums(cohort.center, np.ones(len(cohort)), design.matrix)
        / cohort.per_center()[:, None]
    )
    x = np.column_stack([x, x @ cohort.benchmark.coef])
    names = [*(repr(term.variable.name) for term in design.terms), "risk"]
    y = np.log((observed + 0.5) / (expected + 0.5))[:, None]
    weight = expected[:, None]

    def of_others(values: FloatArray | float) -> FloatArray:
        """For each center, the weighted sum over all the others."""
        return (weight * values).sum(axis=0) - weight * values

    # Regress log O / E on the centers' means, leaving out each center in turn.
    total = of_others(1).clip(1e-12)
    mean_x = of_others(x) / total
    mean_y = of_others(y) / total
    squares = of_others(x * x) - total * mean_x**2
    products = of_others(x * y) - total * mean_x * mean_y
    slope = products / np.where(squares > 1e-9 * of_others(x * x), squares, np.inf)
    # Test the slope by Student's t, with no less scatter than chance gives.
    df = len(y) - 3
    scatter = (of_others(y * y) - total * mean_y**2 - slope * products) / df
    t = np.sqrt(slope * products / scatter.clip(1))
    follows = 2 * special.stdtr(df, -t) < TREND_LEVEL / len(names)
    for k in np.flatnonzero(follows.any(axis=0)):
        line = mean_y[:, 0] + slope[:, k] * (x[:, k] - mean_x[:, k])
        finding = f"the other centers' results follow their patients' average {names[k]}"
        on_line = expected * np.exp(line.clip(-30, 30))
        yield Appeal(follows[:, k], expected=on_line, finding=finding)


@appeal(
    lost="if its excess of {patients} lost to follow-up had other outcomes",
    name="Lost {patients}",
    meaning="It lost sight of more {patients} than the others did, and the flag depends on them.",
    remedy="trace those patients",
)
def follow_up(cohort: Cohort) -> Iterator[Appeal]:
    observed, expected = cohort.remember(counts)
    sizes = cohort.per_center()
    lost = cohort.outcome.dropped_out
    unknown = cohort.exclusions.without_outcome(cohort.centers)
    excess_lost = _excess(cohort.per_center(lost), sizes)
    # A center alone has no usual share, so all of its unknown outcomes count.
    excess_unknown = _excess(unknown, sizes + unknown) if len(sizes) > 1 else unknown
    excess = excess_lost + excess_unknown
    if not excess.any():
        return
    finding = np.where(
        excess_lost > excess_unknown,
        "it loses unusually many patients to follow-up",
        "unusually many of its patients have no known outcome",
    )
    # They might all have had the event, or all have reached the horizon without it.
    yield Appeal(excess > 0, observed=observed + excess, finding=finding)
    to_come = cohort.benchmark.to_come
    per_lost = cohort.per_center(to_come * lost) / cohort.per_center(lost).clip(1)
    per_unknown = (expected + cohort.per_center(to_come)) / sizes
    more = excess_lost * per_lost + excess_unknown * per_unknown
    yield Appeal(excess > 0, expected=expected + more, finding=finding)


def _excess(count: np.ndarray, sizes: np.ndarray) -> FloatArray:
    """By how many each center's count exceeds the usual share, if its own share is unusual."""
    share = count / sizes
    usual, _ = _middle(share)
    error = np.sqrt((usual + 1 / sizes) * (1 - usual) / sizes)
    return _is_unusual(share, error) * (count - usual * sizes)


@appeal(
    lost="without the part of follow-up in which it records no {events}",
    name="Silent spell",
    meaning="It records no early {events}, or no late ones, as if it did not hear of them.",
    remedy="check when it registers its patients, and for how long it hears of them",
)
def silent_spell(cohort: Cohort) -> Iterator[Appeal]:
    if not cohort.timed:
        return
    observed, expected = cohort.remember(counts)
    benchmark = cohort.benchmark
    first, last = np.nan_to_num(_extremes(cohort, np.where(cohort.event, cohort.time, np.nan)))

    def expected_by(times: FloatArray) -> FloatArray:
        """Each center's expected events up to a time of its own."""
        hazard = benchmark.hazard(times)[cohort.center] - benchmark.hazard_at_entry()
        return cohort.per_center(np.minimum(benchmark.risk * hazard.clip(0), benchmark.expected))

    spells = {
        "its first event comes much too late": (first > 0) * expected_by(first * (1 - 1e-6)),
        "its last event comes much too early": expected - expected_by(last),
    }
    for finding, silent in spells.items():
        # At any one rate, this is the probability that none of its events fell in the spell.
        by_chance = (1 - silent / expected).clip(0) ** observed
        yield Appeal(by_chance < SILENT_LEVEL, expected=expected - silent, finding=finding)
