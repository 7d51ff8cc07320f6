"""Loading a study: from its file to a Cohort."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path

import pandas as pd

from analysis_lib.app.readers.files import Stamps, stamps_of
from analysis_lib.app.resources import KIDNEY_STUDY
from analysis_lib.app.study import choice
from analysis_lib.app.study.layers import study_document
from analysis_lib.app.study.patients import cohort_of, needed_columns, read_patients
from analysis_lib.app.study.population import select_population
from analysis_lib.app.study.source import resolve
from analysis_lib.app.study.spec import StudySpec
from analysis_lib.arrays import BoolArray
from analysis_lib.cards import card
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import DataWarning, InputError, Problems, listing
from analysis_lib.findings import notice
from analysis_lib.patients.coding import YES, folded
from analysis_lib.patients.events import EventCoding
from analysis_lib.patients.saved_model import SavedModel
from analysis_lib.patients.variables import Variable, is_category
from analysis_lib.patients.words import Words, capitalized

FilePath = str | PathLike[str]
_DRAFT = (
    "Draft: the roles of the columns are guesses that nobody has confirmed, so no flag is firm."
)

# A name or an id is held by one patient, or by two if it repeats. With only a few such rows, the
# column may be an ordinary category in a tiny data set.
_TINY_LEVEL = 2
_FEW_ROWS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A study of centers: the settings of a study file, and the Cohort that they make of its data.

    `load_study` makes one.

    Attributes
    ----------
    cohort : Cohort
        The patients, ready for any metric.
    path : Path
        The study file.
    spec : StudySpec
        The settings, with a preset's and the defaults filled in.
    title : str
        The study's own title, or one made from the name of the data file.
    variables : list of Variable
        The covariates and the variables that are only described.
    files : tuple of Path
        The data files that were read.
    cautions : tuple of str
        All that was found in reading the files and in checking the cohort.
    notices : tuple of str
        The cautions from reading the files alone: what was assumed or left out.
    event_coding : EventCoding
        Which values were taken as the event. None if the outcome is given as dates.
    excluded_by_center : dict
        For each inclusion rule that left rows out, how many each center lost.

    Methods
    -------
    event_sentence
        Say how many events there were, and how the data code them.
    true_effects
        The true center effects of a synthetic study.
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
        cautions = {f"Caution {k}": text for k, text in enumerate(self.cautions, 1)}
        facts = files | {"Event": self.event_sentence()} | self.cohort.facts() | cautions
        return card(self.heading, facts)

    @property
    def title(self) -> str:
        return self.spec.title or f"{capitalized(self.words.center)} profiles: {self.files[0].name}"

    @property
    def heading(self) -> str:
        """The title, which says so if the data are synthetic."""
        return f"{self.title} (synthetic data)" if self.spec.synthetic else self.title

    @property
    def banner(self) -> str:
        """The warning at the top of every page of a draft study. Empty once it is confirmed."""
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
        """Sentences that say how many events there were, and how the data code them.

        The count is over the whole follow-up, or up to the horizon if no event came later or if the
        later ones are too few to show.

        Parameters
        ----------
        count : callable, optional
            Writes a count as text. Pass a Page's `hide.count` to suppress small counts.

        Returns
        -------
        str
        """
        cohort = self.cohort
        words = self.words
        how = self.event_coding
        by_horizon = f"There were {count(int(cohort.event.sum()))} {words.events}{self.by_horizon}."
        tally = self._in_all(count) or by_horizon
        dates = self.spec.dates
        if dates:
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
        """A sentence with all events, or nothing if those past the horizon are none or too few."""
        events = int(self.cohort.full_event.sum())
        early = int(self.cohort.event.sum())
        if events == early or count(events - early).startswith("<"):
            return ""
        return f"Over the whole follow-up there were {count(events)} {self.words.events}."

    def event_for_readers(self, count: Callable[[int], str]) -> str:
        """A short `event_sentence`, which names the event's code only if it is not a plain yes."""
        codes = self.event_coding.event if self.event_coding else ()
        plain = all(folded(code) in YES for code in codes)
        marks = "" if plain else f" The data record them as {' or '.join(codes)}."
        return f"{self._in_all(count)}{marks}".strip()

    @cached_property
    def funnel_cohorts(self) -> tuple[Cohort, Cohort | None]:
        """The cohort that the funnel judges, and the cohort for its benchmark if that differs."""
        chosen = self._in_benchmark
        cohort = self.cohort
        if chosen is None:
            return cohort, None
        passes = chosen[cohort.places.find(chosen)[cohort.places.keep]]
        if passes.all() or not passes.any():
            raise InputError(
                f"Key `funnel_benchmark`: {'every' if passes.any() else 'no'} patient passes. "
                "Some must pass, to fit the benchmark, and the rest are judged against it."
            )
        return cohort.subset(~chosen, "In the benchmark"), cohort.subset(chosen)

    def true_effects(self) -> pd.Series | None:
        """Each center's true log hazard ratio, which is known only in a synthetic study.

        Returns
        -------
        Series or None
            A value per center of the cohort, or None if the study file has no `true_effects`.
        """
        if self.spec.true_effects is None:
            return None
        path = resolve(self.spec.true_effects, next(iter(self.stamps), self.path).parent)
        table = pd.read_csv(path, dtype={"center": str}, keep_default_na=False)
        return table.set_index("center")["log_hazard_ratio"].loc[self.cohort.centers]


def load_study(path: FilePath | None = None, data: FilePath | None = None) -> Study:
    """Read a study file and its data, and make the cohort that it describes.

    docs/study-file.md explains the keys. Each caution is also issued as a DataWarning.

    Parameters
    ----------
    path : path, optional
        The study file. By default, the synthetic kidney study.
    data : path, optional
        A data file to use in place of the study's own.

    Returns
    -------
    Study
        Its `cohort` is what the metrics take.

    Raises
    ------
    InputError
        With a line for every problem that was found.

    Examples
    --------
    >>> import analysis_lib as al
    >>> study = al.load_study()  # the synthetic kidney study
    >>> len(study.cohort.centers), study.horizon_text
    (201, '365 days')
    """
    study = choice.handed(path, data)
    if isinstance(study, Study):
        return study
    path = KIDNEY_STUDY if path is None else Path(path)
    stamps = stamps_of(path)
    spec = study_document(path, data).validate(StudySpec)
    model = None
    if spec.benchmark_model:
        saved = resolve(spec.benchmark_model, path.parent)
        stamps |= stamps_of(saved)
        model = SavedModel.read(saved)
        spec = _with_coding_of(model, spec)
    problems = Problems()
    source, steps = select_population(spec, path.parent, needed_columns(spec), problems)
    patients = read_patients(spec, source, problems)
    cohort = cohort_of(spec, source, patients, steps, model)
    names = [v.name for v in cohort.described if _singles_out(cohort.patients[v.name])]
    if names:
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
    """Whether a category could identify patients, because most rows are in very small levels."""
    if not is_category(column):
        return False
    sizes = column.value_counts()
    return bool(sizes[sizes <= _TINY_LEVEL].sum() > max(sizes.sum() / 2, _FEW_ROWS))


def _with_coding_of(model: SavedModel, spec: StudySpec) -> StudySpec:
    """The settings with the saved model's covariates, each typed as it is in that model."""
    variables = dict(spec.variables)
    for name, coded in model.covariates.items():
        kind = spec.variable(name).kind or ("category" if coded.levels else "number")
        variables[name] = spec.variable(name).model_copy(update={"type": kind, "reference": None})
    covariates = spec.covariates or list(model.covariates)
    return spec.model_copy(update={"covariates": covariates, "variables": variables})
