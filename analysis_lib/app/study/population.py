"""From a file's rows to a study's population: inclusion rules, ids and optional variables."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from analysis_lib.app.readers.table import header_key, locate
from analysis_lib.app.study.doubtful import unmatched
from analysis_lib.app.study.fields import setting_number
from analysis_lib.app.study.recognition import not_its_file, presets_for
from analysis_lib.app.study.source import Source
from analysis_lib.app.study.spec import Rule, SourceSpec, StudySpec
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
    spec: SourceSpec, folder: Path, needed: Mapping[str, str | None], problems: Problems
) -> tuple[Source, tuple[Step, ...]]:
    """Read the data and apply the inclusion rules in order, counting what each leaves out.

    Later rules and variables see only the rows that are left, so a code that occurs only among
    excluded rows needs no declaration.
    """
    kinds = {name: rule_kind(rule) for name, rule in spec.include.items()}
    source = Source(spec, folder, kinds | dict.fromkeys(filter(None, [spec.id])) | dict(needed))
    steps = [Step("Rows in the data", 0, len(source.main.index))]

    def count(reason: str, always: bool = False) -> None:
        if always or len(source.rows) < steps[-1].remaining:
            steps.append(Step(reason, steps[-1].remaining - len(source.rows), len(source.rows)))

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
            known = values.notna().to_numpy() | passes | (rule.is_not is not None)
            if not (passes & known).any():
                raise InputError(_no_row_passes(source, name, values))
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
    name = spec.signs.organ
    if name in source.absent:
        header = source.main.header
        in_its_layout = len(locate(header, spec.signs.columns)) == len(spec.signs.columns)
        adapted = spec.include[name].optional and spec.center not in source.absent
        if locate(header, spec.signs.without_organ) or (adapted and not in_its_layout):
            return
        cause = f"It has no column {name!r}, which names the organ."
    else:
        values, passes, _ = apply_rule(source, name, spec.include[name], f"include.{name}")
        if passes.any():
            return
        cause = _no_row_passes(source, name, values)
    fitting = presets_for(source.main.path, source.main.header, source.tables[0][1])
    raise InputError(f"{not_its_file(source.main.path, spec.preset, fitting)} {cause}")


def _no_row_passes(source: Source, name: str, values: pd.Series) -> str:
    held = quoted(map(source.codebook(name).shown, coding.distinct(values)[1][:100])) or "nothing"
    return f"Key `include.{name}`: no row passes. The column holds {held}."


def rule_kind(rule: Rule) -> str | None:
    bounds = [bound for bound in (rule.min, rule.max) if bound is not None]
    if not bounds:
        return None
    return "date" if any(map(ISO_DATE.fullmatch, bounds)) else "number"


def apply_rule(
    source: Source, name: str, rule: Rule, key: str
) -> tuple[pd.Series, np.ndarray, str]:
    """The variable's values, which rows pass, and words for those that fail."""
    kind = rule_kind(rule)
    if kind is None and rule.known:
        values = source.get(name, source.kind(name) or "code")
        return values, values.notna().to_numpy(), ""
    if kind is None:
        listed = (rule.is_not if rule.one_of is None else rule.one_of) or []
        values = source.get(name, source.kind(name) or "code", listed)
        among = source.among(name, listed, values)
        if not source.spec.variable(name).derive:
            levels = set(map(coding.folded, values.dropna().unique()))
            levels |= set(map(coding.folded, source.spec.variable(name).recode))
            codes = [code for code in listed if coding.folded(code) not in levels]
            crossed = source.codebook(name).two_faced(listed)
            source.own_notices += unmatched(source, name, key, dict.fromkeys(codes + crossed))
        named = _quotable(source, name, listed, values[among])
        count = "1 listed value" if len(listed) == 1 else f"{len(listed):,} listed values"
        if rule.one_of is None:
            return values, ~among, named or f"equal to {'any of ' * (len(listed) > 1)}{count}"
        return values, among, f"other than {named or count}"
    values = source.get(name, kind)
    passes = np.ones(len(values), dtype=bool)
    reasons = []
    labels = source.codebook(name).labels
    by_label = {
        coding.folded(text): code for code, text in labels.items() if not text[:1].isdigit()
    }
    words = ("before", "after") if kind == "date" else ("under", "over")
    for bound, compare, word in zip(
        (rule.min, rule.max), (values.ge, values.le), words, strict=True
    ):
        if bound is not None:
            code = by_label.get(coding.folded(bound), bound)
            limit = _date(bound, key) if kind == "date" else setting_number(code, key)
            passes &= compare(limit)
            copied = not is_round(bound) and 0 < (values == limit).sum() < _CROWD
            reasons.append(f"{word} {'a limit' if copied or is_id(source.spec, name) else bound}")
    return values, np.asarray(passes), " or ".join(reasons)


def _quotable(source: Source, name: str, listed: list[str], matched: pd.Series) -> str:
    """A rule's values in words, which reach every page. Empty if one could single out a patient."""
    held = matched.value_counts().loc[lambda rows: rows > 0]
    common = len(held) >= len(listed) and (held >= _CROWD).all()
    plain = all(c.isalpha() and coding.folded(c) in coding.YES + coding.NO for c in listed)
    return " or ".join(listed) if (common or plain) and not is_id(source.spec, name) else ""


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
    used = {header_key(name): name for name in source.names}
    for name, variable in spec.variables.items():
        if name in source.names or variable.column or variable.derive or variable.optional:
            continue
        if header_key(name) in used or header_key(name) not in headers:
            raise InputError(
                f"Key `variables.{name}`: the study uses no variable of exactly that name. "
                + suggestion(name, source.names)
            )


def available(source: Source, names: list[str]) -> list[Variable]:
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
        levels = tuple(dict.fromkeys([*spec.levels, *spec.recode]))
        shown = spec.model_dump(
            include={"label", "unit", "group", "reference", "transform", "per", "spline", "spike"}
        )
        if spec.reference is not None and spec.reference not in levels:
            with suppress(InputError):  # raised again when the variable is read
                shown["reference"] = source.level_of(name, spec.reference)
        variables.append(Variable(name, levels=levels, **shown))
    return variables
