"""Released functions that the library no longer uses. Each hands its work to today's code."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from analysis_lib.app.privacy.cells import Cells
from analysis_lib.app.readers import dialect, read_table
from analysis_lib.app.readers.files import DataFile
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.study import fields, outcome
from analysis_lib.app.study.spec import Dates, VariableSpec
from analysis_lib.app.study.study import Study
from analysis_lib.arrays import BoolArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.diagnostics.misfit import misfit
from analysis_lib.findings import Finding
from analysis_lib.metrics.ranks import rank_intervals as rank_intervals
from analysis_lib.patients.codebook import Codebook
from analysis_lib.patients.events import read_events
from analysis_lib.patients.words import plural as plural
from analysis_lib.plot.names import shorten as shorten
from analysis_lib.plot.style import legend

read_text = read_excel = read_parquet = read_statistical = read_table
BINS = 20
EVENTS_PER_TERM = 10
NOT_AN_ID = (
    r"\w*(?:oid|acid|fluid|lipid|morbid|paid|medicaid|covid|valid|solid|aid|rapid)s?|\w+ index"
)


def curved_risk(cohort: Cohort) -> list[Finding]:
    return misfit(cohort.benchmark, cohort.diagnostics.search, cohort.diagnostics.start_name)


def open_bytes(path: Path) -> pa.NativeFile:
    return DataFile(path).open()


def sniff(path: Path, wanted: Sequence[str] | None, options: ReadOptions) -> dialect.Dialect:
    return dialect.dialect_of(DataFile(path), wanted, options)


def layout_of(path: Path, options: ReadOptions) -> Path | None:
    found = dialect.layout_file(DataFile(path), options)
    return found.path if found else None


def read_layout(path: Path) -> list[str]:
    return dialect.layout_names(DataFile(path))


def events(
    column: pd.Series,
    event_values: Collection[object] = (),
    censored_values: Collection[object] = (),
) -> pd.Series:
    return read_events(column, event_values, censored_values)[0]


def follow_up(
    dates: Dates, columns: Mapping[str, pd.Series], notices: list[str]
) -> tuple[pd.Series, pd.Series]:
    days, kind = outcome.follow_up(dates, columns, notices)
    return days, kind == 1


def inferred_kind(column: pd.Series, labels: dict[str, str]) -> str:
    return fields.kind_of(column, Codebook(labels), [])


def category(
    column: pd.Series,
    spec: VariableSpec,
    labels: dict[str, str],
    exact_case: bool,
    notices: list[str],
) -> pd.Series:
    return fields.as_category(column, spec, Codebook(labels), True, exact_case, notices)


def time_label(study: Study) -> str:
    return study.cohort.time_label


def legend_above(figure: Figure, axes: Axes, columns: int = 4) -> None:
    legend(axes, columns=columns)


def file_name(table_number: str) -> str:
    return "table_" + table_number.replace(".", "_")


def flagged_by(tables: Mapping[str, pd.DataFrame], flag: str) -> dict[str, list[str]]:
    """The centers with a flag, each with the metrics that give it; most metrics first."""
    found: dict[str, list[str]] = {}
    for label, table in tables.items():
        for center in table.index[table["flag"] == flag]:
            found.setdefault(center, []).append(label)
    return dict(sorted(found.items(), key=lambda item: -len(item[1])))


def with_partner(hidden: BoolArray, counts: ArrayLike, least: int = 0) -> BoolArray:
    """The `hidden` counts and their complements. With no limit, that is the smallest other."""
    if least:
        return Cells(least).with_partners(counts, hidden)
    hidden = np.array(hidden)
    others = np.where(~hidden & np.greater(counts, 0), counts, np.inf)
    if hidden.sum() == 1 and others.min() < np.inf:
        hidden[others.argmin()] = True
    return hidden
