"""Reading a published table, which has a row of counts for each."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from pydantic import ValidationError

from analysis_lib.app.study import fields
from analysis_lib.app.study.population import select_population
from analysis_lib.app.study.spec import SourceSpec
from analysis_lib.errors import InputError, Problems, quoted
from analysis_lib.metrics.from_counts import count_column
from analysis_lib.patients.exclusions import Step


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
    where: Sequence[tuple[str, str]],
    read: Mapping[str, Any],
) -> CountsFile:
    """Read a file as a study would. `where` has pairs of a column and a value to keep in it."""
    rules = {name: {"is": [v for column, v in where if column == name]} for name, _ in where}
    spec = _spec({"data": str(path), "read": dict(read), "include": rules})
    problems = Problems()
    notices = list[str]()
    if len({center, *counts}) <= len(counts):
        raise InputError(f"Each option needs a column of its own: {quoted([center, *counts])}.")
    kinds = {center: "id"} | dict.fromkeys(counts, "number")
    source, steps = select_population(spec, Path(), kinds, problems)
    columns = {}
    for name in kinds:
        with problems.gather():
            if name == center or name in source.absent:
                columns[name] = source.get(name, "id")
            else:
                raw = source.raw(name, fields.MISSING).rename(name)
                columns[name] = count_column(raw, lambda c: source.numbers(str(c.name), c), notices)
    problems.raise_any()
    return CountsFile(pd.DataFrame(columns), source.files, steps, [*source.notices, *notices])


def _spec(content: dict[str, Any]) -> SourceSpec:
    try:
        return SourceSpec.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"--read {first['loc'][-1]}: {first['msg']}.") from None
