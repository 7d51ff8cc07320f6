"""A study file for rates: the same readers and declarations as a study of centers."""

# pydantic copies a default list or dict for each instance, so none is shared.
# ruff: noqa: RUF012

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

import pandas as pd
from pydantic import Field, NonNegativeInt, model_validator

from analysis_lib.app.readers.files import Stamps, stamps_of
from analysis_lib.app.resources import WAITLIST_STUDY
from analysis_lib.app.study import choice
from analysis_lib.app.study.document import Document, read_document
from analysis_lib.app.study.doubtful import odd_inputs, unmatched_declarations
from analysis_lib.app.study.layers import study_document
from analysis_lib.app.study.population import available, select_population
from analysis_lib.app.study.spec import DAYS_IN, Names, Positive, SourceSpec
from analysis_lib.app.study.study import FilePath
from analysis_lib.documents import Strict
from analysis_lib.errors import DataWarning, InputError, Problems
from analysis_lib.patients.exclusions import INCOMPLETE, Step
from analysis_lib.rates.candidates import Candidates
from analysis_lib.rates.event_rates import RateFit, fit_rates, require_a_model
from analysis_lib.rates.scenarios import ScenarioRates, Thresholds, fit_scenarios


class Limits(Strict):
    max_failed: NonNegativeInt = Thresholds.max_failed
    min_events: NonNegativeInt = Thresholds.min_events
    max_sparse_share: float = Field(default=Thresholds.max_sparse_share, ge=0, le=1)
    max_dispersion: Positive = Thresholds.max_dispersion


class Validation(Strict):
    data: str
    outcome: str


class RatesSpec(SourceSpec):
    time: str
    outcome: str
    censored: Names
    outcomes: Names = []
    by: Names
    adjust: Names = []
    bins: dict[str, list[float]] = {}
    time_per_year: Positive | None = None
    per: Positive = 1
    scenario: str = "scenario"
    iteration: str = "iteration"
    simulations: str | None = None
    validation: Validation | None = None
    thresholds: Limits = Limits()

    @model_validator(mode="after")
    def _one_unit(self) -> Self:
        if self.time_unit and self.time_per_year:
            raise ValueError("give `time_unit` or `time_per_year`, not both")
        return self

    @property
    def units_per_year(self) -> float:
        return self.time_per_year or DAYS_IN["years"] / DAYS_IN[self.time_unit or "days"]

    @property
    def only_simulated(self) -> bool:
        """Whether `data` is itself the simulator's output, with no historic cohort."""
        return "scenario" in self.model_fields_set and not (self.simulations or self.validation)


class Table(NamedTuple):
    """One file of the study. `runs` is its scenario and iteration columns, if it is simulated."""

    candidates: Candidates
    runs: list[pd.Series]
    steps: tuple[Step, ...]
    files: list[Path]
    notices: list[str]
    stamps: Stamps | None = None


@dataclass(frozen=True, eq=False)
class RatesStudy:
    """A rates study applied to its `historic`, `simulations` and `validation` files."""

    path: Path
    spec: RatesSpec
    tables: dict[str, Table]
    stamps: Stamps = field(default_factory=dict)

    @property
    def title(self) -> str:
        return self.spec.title or f"Event rates: {self.files[0].name}"

    @property
    def files(self) -> tuple[Path, ...]:
        return tuple(file for table in self.tables.values() for file in table.files)

    @property
    def cautions(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(n for table in self.tables.values() for n in table.notices))

    @property
    def thresholds(self) -> Thresholds:
        return Thresholds(**self.spec.thresholds.model_dump())

    @cached_property
    def historic(self) -> RateFit:
        candidates = self._table("historic", "data").candidates
        return require_a_model(fit_rates(candidates, self.spec.units_per_year, self.spec.per))

    @cached_property
    def simulations(self) -> ScenarioRates:
        return self._scenarios("simulations")

    @cached_property
    def validation(self) -> pd.DataFrame:
        collections = self._scenarios("validation")
        assert self.spec.validation
        return collections.validate(
            self.historic.rates, self.spec.validation.outcome, self.thresholds
        )

    def _scenarios(self, key: str) -> ScenarioRates:
        table = self._table(key, key)
        scenario, iteration = table.runs
        return fit_scenarios(
            table.candidates, scenario, iteration, self.spec.units_per_year, self.spec.per, 0.05
        )

    def _table(self, name: str, key: str) -> Table:
        if name not in self.tables:
            raise InputError(f"{self.path.name} has no {name} file: see the key `{key}`.")
        return self.tables[name]


def is_rates_study(path: Path) -> bool:
    return _asks_for_rates(read_document(path))


def _asks_for_rates(document: Document) -> bool:
    return "by" in document.content or "censored" in document.content


def load_rates_study(path: FilePath | None = None, data: FilePath | None = None) -> RatesStudy:
    """Read a study file of waiting list rates, and the data that it names.

    docs/rates.md explains the keys. Each caution is also issued as a DataWarning.

    Parameters
    ----------
    path : path, optional
        The study file. By default, the synthetic waiting list.
    data : path, optional
        A data file to use in place of the study's own.

    Returns
    -------
    RatesStudy
        `historic.rates` is the table of `event_rates`, `simulations` the result of
        `scenario_rates`, and `validation` the ranking of scenarios against the historic rates. Each
        is computed on first use, and raises InputError if the study has no file for it.
    """
    study = choice.handed(path, data)
    if isinstance(study, RatesStudy):
        return study
    path = WAITLIST_STUDY if path is None else Path(path)
    stamps = stamps_of(path)
    document = study_document(path, data)
    if "center" in document.content and not _asks_for_rates(document):
        raise InputError(
            f"{path.name} is a study of centers. Rates need the keys `censored` and `by`."
        )
    spec = document.validate(RatesSpec)
    files = {"simulations" if spec.only_simulated else "historic": spec.data}
    if spec.simulations:
        files["simulations"] = spec.simulations
    if spec.validation:
        files["validation"] = spec.validation.data
    tables = {}
    changes: dict = {}
    for name, file in files.items():
        simulated = name != "historic"
        changes |= {"data": file, "id": None if simulated else spec.id}
        try:
            table = tables[name] = _read(spec.model_copy(update=changes), path.parent, simulated)
        except InputError as error:
            if len(files) == 1:
                raise
            raise InputError(f"In the {name} data: {error}") from None
        stamps |= table.stamps or {}
        if not simulated:  # the historic cohort fixes the outcomes and the covariates
            changes["outcomes"] = table.candidates.outcomes
            changes["by"] = [variable.name for variable in table.candidates.by]
            changes["adjust"] = [variable.name for variable in table.candidates.adjust]
    study = RatesStudy(path, spec, tables, stamps)
    for caution in study.cautions:
        warnings.warn(caution, DataWarning, stacklevel=2)
    return study


def _read(spec: RatesSpec, folder: Path, simulated: bool) -> Table:
    runs = dict.fromkeys([spec.scenario, spec.iteration], "id") if simulated else {}
    kinds = {spec.time: "number", spec.outcome: "category"} | dict.fromkeys(spec.bins, "number")
    problems = Problems()
    source, steps = select_population(
        spec, folder, dict.fromkeys(spec.by + spec.adjust) | kinds | runs, problems
    )
    by = available(source, spec.by)
    adjust = available(source, spec.adjust)
    with problems.gather():
        columns = source.get_all(dict.fromkeys(v.name for v in by + adjust) | kinds | runs)
    problems.raise_any()
    source.own_notices += [*unmatched_declarations(source), *odd_inputs(source, None)]
    frame = pd.DataFrame(columns, copy=False)
    censored = [source.level_of(spec.outcome, code) for code in spec.censored]
    outcomes = [source.level_of(spec.outcome, code) for code in spec.outcomes]
    source.require_exact_times(spec.time, frame[spec.outcome].isin(censored))
    candidates = Candidates.from_frame(
        frame, spec.time, spec.outcome, censored, by, adjust, outcomes, spec.bins
    )
    complete = int(candidates.complete.sum())
    steps += (Step(INCOMPLETE, len(frame) - complete, complete),)
    return Table(
        candidates,
        [frame[name] for name in runs],
        steps,
        source.files,
        source.notices,
        source.stamps,
    )
