"""Loading a study: from its file to a Cohort."""

import warnings
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import pandas as pd

from analysis_lib.data import coding
from analysis_lib.data.cohort import Cohort, require_horizon
from analysis_lib.data.study.derived import follow_up
from analysis_lib.data.study.document import Document, overlay, read_document
from analysis_lib.data.study.population import available, select_population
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
    needed = {spec.center: "id", **outcome} | dict.fromkeys(spec.covariates + spec.describe)
    problems = Problems()
    source, steps = select_population(spec, path.parent, needed, problems)
    covariates, described = available(source, spec.covariates), available(source, spec.describe)
    described = [variable for variable in described if variable not in covariates]
    columns: dict[str, pd.Series] = {}
    with problems.gather():
        columns[spec.center] = _centers(source, spec.center)
    with problems.gather():
        time, event = _outcome(spec, source)
        columns |= {str(time.name): time, str(event.name): event}
        require_horizon(spec.horizon, time.max(), str(time.name))
    for variable in covariates + described:
        with problems.gather():
            columns.setdefault(variable.name, variable.code(source.get(variable.name)))
    with problems.gather():
        index = spec.case_mix_index
        numbers = [name for name, column in columns.items() if column.dtype == float]
        if index and index not in source.absent and index not in numbers and not problems.messages:
            raise InputError(
                f"Key `case_mix_index`: {index!r} is not a numeric variable of the study."
            )
    problems.raise_any()
    for notice in source.notices:
        warnings.warn(notice, DataWarning, stacklevel=2)
    cohort = Cohort.from_frame(
        pd.DataFrame(columns, copy=False),
        spec.center,
        str(time.name),
        str(event.name),
        covariates,
        spec.horizon,
        spec.min_center_size,
        spec.ties,
        describe=described,
        earlier_steps=steps,
    )
    return Study(path, spec, cohort, tuple(source.files), tuple(source.notices))


def _outcome_kinds(spec: StudySpec) -> dict[str, str | None]:
    if spec.dates:
        return dict.fromkeys(
            [spec.dates.start, *spec.dates.events, spec.dates.last_follow_up], "date"
        )
    return {str(spec.time): "number", str(spec.event): "category"}


def _outcome(spec: StudySpec, source: Source) -> tuple[pd.Series, pd.Series]:
    if spec.dates:
        days, event = follow_up(
            spec.dates, source.get_all(_outcome_kinds(spec)), source.own_notices
        )
        time = days / DAYS_IN[spec.time_unit or "days"]
        return time.rename("follow-up dates"), event.rename("event dates")
    problems = Problems()
    with problems.gather():
        time = coding.times(source.get(str(spec.time), "number"))
    with problems.gather():
        event = coding.events(
            source.get(str(spec.event), "code"), spec.event_values, spec.censored_values
        )
    problems.raise_any()
    return time, event


def _centers(source: Source, name: str) -> pd.Series:
    centers = source.get(name, "id")
    ids = centers.cat.categories
    words = [center for center in ids if not center.isdigit()]
    if len(words) == 1 and coding.folded(words[0]) in ("na", "n/a", "#n/a", "nan", "null"):
        source.notice(
            f"{words[0]!r} in column {name!r} is taken as a center's name. If it means that the "
            "center is missing, list it under the variable's `missing`."
        )
    return centers
