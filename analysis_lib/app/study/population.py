"""From a file's rows to a study's population: inclusion rules, ids and optional variables."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import pandas as pd

from analysis_lib.app.readers.table import header_key, locate
from analysis_lib.app.study.doubtful import unmatched
from analysis_lib.app.study.fields import setting_number
from analysis_lib.app.study.recognition import not_its_file, presets_for
from analysis_lib.app.study.source import Source
from analysis_lib.app.study.spec import Kinds, Rule, SourceSpec, StudySpec
from analysis_lib.arrays import BoolArray
from analysis_lib.errors import InputError, Problems, quoted, suggestion
from analysis_lib.findings import Finding
from analysis_lib.patients import coding
from analysis_lib.patients.exclusions import Step
from analysis_lib.patients.variables import Variable

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
# A value that fewer rows hold could identify them. This is the usual minimum for a table's cell.
_CROWD = 11
# A limit that someone chose, such as 18 or 2,500, seldom has more significant digits than this.
_ROUND_DIGITS = 2


def select_population(
    spec: SourceSpec, folder: Path, needed: Kinds, problems: Problems
) -> tuple[Source, tuple[Step, ...]]:
    """Read the data and apply the inclusion rules in order, counting what each leaves out.

    Later rules and variables see only the rows that are left, so a code that occurs only among
    excluded rows needs no declaration.
    """
    kinds = {name: rule_kind(rule) for name, rule in spec.include.items()}
    if spec.id:
        kinds[spec.id] = None
    source = Source(spec, folder, {**kinds, **needed})
    steps = [Step("Rows in the data", 0, len(source.main.index))]

    def count(reason: str, always: bool = False) -> None:
        left = len(source.rows)
        lost = steps[-1].remaining - left
        if lost or always:
            steps.append(Step(reason, lost, left))

    count("Empty")
    _refuse_another_organ(source)
    for name, rule in spec.include.items():
        label = spec.variable(name).label or name
        if rule.optional and name in source.absent:
            cause = f"The rule on {name!r} is not applied: the data lack {source.absent[name]!r}"
            source.notice(Finding(cause))
            continue
        with problems.gather():
            values, passes, reason = apply_rule(source, name, rule, f"include.{name}")
            if not passes.any():
                raise InputError(_no_row_passes(source, name, values))
            # Of the rows that fail, those without a value are counted apart.
            known = values.notna().to_numpy() | passes | (rule.is_not is not None)
            why = f"With {label} missing"
            source.keep(known, why)
            count(why)
            if reason:
                why = f"With {label} {reason}"
                source.keep(passes[known], why)
                count(why, always=True)
    with problems.gather():
        if spec.id:
            ids = source.identifiers(spec.id)
            advice = (
                "Each patient needs one row. Keep one with an `include` rule or in the file, or "
                "remove the key `id` if every row is a separate case."
            )
            repeated = ids.duplicated(keep=False) & ids.notna()
            coding.reject(ids, repeated, "duplicate patient ids", advice)
        alone = source.unmatched()
        if alone:
            source.notice(Finding(f"Rows without a partner in the joined file: {alone:,}"))
    with problems.gather():
        _refuse_stray_declarations(spec, source)
    return source, tuple(steps)


def _refuse_another_organ(source: Source) -> None:
    """Raise one clear error if a preset is used on another organ's file."""
    spec = source.spec
    if not isinstance(spec, StudySpec) or not spec.signs or spec.signs.organ not in spec.include:
        return
    signs = spec.signs
    name = signs.organ
    rule = spec.include[name]
    table, options = source.tables[0]
    if name in source.absent:
        # Another column may show the organ. A file in a layout of its own is taken on trust.
        in_its_layout = len(locate(table.header, signs.columns)) == len(signs.columns)
        adapted = rule.optional and spec.center not in source.absent and not in_its_layout
        if locate(table.header, signs.without_organ) or adapted:
            return
        cause = f"It has no column {name!r}, which names the organ."
    else:
        values, passes, _ = apply_rule(source, name, rule, f"include.{name}")
        if passes.any():
            return
        cause = _no_row_passes(source, name, values)
    fitting = presets_for(table.path, table.header, options)
    raise InputError(f"{not_its_file(table.path, spec.preset, fitting)} {cause}")


def _no_row_passes(source: Source, name: str, values: pd.Series) -> str:
    held = quoted(map(source.codebook(name).shown, coding.distinct(values)[1][:100])) or "nothing"
    return f"Key `include.{name}`: no row passes. The column holds {held}."


def rule_kind(rule: Rule) -> str | None:
    bounds = [bound for bound in (rule.min, rule.max) if bound is not None]
    if not bounds:
        return None
    return "date" if any(map(ISO_DATE.fullmatch, bounds)) else "number"


def apply_rule(source: Source, name: str, rule: Rule, key: str) -> tuple[pd.Series, BoolArray, str]:
    """The variable's values, which rows pass, and words for those that fail."""
    kind = rule_kind(rule)
    listed = rule.one_of or rule.is_not or []
    values = source.get(name, kind or source.kind(name) or "code", listed)
    variable = source.spec.variable(name)
    book = source.codebook(name)
    identifies = is_id(source.spec, name)

    if kind:
        # A limit may be given as a value label. It is not quoted if it could be a patient's value.
        codes = {
            coding.folded(text): code
            for code, text in book.labels.items()
            if not text[:1].isdigit()
        }
        sides = [
            (rule.min, values.ge, "before" if kind == "date" else "under"),
            (rule.max, values.le, "after" if kind == "date" else "over"),
        ]
        passes = values.notna()
        reasons = []
        for bound, compare, word in sides:
            if bound is not None:
                code = codes.get(coding.folded(bound), bound)
                limit = _date(bound, key) if kind == "date" else setting_number(code, key)
                passes &= compare(limit)
                copied = not is_round(bound) and 0 < (values == limit).sum() < _CROWD
                reasons.append(f"{word} {'a limit' if copied or identifies else bound}")
        return values, passes.to_numpy(), " or ".join(reasons)
    if rule.known:
        return values, values.notna().to_numpy(), ""

    # The rule lists values. Those that are no level of the variable must be codes in the file.
    among = source.among(name, listed, values)
    if not variable.derive:
        levels = set(map(coding.folded, [*values.dropna().unique(), *variable.recode]))
        doubtful = [code for code in listed if coding.folded(code) not in levels]
        doubtful += book.two_faced(listed)
        source.own_notices += unmatched(source, name, key, dict.fromkeys(doubtful))

    # The words reach every page, so they quote no value that could single out a patient.
    held = values[among].value_counts()
    held = held[held > 0]
    common = len(held) >= len(listed) and all(held >= _CROWD)
    plain = all(code.isalpha() and coding.is_yes_or_no(code) for code in listed)
    named = " or ".join(listed) if (common or plain) and not identifies else ""
    count = "1 listed value" if len(listed) == 1 else f"{len(listed):,} listed values"
    if rule.one_of is not None:
        return values, among, f"other than {named or count}"
    equal_to = "equal to any of" if len(listed) > 1 else "equal to"
    return values, ~among, named or f"{equal_to} {count}"


def is_id(spec: SourceSpec, name: str) -> bool:
    """Whether a variable is the patients' id, under whatever name."""
    columns = [header_key(spec.variable(each).column or each) for each in (name, spec.id or "")]
    return bool(spec.id) and columns[0] == columns[1]


def is_round(bound: str) -> bool:
    """Whether a limit looks chosen, not copied from a row: a round number or a month's edge."""
    if ISO_DATE.fullmatch(bound):
        date = pd.to_datetime(bound, format="%Y-%m-%d", errors="coerce")
        return bool(date.is_month_start or date.is_month_end)
    return len(re.sub(r"\D", "", bound).strip("0")) <= _ROUND_DIGITS


def _date(text: str, key: str) -> pd.Timestamp:
    date = pd.to_datetime(text, format="%Y-%m-%d", errors="coerce")
    if pd.isna(date):
        raise InputError(f"Key `{key}` must be a date written as 2020-12-31, not {text!r}.")
    return date


def _refuse_stray_declarations(spec: SourceSpec, source: Source) -> None:
    """Refuse a mistyped name under `variables`, whose missing codes would be silently ignored."""
    headers = {header_key(name) for table, _ in source.tables for name in table.header}
    unused = headers - set(map(header_key, source.names))
    for name, variable in spec.variables.items():
        if name in source.names or variable.column or variable.derive or variable.optional:
            continue
        if header_key(name) not in unused:
            raise InputError(
                f"Key `variables.{name}`: the study uses no variable of exactly that name. "
                + suggestion(name, source.names)
            )


def available(source: Source, names: Iterable[str]) -> list[Variable]:
    """The variables to use: all but the optional ones that these data lack."""
    variables = []
    for name in names:
        spec = source.spec.variable(name)
        if spec.optional and name in source.absent:
            cause = f"{name!r} is left out: the data have no column {source.absent[name]!r}"
            source.notice(Finding(cause))
            continue
        if spec.optional and source.is_blank(name):
            source.notice(Finding(f"{name!r} is left out: no included row has a value for it"))
            continue
        levels = tuple(spec.named_levels)
        shown = spec.model_dump(
            include={"label", "unit", "group", "reference", "transform", "per", "spline", "spike"}
        )
        if spec.reference is not None and spec.reference not in levels:
            with suppress(InputError):  # raised again when the variable is read
                shown["reference"] = source.level_of(name, spec.reference)
        variables.append(Variable(name, levels=levels, **shown))
    return variables
