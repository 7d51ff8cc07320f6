"""Loading a study: from its file to a Cohort."""

import warnings
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from analysis_lib.arrays import BoolArray
from analysis_lib.cards import card
from analysis_lib.data import coding
from analysis_lib.data.cohort import Cohort
from analysis_lib.data.events import COMPETING, EventCoding
from analysis_lib.data.exclusions import Step
from analysis_lib.data.imputation import Imputation
from analysis_lib.data.readers.files import Stamps, stamps_of
from analysis_lib.data.saved_model import SavedModel
from analysis_lib.data.study import choice
from analysis_lib.data.study.document import PRESETS, Document, overlay, read_document, read_preset
from analysis_lib.data.study.doubtful import odd_inputs, unmatched_declarations
from analysis_lib.data.study.fields import MISSING, adjusted
from analysis_lib.data.study.outcome import Outcome, outcome_kinds, read_entry, read_outcome
from analysis_lib.data.study.population import apply_rule, available, rule_kind, select_population
from analysis_lib.data.study.source import Source, resolve
from analysis_lib.data.study.spec import StudySpec
from analysis_lib.data.study.unknowns import fit_unknown_levels, with_unknown_level
from analysis_lib.data.variables import Variable, is_category
from analysis_lib.data.words import Words, capitalized
from analysis_lib.errors import (
    Caution,
    DataWarning,
    InputError,
    Problems,
    listing,
    quietly,
    suggestion,
)
from analysis_lib.resources import KIDNEY_STUDY

FilePath = str | PathLike[str]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A study file applied to its data.

    Attributes
    ----------
    spec : StudySpec
        The settings, with a preset's and the defaults filled in.
    files : tuple of Path
        The data files that were read.
    notices : tuple of str
        What was assumed or left out in reading them.
    event_coding : EventCoding
        Which values were taken as the event. None if the outcome is given as dates.
    excluded_by_center : dict
        For each inclusion rule that left rows out, how many each center lost.
    """

    path: Path
    spec: StudySpec
    cohort: Cohort
    files: tuple[Path, ...]
    notices: tuple[str, ...]
    _in_benchmark: BoolArray | None
    event_coding: EventCoding | None = None
    stamps: Stamps = field(default_factory=dict)
    excluded_by_center: dict[str, pd.Series] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Study {self.title!r}: {self.cohort!r}>"

    def _repr_html_(self) -> str:
        files = {"Study file": self.path.name, "Data": listing(file.name for file in self.files)}
        notices = {f"Notice {k}": text for k, text in enumerate(self.notices, 1)}
        title = f"{self.title} (synthetic data)" if self.spec.synthetic else self.title
        return card(title, files | {"Event": self.event_sentence()} | self.cohort.facts() | notices)

    @property
    def title(self) -> str:
        return self.spec.title or f"{capitalized(self.words.center)} profiles: {self.files[0].name}"

    @property
    def words(self) -> Words:
        return self.spec.words

    @property
    def cautions(self) -> tuple[str, ...]:
        return self.notices + self.cohort.cautions

    @property
    def time_unit(self) -> str | None:
        return self.cohort.time_unit

    @property
    def horizon_text(self) -> str:
        """The horizon for use in a sentence: `365 days`, `1 year` or `time 365`."""
        return self.cohort.fields["horizon"]

    @property
    def variables(self) -> list[Variable]:
        """Covariates and described variables, in the order of the `variables` block."""
        position = {name: k for k, name in enumerate(self.spec.variables)}
        both = self.cohort.covariates + self.cohort.described
        return sorted(both, key=lambda variable: position.get(variable.name, len(position)))

    @property
    def by_horizon(self) -> str:
        """` by 365 days`, to follow the events in a sentence; nothing for a binary outcome."""
        return self.cohort.fields["by_horizon"]

    def event_sentence(self, count: Callable[[int], str] = "{:,}".format) -> str:
        """Which value is the event, with its label and its count in the whole follow-up."""
        cohort, words, how = self.cohort, self.words, self.event_coding
        events = int(cohort.full_event.sum())
        tally = f"{count(events)} {words.patients}"
        if cohort.timed and count(events - int(cohort.event.sum())).startswith("<"):
            tally = f"{count(int(cohort.event.sum()))} {words.patients}{self.by_horizon}"
        elif cohort.timed:
            tally += " in the whole follow-up"
        event = "The event" if words.event == "event" else f"The event, {words.event},"
        if dates := self.spec.dates:
            columns = " or ".join(map(repr, dates.events))
            sentence = f"{event} is a date in column {columns}: {tally}"
            rivals = f"a date in column {' or '.join(map(repr, dates.competing))}"
        else:
            assert how
            sentence = f"{event} is {' or '.join(how.event)} in column {how.column!r}: {tally}"
            rivals = " or ".join(how.competing)
            if how.censored:
                others = "those without either" if rivals else "those without it"
                sentence += f"; {others} have {' or '.join(how.censored)}"
        if cohort.full_competing is not None:
            sentence += f"; the competing event is {rivals}"
        return f"{sentence}."

    @cached_property
    def funnel_cohorts(self) -> tuple[Cohort, Cohort | None]:
        """The cohort that the mortality funnel judges, and the other one, if any, that it fits."""
        chosen, cohort = self._in_benchmark, self.cohort
        if chosen is None:
            return cohort, None
        if chosen.all() or not chosen.any():
            raise InputError(
                f"Key `funnel_benchmark`: {'every' if chosen.any() else 'no'} patient passes. "
                "Some must pass, to fit the benchmark, and the rest are judged against it."
            )
        return cohort.subset(~chosen, "In the benchmark"), cohort.subset(chosen)

    def true_effects(self) -> pd.Series | None:
        """Each center's true log hazard ratio, which only a synthetic study has."""
        if self.spec.true_effects is None:
            return None
        path = resolve(self.spec.true_effects, next(iter(self.stamps), self.path).parent)
        table = pd.read_csv(path, dtype={"center": str}, keep_default_na=False)
        return table.set_index("center")["log_hazard_ratio"].loc[self.cohort.centers]


def study_document(path: Path, data: FilePath | None) -> Document:
    """A study file laid over its preset, with `data` in place of its own data file."""
    document = read_document(path)
    content, base = document.content, {}
    if (preset := content.get("preset")) is not None:
        if not isinstance(preset, str) or preset not in PRESETS:
            raise InputError(
                f"{path.name}, key `preset`: there is no preset {preset!r}. "
                + suggestion(preset, PRESETS)
            )
        base = deepcopy(read_preset(preset).content)
        if content.get("dates"):
            base = overlay(base, dict.fromkeys(["time", "event", "start"]))
        elif "time" in content:
            base = overlay(base, {"dates": None})
        _yield_codes(base["variables"], content.get("variables"))
    own = resolve(str(content.get("data")), path.parent)
    if data is not None and Path(data).resolve() != own.resolve():
        # What the study says of its own data need not hold for another file.
        content = (
            content
            | {
                "data": str(Path(data).absolute()),
                "true_effects": None,
                "synthetic": None,
            }
            | ({"data_cut": None} if content.get("synthetic") == "true" else {})
        )
    return replace(document, content=overlay(base, content))


def _yield_codes(preset: dict[str, Any], own: object) -> None:
    """Where a study gives a code a meaning, the preset's other meaning for it goes."""

    def listed(codes: object) -> list:
        return codes if isinstance(codes, list) else [codes]

    for name, changes in own.items() if isinstance(own, dict) else ():
        if name not in preset or not isinstance(changes, dict):
            continue
        variable, recode = preset[name], changes.get("recode")
        if isinstance(recode, dict) and "missing" in variable:
            taken = [code for codes in recode.values() for code in listed(codes)]
            variable["missing"] = [c for c in listed(variable["missing"]) if c not in taken]
        if "recode" in variable:
            taken = listed(changes.get("missing"))
            variable["recode"] = {
                level: [code for code in listed(codes) if code not in taken]
                for level, codes in variable["recode"].items()
            }


def load_study(path: FilePath | None = None, data: FilePath | None = None) -> Study:
    """Read a study file and its data.

    Parameters
    ----------
    path : path, optional
        The study file. Without one, the synthetic kidney study.
    data : path, optional
        A data file to use in place of the study's own.

    Raises
    ------
    InputError
        With a line for every problem that was found.
    """
    if isinstance(study := choice.handed(path, data), Study):
        return study
    path = KIDNEY_STUDY if path is None else Path(path)
    stamps = stamps_of(path)
    spec = study_document(path, data).validate(StudySpec)
    model = None
    if spec.benchmark_model:
        stamps |= stamps_of(saved := resolve(spec.benchmark_model, path.parent))
        model = SavedModel.read(saved)
        spec = _with_coding_of(model, spec)
    needed: dict[str, str | None] = dict.fromkeys(spec.covariates + spec.describe)
    needed |= {spec.entry: None} if spec.entry else {}
    needed |= {name: rule_kind(rule) for name, rule in spec.funnel_benchmark.items()}
    needed |= {spec.start: "date"} if spec.start else {}
    needed |= {spec.center: "id"} | outcome_kinds(spec)
    problems = Problems()
    source, steps = select_population(spec, path.parent, needed, problems)
    covariates, described = available(source, spec.covariates), available(source, spec.describe)
    described = [variable for variable in described if variable not in covariates]
    with problems.gather():
        center = _centers(source, spec.center)
    with problems.gather():
        outcome = read_outcome(spec, source)
    in_benchmark = pd.Series(True, index=source.index)
    for name, rule in spec.funnel_benchmark.items():
        with problems.gather():
            in_benchmark &= apply_rule(source, name, rule, f"funnel_benchmark.{name}")[1]
    columns = _variables(source, covariates, described, problems)
    start = spec.start_name
    if start and not (start in source.absent and spec.variable(start).optional):
        with problems.gather():
            columns[start] = source.get(start, "date")
    if spec.entry:
        with problems.gather():
            columns[spec.entry] = read_entry(spec, source)
    problems.raise_any()

    _require_case_mix_index(spec, source, columns)
    for name in [v.name for v in covariates if spec.variable(v.name).optional and not model]:
        if columns[name].nunique() == 1:
            source.notice(f"{name!r} is left out: every included row has the same value.")
            covariates = [variable for variable in covariates if variable.name != name]
    columns |= {spec.center: center} | outcome.columns
    source.own_notices += [*unmatched_declarations(source), *odd_inputs(source, center, columns)]
    frame = pd.DataFrame(columns, copy=False)
    cohort = _cohort(spec, source, frame, outcome, covariates, described, steps, model)
    chosen = in_benchmark[cohort.patients.index].to_numpy() if spec.funnel_benchmark else None
    notices = tuple(source.notices)
    study = Study(
        path,
        spec,
        cohort,
        tuple(source.files),
        notices,
        chosen,
        outcome.coding,
        stamps | source.stamps,
        source.count_left_out(spec.center),
    )
    for caution in study.cautions:
        warnings.warn(caution, DataWarning, stacklevel=2)
    return study


def _with_coding_of(model: SavedModel, spec: StudySpec) -> StudySpec:
    """The study with the saved model's covariates, each read as a category or a number as there."""
    variables = dict(spec.variables)
    for name, coded in model.covariates.items():
        kind = spec.variable(name).kind or ("category" if coded.levels else "number")
        variables[name] = spec.variable(name).model_copy(update={"type": kind, "reference": None})
    covariates = spec.covariates or list(model.covariates)
    return spec.model_copy(update={"covariates": covariates, "variables": variables})


def _variables(
    source: Source, covariates: list[Variable], described: list[Variable], problems: Problems
) -> dict[str, pd.Series]:
    columns = {}
    for variable in covariates + described:
        with problems.gather():
            column, spec = source.get(variable.name), source.spec.variable(variable.name)
            if variable in covariates:
                column = with_unknown_level(column, spec.unknown_level)
            columns[variable.name] = variable.code(column)
    return columns


def _require_case_mix_index(spec: StudySpec, source: Source, columns: dict[str, pd.Series]) -> None:
    index = spec.case_mix_index
    if not index or index in source.absent or spec.variable(index).optional:
        return
    if index not in columns or columns[index].dtype != float:
        raise InputError(f"Key `case_mix_index`: {index!r} is not a numeric variable of the study.")


def _cohort(
    spec: StudySpec,
    source: Source,
    frame: pd.DataFrame,
    outcome: Outcome,
    covariates: list[Variable],
    described: list[Variable],
    steps: tuple[Step, ...],
    model: SavedModel | None,
) -> Cohort:
    absent = set(spec.covariates) - {variable.name for variable in covariates}
    neutral = spec.missing_covariates == "impute-neutral"
    imputation = Imputation(spec.imputations, spec.imputation_seed, neutral)
    start = spec.start_name if spec.start_name in frame else None
    with quietly():
        cohort = Cohort.from_frame(
            frame,
            spec.center,
            None if outcome.time is None else str(outcome.time.name),
            str(outcome.event.name),
            covariates,
            spec.horizon or 1,
            spec.min_center_size,
            spec.ties,
            event_values=[1],
            censored_values=[0],
            describe=described,
            imputation=None if spec.missing_covariates == "drop" else imputation,
            earlier_steps=steps,
            real={name: _real_values(spec, column) for name, column in frame.items()},
            repeated_rows=spec.repeated_rows,
            start=start,
            data_cut=spec.data_cut if start else None,
            grace=spec.grace,
            time_unit=spec.time_unit or ("days" if spec.dates else None),
            words=spec.words.model_dump(),
            earlier_cautions=source.notices,
            interactions=[pair for pair in spec.interactions if absent.isdisjoint(pair)],
            benchmark_model=model,
            competing_values=[COMPETING] if (outcome.event == COMPETING).any() else [],
            entry=spec.entry,
            period=(spec.period.first, spec.period.last) if spec.period else None,
        )
    if cohort.has_cut and not (spec.time_unit or spec.dates) and cohort.full_time.max() < 250:
        source.notice(
            "The times are taken as days, to set them against the `data_cut`. Set `time_unit`."
        )
    unknown = {name: v.unknown_level for name, v in spec.variables.items() if v.unknown_level}
    return cohort if model else fit_unknown_levels(cohort, unknown, source.own_notices)


def _real_values(spec: StudySpec, column: pd.Series) -> list:
    """A variable's `real`, as the Cohort sees those values."""
    variable = spec.variable(str(column.name))
    if not is_category(column):
        numbers = pd.to_numeric(pd.Series(variable.real, dtype=object), errors="coerce").dropna()
        return [*numbers, *adjusted(numbers.astype(float), variable)]
    levels = column.cat.categories
    by_case = levels[levels.map(coding.folded).duplicated(keep=False)]  # `exact_case` asked for it
    return [*variable.real, *variable.levels, *variable.recode, *by_case]


def _centers(source: Source, name: str) -> pd.Series:
    centers = source.get(name, "id")
    ids = centers.cat.categories
    words = [center for center in ids if not center.isdigit()]
    if len(words) == 1 and coding.folded(words[0]) in MISSING:
        source.notice(
            Caution(
                f"In column {name!r}, a word for a missing value is taken as a center's name",
                "If it means that the center is missing, list it under the variable's `missing`.",
                names=repr(words[0]),
                centers=words,
            )
        )
    return centers
