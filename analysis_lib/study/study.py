"""Loading a study: from its file to a Cohort."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path

import pandas as pd

from analysis_lib._findings import notice
from analysis_lib.arrays import BoolArray
from analysis_lib.cards import card
from analysis_lib.cohort.coding import YES, folded
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.cohort.events import EventCoding
from analysis_lib.cohort.saved_model import SavedModel
from analysis_lib.cohort.variables import Variable, is_category
from analysis_lib.cohort.words import Words, capitalized
from analysis_lib.errors import DataWarning, InputError, Problems, listing
from analysis_lib.readers.files import Stamps, stamps_of
from analysis_lib.resources import KIDNEY_STUDY
from analysis_lib.study import choice
from analysis_lib.study.layers import study_document
from analysis_lib.study.patients import cohort_of, needed_columns, read_patients
from analysis_lib.study.population import select_population
from analysis_lib.study.source import resolve
from analysis_lib.study.spec import StudySpec

FilePath = str | PathLike[str]
_DRAFT = (
    "Draft: the roles of the columns are guesses that nobody has confirmed, so no flag is firm."
)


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
        facts = files | {"Event": self.event_sentence()} | self.cohort.facts() | notices
        return card(self.heading, facts)

    @property
    def title(self) -> str:
        return self.spec.title or f"{capitalized(self.words.center)} profiles: {self.files[0].name}"

    @property
    def heading(self) -> str:
        """The title, which says so if the data are synthetic."""
        return f"{self.title} (synthetic data)" if self.spec.synthetic else self.title

    @property
    def _banner(self) -> str:
        """What every page of a draft says on top. Empty once the study is confirmed."""
        return _DRAFT if self.spec.draft else ""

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
        """How many had the event in the whole follow-up, and how the data mark them."""
        cohort, words, how = self.cohort, self.words, self.event_coding
        by_horizon = f"There were {count(int(cohort.event.sum()))} {words.events}{self.by_horizon}."
        tally = self._in_all(count) or by_horizon
        if dates := self.spec.dates:
            marks = f"The data give their date in {' or '.join(map(repr, dates.events))}"
            rivals = f"has its date in {' or '.join(map(repr, dates.competing))}"
        else:
            assert how
            marks = f"The column {how.column!r} marks them with {' or '.join(how.event)}"
            rivals = f"is marked with {' or '.join(how.competing)}"
            if how.censored:
                others = f"{words.patients} with neither kind" if how.competing else "the others"
                marks += f", and {others} with {' or '.join(how.censored)}"
        competing = "" if cohort.full_competing is None else f" The competing event {rivals}."
        return f"{tally} {marks}.{competing}"

    def _in_all(self, count: Callable[[int], str]) -> str:
        """The events at any time, unless those after the horizon are too few to be shown."""
        events, early = int(self.cohort.full_event.sum()), int(self.cohort.event.sum())
        if events == early or count(events - early).startswith("<"):
            return ""
        return f"Over the whole follow-up there were {count(events)} {self.words.events}."

    def _event_for_readers(self, count: Callable[[int], str]) -> str:
        """The same for a committee, which hears of the event's code only if it is no plain yes."""
        codes = self.event_coding.event if self.event_coding else ()
        plain = all(folded(code) in YES for code in codes)
        marks = "" if plain else f" The data record them as {' or '.join(codes)}."
        return f"{self._in_all(count)}{marks}".strip()

    @cached_property
    def funnel_cohorts(self) -> tuple[Cohort, Cohort | None]:
        """The cohort that the mortality funnel judges, and the other one, if any, that it fits."""
        chosen, cohort = self._in_benchmark, self.cohort
        if chosen is None:
            return cohort, None
        passes = chosen[cohort._places.find(chosen)[cohort._places.keep]]
        if passes.all() or not passes.any():
            raise InputError(
                f"Key `funnel_benchmark`: {'every' if passes.any() else 'no'} patient passes. "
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
    problems = Problems()
    source, steps = select_population(spec, path.parent, needed_columns(spec), problems)
    patients = read_patients(spec, source, problems)
    cohort = cohort_of(spec, source, patients, steps, model)
    if names := [v.name for v in cohort.described if _singles_out(cohort.patients[v.name])]:
        for name in names:
            source.notice(
                notice(f"{name!r} is not described: its values would single out patients")
            )
        spec = spec.model_copy(update={"describe": [n for n in spec.describe if n not in names]})
        cohort = cohort_of(spec, source, read_patients(spec, source, problems), steps, model)
    chosen = patients.in_benchmark.to_numpy() if spec.funnel_benchmark else None
    notices = tuple(source.notices)
    study = Study(
        path,
        spec,
        cohort,
        tuple(source.files),
        notices,
        chosen,
        patients.outcome.coding,
        stamps | source.stamps,
        source.count_left_out(spec.center),
    )
    for caution in study.cautions:
        warnings.warn(caution, DataWarning, stacklevel=2)
    return study


def _singles_out(column: pd.Series) -> bool:
    """Whether a category is like an id or a name: most rows are in levels of one or two."""
    if not is_category(column):
        return False
    sizes = column.value_counts()
    return bool(sizes[sizes <= 2].sum() > max(sizes.sum() / 2, 10))


def _with_coding_of(model: SavedModel, spec: StudySpec) -> StudySpec:
    """The study with the saved model's covariates, each read as a category or a number as there."""
    variables = dict(spec.variables)
    for name, coded in model.covariates.items():
        kind = spec.variable(name).kind or ("category" if coded.levels else "number")
        variables[name] = spec.variable(name).model_copy(update={"type": kind, "reference": None})
    covariates = spec.covariates or list(model.covariates)
    return spec.model_copy(update={"covariates": covariates, "variables": variables})
