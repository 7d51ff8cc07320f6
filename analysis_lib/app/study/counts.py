"""Reading a published table, which has a row of counts for each."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from pydantic import ValidationError

from analysis_lib.app.study import fields
from analysis_lib.app.study.population import select_population
from analysis_lib.app.study.spec import SourceSpec
from analysis_lib.errors import InputError, Problems, require_between
from analysis_lib.metrics.from_counts import count_column, expected_events, require_own_columns
from analysis_lib.patients.exclusions import Step

Pairs = Sequence[tuple[str, str]]  # of a column and a value in it
_NO_RATIO = 10  # the middle center of a table never has this many times its expected events


class CountsFile(NamedTuple):
    """The columns of a file that `smr_from_counts` needs, and how they were read."""

    frame: pd.DataFrame
    files: list[Path]
    steps: tuple[Step, ...]
    notices: list[str]


def read_counts(
    path: Path,
    center: str,
    counts: list[str],
    where: Pairs,
    read: Mapping[str, Any],
    without: Pairs = (),
    rates: Collection[str | None] = (),
) -> CountsFile:
    """Read a file as a study would. Only the columns in `rates` may hold percentages."""
    rules = {}
    for name, _ in where:
        kept = [v for c, v in where if c == name and (c, v) not in without]
        if not kept:
            raise InputError(f"--without leaves out all that --where keeps of column {name!r}.")
        rules[name] = {"is": kept}
    for name, _ in without:
        rules.setdefault(name, {"is_not": [v for c, v in without if c == name]})
    spec = _spec({"data": str(path), "read": dict(read), "include": rules})
    problems = Problems()
    notices = list[str]()
    require_own_columns([center, *counts])
    kinds = {center: "id"} | dict.fromkeys(counts, "number")
    source, steps = select_population(spec, Path(), kinds, problems)
    columns = {}
    for name in kinds:
        with problems.gather():
            if name == center or name in source.absent:
                columns[name] = source.get(name, "id")
            else:
                raw = source.raw(name, fields.MISSING).rename(name)
                columns[name] = count_column(
                    raw, partial(source.numbers, name), name in rates, notices
                )
    problems.raise_any()
    return CountsFile(pd.DataFrame(columns), source.files, steps, [*source.notices, *notices])


def observed_events(
    counts: Sequence[pd.Series], ratio_per: float | None, expected_per: float | None
) -> pd.Series:
    """The observed counts, from the columns of published ratios, expected and perhaps patients."""
    ratio = counts[0]
    if ratio_per is not None:
        require_between("--ratio-per", ratio_per, 0)
        ratio = ratio / ratio_per
    elif ratio.median() > _NO_RATIO:
        raise InputError(
            f"Column {ratio.name!r} looks like a ratio per 100: its middle value is "
            f"{ratio.median():.3g}. If 100 means as expected, give `--ratio-per 100`."
        )
    return ratio * expected_events(counts, expected_per)


def _spec(content: dict[str, Any]) -> SourceSpec:
    try:
        return SourceSpec.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"--read {first['loc'][-1]}: {first['msg']}.") from None
