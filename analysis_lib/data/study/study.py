"""Loading a study: from its file to a Cohort."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path

import pandas as pd

from analysis_lib.arrays import BoolArray
from analysis_lib.data import coding
from analysis_lib.data.cohort import Cohort, require_horizon
from analysis_lib.data.imputation import Imputation
from analysis_lib.data.study.derived import follow_up
from analysis_lib.data.study.document import Document, overlay, read_document
from analysis_lib.data.study.fields import MISSING
from analysis_lib.data.study.population import apply_rule, available, rule_kind, select_population
from analysis_lib.data.study.source import Source, resolve
from analysis_lib.data.study.spec import DAYS_IN, StudySpec, Words
from analysis_lib.data.variables import Variable
from analysis_lib.errors import DataWarning, InputError, Problems, suggestion
from analysis_lib.resources import KIDNEY_STUDY

PRESETS = {path.stem: path for path in sorted((Path(__file__).parent / "presets").glob("*.yml"))}
FilePath = str | PathLike[str]


@dataclass(frozen=True, eq=False)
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
    """

    path: Path
    spec: StudySpec
    cohort: Cohort
    files: tuple[Path, ...]
    notices: tuple[str, ...]
    _in_benchmark: BoolArray | None

    @property
    def title(self) -> str:
        return self.spec.title or f"{self.words.center.capitalize()} profiles: {self.files[0].name}"

    @property
    def words(self) -> Words:
        return self.spec.words

    @property
    def cautions(self) -> tuple[str, ...]:
        return self.notices + self.cohort.cautions

    @property
    def time_unit(self) -> str | None:
        return self.spec.time_unit or ("days" if self.spec.dates else None)

    @property
    def horizon_text(self) -> str:
        """The horizon for use in a sentence: `365 days`, `1 year` or `time 365`."""
        horizon, unit = self.cohort.horizon, self.time_unit
        return f"{horizon:g} {unit[:-1] if horizon == 1 else unit}" if unit else f"time {horizon:g}"

    @property
    def variables(self) -> list[Variable]:
        """Covariates and described variables, in the order of the `variables` block."""
        position = {name: k for k, name in enumerate(self.spec.variables)}
        both = self.cohort.covariates + self.cohort.described
        return sorted(both, key=lambda variable: position.get(variable.name, len(position)))

    @property
    def by_horizon(self) -> str:
        """` by 365 days`, to follow the events in a sentence; nothing for a binary outcome."""
        return f" by {self.horizon_text}" * self.cohort.timed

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
        path = resolve(self.spec.true_effects, self.path.parent)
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
        base = read_document(PRESETS[preset]).content
        replaced = ("time", "event") if content.get("dates") else ("dates",) * ("time" in content)
        base = overlay(base, dict.fromkeys(replaced))
    own = resolve(str(content.get("data")), path.parent)
    if data is not None and Path(data).resolve() != own.resolve():
        # What the study says of its own data need not hold for another file.
        content = content | {
            "data": str(Path(data).absolute()),
            "true_effects": None,
            "synthetic": None,
        }
    return replace(document, content=overlay(base, content))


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
    path = KIDNEY_STUDY if path is None else Path(path)
    spec = study_document(path, data).validate(StudySpec)
    outcome = _outcome_kinds(spec)
    needed: dict[str, str | None] = {
        name: rule_kind(rule) for name, rule in spec.funnel_benchmark.items()
    }
    needed = dict.fromkeys(spec.covariates + spec.describe) | needed | {spec.center: "id"} | outcome
    problems = Problems()
    source, steps = select_population(spec, path.parent, needed, problems)
    covariates, described = available(source, spec.covariates), available(source, spec.describe)
    described = [variable for variable in described if variable not in covariates]
    columns: dict[str, pd.Series] = {}
    with problems.gather():
        columns[spec.center] = _centers(source, spec.center)
    with problems.gather():
        time, event = _outcome(spec, source)
        columns[str(event.name)] = event
        if time is not None and spec.horizon:
            columns[str(time.name)] = time
            require_horizon(spec.horizon, time.max(), str(time.name))
    in_benchmark = pd.Series(True, index=source.main.index[source.rows])
    for name, rule in spec.funnel_benchmark.items():
        with problems.gather():
            in_benchmark &= apply_rule(source, name, rule, f"funnel_benchmark.{name}")[1]
    for variable in covariates + described:
        with problems.gather():
            columns.setdefault(variable.name, variable.code(source.get(variable.name)))
    with problems.gather():
        index = spec.case_mix_index
        numbers = [name for name, column in columns.items() if column.dtype == float]
        if (
            index
            and not (source.absent.get(index) or spec.variable(index).optional)
            and index not in numbers
            and not problems.messages
        ):
            raise InputError(
                f"Key `case_mix_index`: {index!r} is not a numeric variable of the study."
            )
    problems.raise_any()
    for name in [v.name for v in covariates if spec.variable(v.name).optional]:
        if columns[name].nunique() == 1:
            source.notice(f"{name!r} is left out: every included row has the same value.")
            covariates = [variable for variable in covariates if variable.name != name]
    for notice in source.notices:
        warnings.warn(notice, DataWarning, stacklevel=2)
    imputation = Imputation(spec.imputations, spec.imputation_seed)
    cohort = Cohort.from_frame(
        pd.DataFrame(columns, copy=False),
        spec.center,
        None if time is None else str(time.name),
        str(event.name),
        covariates,
        spec.horizon or 1,
        spec.min_center_size,
        spec.ties,
        describe=described,
        imputation=imputation if spec.missing_covariates == "impute" else None,
        earlier_steps=steps,
    )
    chosen = in_benchmark[cohort.patients.index].to_numpy() if spec.funnel_benchmark else None
    return Study(path, spec, cohort, tuple(source.files), tuple(source.notices), chosen)


def _outcome_kinds(spec: StudySpec) -> dict[str, str | None]:
    if spec.dates:
        return dict.fromkeys(
            [spec.dates.start, *spec.dates.events, spec.dates.last_follow_up], "date"
        )
    kinds = {spec.time: "number", spec.event or spec.outcome: "category"}
    return {name: kind for name, kind in kinds.items() if name}


def _outcome(spec: StudySpec, source: Source) -> tuple[pd.Series | None, pd.Series]:
    if spec.dates:
        days, event = follow_up(
            spec.dates, source.get_all(_outcome_kinds(spec)), source.own_notices
        )
        days /= DAYS_IN[spec.time_unit or "days"]
        return days.rename("follow-up dates"), event.rename("event dates")
    problems = Problems()
    with problems.gather():
        time = coding.times(source.get(spec.time, "number")) if spec.time else None
    with problems.gather():
        event = coding.events(
            source.get(str(spec.event or spec.outcome), "code"),
            spec.event_values,
            spec.censored_values,
        )
    problems.raise_any()
    return time, event


def _centers(source: Source, name: str) -> pd.Series:
    centers = source.get(name, "id")
    ids = centers.cat.categories
    words = [center for center in ids if not center.isdigit()]
    if len(words) == 1 and coding.folded(words[0]) in MISSING:
        source.notice(
            f"{words[0]!r} in column {name!r} is taken as a center's name. If it means that the "
            "center is missing, list it under the variable's `missing`."
        )
    return centers
