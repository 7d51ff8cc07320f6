"""What a center's page says of its own rows: where its events fell, and who was left out."""

import numpy as np
import pandas as pd

from analysis_lib.app.page.formats import number
from analysis_lib.app.privacy.cells import HIDDEN
from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.app.study.study import Study
from analysis_lib.arrays import FloatArray, IntArray, ratio
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.metrics.description import FEW_VALUES
from analysis_lib.metrics.smr import expected_events
from analysis_lib.patients import coding
from analysis_lib.patients.exclusions import INCOMPLETE
from analysis_lib.patients.variables import is_category
from analysis_lib.stress.model_checks import by_group, by_risk_class

MOST_YEARS = 6  # rows for years of start. More would push a center's page past two sheets
_EARLY = 0.25  # the share of the horizon that counts as early: about 90 days of a year
_FEWEST = 3  # the median of fewer patients than this would be a patient's own value
_CLASSES = {2: ["Lower", "Higher"], 3: ["Lowest third", "Middle third", "Highest third"]}
Rows = list[tuple[str, str, str]]
Split = tuple[list[str], IntArray, FloatArray]


def gaps(cohort: Cohort, hide: Suppression, benchmark: str) -> list[dict[str, Rows]]:
    """Each center's observed and expected events, split by risk, by time and by year of start.

    A split that holds a small count is hidden whole.
    """
    expected = expected_events(cohort, benchmark)
    observed, by_class = by_risk_class(cohort, 3, benchmark)
    splits: dict[str, Split] = {}
    if observed.shape[1] in _CLASSES:
        splits["Risk"] = _CLASSES[observed.shape[1]], observed, by_class
    if cohort.timed:
        splits["Time"] = _early_and_late(cohort, expected)
    if cohort.outcome.calendar and not np.isnan(cohort.outcome.calendar.start).all():
        splits["Started"] = _by_year(cohort, expected)
    found: list[dict[str, Rows]] = [{} for _ in cohort.centers]
    for heading, (labels, seen, usual) in splits.items():
        hidden = hide.small(seen).any(axis=1) | cohort.centers.isin(hide.hidden_centers)
        for k, own in enumerate(found):
            rows = zip(labels, map(number, seen[k]), (f"{e:,.1f}" for e in usual[k]), strict=True)
            own[heading] = [] if hidden[k] else list(rows)
    return found


def _early_and_late(cohort: Cohort, expected: FloatArray) -> Split:
    cut = float(f"{cohort.horizon * _EARLY:.2g}")
    is_late = cohort.time > cut
    missed = cohort.benchmark.hazard_at_entry()
    early = cohort.benchmark.hazard(cohort.time.clip(max=cut)) - missed
    whole = cohort.benchmark.hazard(cohort.time) - missed
    share = np.nan_to_num(ratio(early.clip(min=0), whole))
    seen = [cohort.per_center(cohort.event & side) for side in (~is_late, is_late)]
    usual = [cohort.per_center(expected * part) for part in (share, 1 - share)]
    labels = [f"Up to {cut:g} {cohort.time_unit or ''}".strip(), "Later"]
    return labels, np.column_stack(seen), np.column_stack(usual)


def _by_year(cohort: Cohort, expected: FloatArray) -> Split:
    """The split by year of start. If there are many years, each row has several."""
    assert cohort.outcome.calendar
    years = pd.Series(pd.to_datetime(cohort.outcome.calendar.start, unit="D").year)
    step = (years.max() - years.min()) // MOST_YEARS + 1
    group, _ = pd.factorize((years - years.min()) // step, sort=True, use_na_sentinel=False)
    spans = years.groupby(group).agg(["min", "max"]).astype(float).to_numpy()
    labels = ["-".join(number(year, ".0f", "Unknown") for year in np.unique(row)) for row in spans]
    return labels, *by_group(cohort, group, expected)


def excluded_rows(study: Study, hide: Suppression) -> list[list[tuple[str, str]]]:
    """For each center, each reason that cost it rows, and how many."""
    cohort = study.cohort
    exclusions = cohort.exclusions
    counts = study.excluded_by_center | exclusions.outside_by_center
    counts[INCOMPLETE] = exclusions.missing_by_center["dropped"]
    found: list[list[tuple[str, str]]] = [[] for _ in cohort.centers]
    for reason, lost in counts.items():
        shown = hide.table(lost[lost > 0].rename_axis("center").to_frame("dropped"))["dropped"]
        for own, center in zip(found, cohort.centers, strict=True):
            if center in shown.index:
                own.append((reason[0].lower() + reason[1:], number(shown[center])))
    return found


def case_mix(study: Study, hide: Suppression) -> list[Rows]:
    """For each center, rows of a label, its own value and the registry's."""
    cohort = study.cohort
    patients = cohort.patients
    too_few = cohort.per_center() < max(hide.min_count, _FEWEST)
    mixes: list[Rows] = [[] for _ in cohort.centers]
    for variable in cohort.covariates:
        column = patients[variable.name]
        if is_category(column) or column.nunique() <= FEW_VALUES:  # as in Table 2.1
            levels = coding.categories(column).array
            counts = pd.crosstab(cohort.center, levels).reindex(range(len(mixes)), fill_value=0)
            labels = [f"{variable.title}: {level}" for level in counts.columns]
            rare = hide.small(counts.sum()).any()
            everyone = [
                HIDDEN if rare else number(share, ".0%") for share in counts.sum() / column.count()
            ]
            shares = counts.div(counts.sum(axis=1).clip(lower=1), axis=0).map(number, spec=".0%")
            hidden = hide.parts(counts).map(lambda cell: isinstance(cell, str)).any(axis=1) | rare
            cells = shares.mask(hidden | too_few, HIDDEN, axis=0).to_numpy()
        else:
            labels = [f"{variable.title}, median"]
            everyone = [number(column.median(), ".4g")]
            medians = column.groupby(cohort.center).median().map(lambda v: number(v, ".4g"))
            cells = medians.mask(too_few, HIDDEN).to_numpy()[:, None]
        for mix, own in zip(mixes, cells, strict=True):
            mix += zip(labels, own, everyone, strict=True)
    return mixes
