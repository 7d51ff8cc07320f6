"""Drafting a study file from a data file.

Names and values are only hints, so a file with any guess says `draft: true` until a person removes
that line. Where the data do not tell, it has `???`, and does not run until that is replaced. Each
column gets one line, with its role or the reason that it has none.
"""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from analysis_lib.app.readers import read_table
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.study.drafting import covariates, roles
from analysis_lib.app.study.drafting.columns import Column
from analysis_lib.app.study.drafting.ledger import Ledger, listed, plain
from analysis_lib.app.study.drafting.outcome import outcome_lines
from analysis_lib.app.study.recognition import all_signs, choose_preset
from analysis_lib.app.study.spec import FORMAT_VERSION
from analysis_lib.diagnostics.cautions import rank_correlation
from analysis_lib.errors import InputError, quoted, require_between
from analysis_lib.patients import coding

PRESET_SIGNS = {name: set(map(coding.folded, signs.columns)) for name, signs in all_signs().items()}
_DRAFT = [
    "# Review each GUESS and settle each TO DO. Then delete the next line, to confirm the study.",
    "draft: true",
]
# A draft takes the first of these minimum center sizes that keeps this share of the centers. The
# first is the study file's default.
_MINIMUM_SIZES = (25, 10, 5)
_SHARE_KEPT = 0.6
# A column is taken to be the age if its rank correlation with the age from dates is above this.
# That leaves room for the ties of whole years.
_SAME_AS_AGE = 0.98
_MISSING_TO_MENTION = 0.005  # a smaller share would be printed as 0%


def draft_study(data: Path, folder: Path, **given: Any) -> str:
    """The text of a study file for `data`, to be saved in `folder`.

    `given` has the keys that the user knows: `preset`, `center`, `time`, `event`, `outcome`,
    `entry`, `horizon`, and the lists `covariates`, `event_values` and `competing_values`.
    """
    given = {key: value for key, value in given.items() if value is not None}
    timed = sorted(given.keys() & {"time", "event", "horizon", "entry", "competing_values"})
    if "outcome" in given and timed:
        raise InputError(f"A binary --outcome takes no --{timed[0].replace('_', '-')}.")
    require_between("horizon", given.get("horizon", 1), 0)
    top = [f"version: {FORMAT_VERSION}", f"data: {plain(_path_from(folder, data))}"]
    header = read_table(data, [], ReadOptions()).header
    preset = choose_preset(data, header, given.pop("preset", None))
    if preset:
        top.append(f"preset: {preset}  # `centerprofile preset {preset}` prints it")
        for key, value in given.items():
            top.append(f"{key}: {listed(value) if isinstance(value, list) else plain(str(value))}")
        return "\n".join([*top, ""])
    ledger = Ledger(data, header, given)
    lines = [*top, "", *_lines(ledger), ""]
    return "\n".join(_DRAFT + lines if ledger.is_draft else lines)


def _path_from(folder: Path, data: Path) -> str:
    if data.is_absolute() and folder == Path():
        return data.as_posix()
    try:
        return Path(os.path.relpath(data, folder)).as_posix()
    except ValueError:  # on another Windows drive
        return data.absolute().as_posix()


def _lines(ledger: Ledger) -> list[str]:
    """Give the roles in turn. Each takes its columns from those that are still unused."""
    center = ledger.choose("center", roles.center_score)
    if center.column:
        sizes = center.column.ids.value_counts()
        smallest = next((k for k in _MINIMUM_SIZES if (sizes >= k).mean() >= _SHARE_KEPT), 1)
        minimum = f"{smallest}  # It keeps {(sizes >= smallest).sum():,} centers"
        why = f"{len(sizes):,} different values"
        possible = []
    else:
        minimum = "25"
        why = ""
        possible = [column for column in center.rivals if roles.center_score(column) >= roles.HINT]
    lines = [
        ledger.setting("center:", center, why),
        *_patient_id(ledger, center.column),
        *outcome_lines(ledger),
        f"min_center_size: {minimum}",
        "",
    ]
    known = covariates.Outcome(center.column, ledger.times, ledger.events, possible)
    return lines + _other_columns(ledger, known, _age(ledger))


def _patient_id(ledger: Ledger, center: Column | None) -> list[str]:
    column = max(ledger.unused, key=roles.id_score, default=None)
    if not column or not roles.id_score(column):
        return []
    ledger.take(column)
    rows = column.values.count()
    line = f"id: {plain(column.name)}"
    if rows == column.level_count:
        return [ledger.offer(line, "each row has its own")]
    if center and not pd.DataFrame({0: column.codes, 1: center.codes}).duplicated().any():
        return [f"# {column.name!r} is unique only within a center, so it is not set as `id`."]
    return [
        ledger.to_do(line, f"it repeats: {rows:,} rows for {column.level_count:,} patients."),
        "# The study does not run with duplicates. Keep one row per patient, by an `include`",
        "# rule or in the file. Delete `id` only if each row is a separate case.",
    ]


def _age(ledger: Ledger) -> list[str]:
    """The line for an age derived from the birth and start dates, unless a column has the age."""
    start = ledger.start
    births = [c for c in ledger.unused if start and covariates.is_birth(c, start)]
    if not start or not births:
        return []
    birth = max(births, key=lambda column: column.is_named(roles.BIRTH))
    days = start.days - birth.days
    for column in ledger.columns:
        both = pd.notna(column.numbers + days)
        if both.sum() > 2 and rank_correlation(column.numbers[both], days[both]) > _SAME_AS_AGE:
            return []
    ledger.take(birth)
    name = ledger.free_name("age")
    dates = listed([birth.name, start.name])
    ledger.variables.append(f"  {name}: {{derive: {{years_between: {dates}}}, unit: years}}")
    why = "the age at the start, from the dates under `variables`"
    if "covariates" in ledger.given:
        return [f"  # - {name}  # Perhaps: {why}"]
    return [ledger.guess(f"  - {name}", why)]


def _other_columns(ledger: Ledger, known: covariates.Outcome, derived: list[str]) -> list[str]:
    """The lines that make each remaining column a covariate, described, or unused with a reason."""
    # Sort the columns into those that are of no use, and the rest with any concern about them.
    unused = {}
    concerns = {}
    for column in ledger.unused:
        why = covariates.why_unused(column, known)
        if why or "covariates" in ledger.given:
            unused[repr(column.name)] = why or "not among the covariates given"
        else:
            concerns[column] = covariates.why_only_described(column, known)
    for column in covariates.redundant([column for column in concerns if not concerns[column]]):
        concerns[column] = "it can be computed from the covariates"
    for name, count in Counter(ledger.header).items():
        if name and count > 1:
            unused[repr(name)] = f"the header has it {count} times; rename one to use it"
    unused |= {f"column {k}": "it has no name" for k, n in enumerate(ledger.header, 1) if not n}

    # A column without a concern is a covariate.
    adjusted = []
    described = []
    for column in [*ledger.adjusted, *concerns]:
        ledger.declare(column)
        line = f"  - {plain(column.name)}"
        if column in concerns:
            line = ledger.guess(line, _facts(column), concerns[column])
        if concerns.get(column):
            described.append(line)
        else:
            adjusted.append(line)
    return [
        "# Adjust only for what is fixed before care begins, and is not the center's choice.",
        *_block("covariates", adjusted + derived),
        "# Shown in the tables, but not adjusted for.",
        *_block("describe", described),
        "# Labels, units, recodes and missing codes go here: see docs/study-file.md.",
        "variables:",
        *ledger.variables,
        *(f"# Not used: {name} ({why})" for name, why in unused.items()),
    ]


def _facts(column: Column) -> str:
    facts = "category" if covariates.is_coded(column) else column.kind
    if column.missing >= _MISSING_TO_MENTION:
        facts += f", {column.missing:.0%} missing"
    book = column.book
    if book.missing:
        facts += f", the file declares {quoted(map(book.shown, book.missing))} missing"
    return facts


def _block(key: str, items: Sequence[str]) -> list[str]:
    active = any(item.startswith("  -") for item in items)
    return [f"{key}:" if active else f"{key}: []", *items]
