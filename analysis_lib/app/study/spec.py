"""Everything that a study file may say. docs/study-file.md explains each key."""

# pydantic copies a default list or dict for each instance, so none is shared.
# ruff: noqa: RUF012

import datetime
import re
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    field_validator,
    model_validator,
)

from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.documents import Strict
from analysis_lib.metrics.metric import all_metrics
from analysis_lib.patients import kdri, meld
from analysis_lib.patients.calendar import DAYS_IN as DAYS_IN
from analysis_lib.patients.coding import folded
from analysis_lib.patients.words import Words

FORMAT_VERSION = 1
_ONE_OR_MORE = BeforeValidator(lambda v: [v] if isinstance(v, str) else v)
Names = Annotated[list[str], _ONE_OR_MORE]
SomeNames = Annotated[Names, Field(min_length=1)]
Pair = Annotated[list[str], Field(min_length=2, max_length=2)]
Positive = PositiveFloat


def _companions() -> dict[str, tuple[str, tuple[str, ...]]]:
    """Each companion's notebook, and the metrics that it adds to the table of centers."""
    by_notebook: dict[str, tuple[str, ...]] = {}
    for name, metric in all_metrics().items():
        if metric.notebook:
            by_notebook[metric.notebook] = (*by_notebook.get(metric.notebook, ()), name)
    return {
        "model_checks": ("model_checks", ()),
        "stress_test": ("stress_test", ()),
        **{names[0]: (notebook, names) for notebook, names in by_notebook.items()},
        "regulators": ("regulators", ()),
        "all_metrics": ("all_metrics", tuple(all_metrics())[:5]),
    }


COMPANIONS = _companions()
_LEADING = [
    name for name, each in all_metrics().items() if each.meaning and each.counts != "losses"
]
Primary = Literal[*_LEADING]  # type: ignore[valid-type]
Companion = Literal[*COMPANIONS]  # type: ignore[valid-type]
# Variables, each with the type that its role demands: "number", "category", "date", "code" (a
# category without the file's value labels), "id" (a code of which `NA` is a value), or None.
Kinds = Mapping[str, str | None]

# The keys that name one column.
ROLE_KEYS = ("center", "time", "event", "outcome", "entry", "predicted_risk")


def _written_as_date(value: object) -> object:
    """Require an ISO date, since pydantic would read a bare number as seconds since 1970."""
    if isinstance(value, str) and not re.fullmatch(r"\d{4}-\d\d-\d\d", value):
        raise ValueError(f"this should be a date written as 2020-12-31, not {value[:60]!r}")
    return value


Day = Annotated[datetime.date, BeforeValidator(_written_as_date)]


class Bmi(Strict):
    height: str
    weight: str


class Kdri(Strict):
    formula: Literal["rao", "2024"] = "rao"
    age: str
    height: str
    weight: str
    creatinine: str
    hypertension: str
    diabetes: str
    stroke: str
    circulatory_death: str
    black: str | None = None
    hcv: str | None = None

    def factors(self) -> dict[str, str]:
        unused = kdri.ONLY_IN_RAO if self.formula == "2024" else ()
        return self.model_dump(exclude={"formula", *unused})

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if None in self.factors().values():
            raise ValueError("Rao's formula also needs `black` and `hcv`")
        return self


class _Meld(Strict):
    formula: Literal["meld", "meld-na", "meld-3.0"] = "meld"
    bilirubin: str
    inr: str
    creatinine: str
    dialysis: str
    sodium: str | None = None
    albumin: str | None = None
    sex: str | None = None
    age_at_listing: str | None = None
    otherwise: str | None = None

    def factors(self) -> dict[str, str]:
        used = {*meld.NEEDS[self.formula], "otherwise"}
        if self.formula == "meld-3.0":
            used.add("age_at_listing")
        return self.model_dump(include=used, exclude_none=True)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        lacking = [role for role in meld.NEEDS[self.formula] if not getattr(self, role)]
        if lacking:
            raise ValueError(f"the formula {self.formula} also needs `{'` and `'.join(lacking)}`")
        return self


class _InYear(Strict):
    date: str
    year: int


class Derive(Strict):
    bmi: Bmi | None = None
    kdri: Kdri | None = None
    years_between: Pair | None = None
    days_between: Pair | None = None
    year_of: str | None = None
    first_date: SomeNames | None = None
    decimal_year: str | None = None
    in_year: _InYear | None = None
    meld: _Meld | None = None
    highest: SomeNames | None = None
    any_of: SomeNames | None = None
    first_known: SomeNames | None = None

    @model_validator(mode="after")
    def _exactly_one(self) -> Self:
        if len(self.model_dump(exclude_none=True)) != 1:
            raise ValueError(f"give exactly one of {', '.join(type(self).model_fields)}")
        return self

    def inputs(self) -> dict[str, str]:
        """The variables that this is computed from, with the type that each must have."""
        if self.bmi:
            return {self.bmi.height: "number", self.bmi.weight: "number"}
        formula = self.kdri or self.meld
        if formula:
            numbers = [*kdri.NUMBERS, *meld.POSSIBLE]
            factors = formula.factors().items()
            return {name: "number" if role in numbers else "category" for role, name in factors}
        pooled = self.highest or self.any_of or self.first_known
        if pooled:
            return dict.fromkeys(pooled, "number" if self.highest else "category")
        date = self.in_year.date if self.in_year else self.year_of or self.decimal_year
        dates = self.years_between or self.days_between or self.first_date or [str(date)]
        return dict.fromkeys(dates, "date")

    def can_do_without(self, absent: Iterable[str]) -> bool:
        """Whether this can be computed although the data lack some variables."""
        inputs = set(self.inputs())
        lacking = inputs.intersection(absent)
        if self.highest or self.any_of or self.first_known:
            return lacking != inputs
        # A stored MELD and its factors stand in for each other.
        stored = self.meld.otherwise if self.meld else None
        if stored:
            return stored not in lacking or len(lacking) == 1
        return not lacking


class VariableSpec(Strict):
    column: str | None = None
    derive: Derive | None = None
    optional: bool = False
    type: Literal["number", "category", "date"] | None = None
    missing: Names = []
    recode: dict[str, Names] = {}
    other: str | None = None
    same: dict[str, Names] = {}
    real: Names = []
    if_missing: str | None = None
    unknown_level: str | None = None
    decimal: Literal[".", ","] | None = None
    subtract: str | None = None
    divide_by: Positive = 1
    round_down: bool = False
    at_least: float | None = None
    label: str = ""
    unit: str = ""
    group: str = ""
    levels: Names = []
    reference: str | None = None
    transform: Literal["none", "log", "log1p", "sqrt", "logit"] = "none"
    per: Positive = 1
    spline: int | list[float] | None = None
    spike: Annotated[list[float], _ONE_OR_MORE] = []

    @field_validator("spline", mode="before")
    @classmethod
    def _knots(cls, spline: object) -> object:
        if isinstance(spline, str | dict) and spline not in ("3", "4", "5"):
            raise ValueError("this should be 3, 4 or 5, or a list of knots")
        return spline

    @property
    def kind(self) -> str | None:
        """The type that is declared, or that the other settings imply."""
        if self.derive and (self.derive.any_of or self.derive.first_known):
            return "category"
        if self.derive:
            return "date" if self.derive.first_date else "number"
        if self.named_levels or self.reference is not None:
            return self.type or "category"
        return self.type or ("number" if self._numeric_settings() else None)

    @property
    def named_levels(self) -> list[str]:
        """The levels that `levels` and `recode` name, in their order."""
        return list(dict.fromkeys([*self.levels, *self.recode]))

    @property
    def recoded(self) -> list[str]:
        """All the codes that `recode` lists."""
        return list(chain(*self.recode.values()))

    @property
    def changes_numbers(self) -> bool:
        rescaled = self.subtract is not None or self.divide_by != 1
        return rescaled or self.round_down or self.at_least is not None

    def _numeric_settings(self) -> set[str]:
        return self.model_fields_set & {
            "subtract", "divide_by", "round_down", "at_least", "transform", "per", "spline", "spike"
        }  # fmt: skip

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.column and self.derive:
            raise ValueError("give `column` or `derive`, not both")
        numeric = self._numeric_settings()
        if self.kind != "number" and numeric:
            raise ValueError(f"`{min(numeric)}` is for numbers, and this is a {self.kind}")
        if self.kind != "category" and (self.named_levels or self.reference is not None):
            raise ValueError("`recode`, `levels` and `reference` are for categories")
        if self.other is not None and not self.recode:
            raise ValueError("`other` needs a `recode`")
        seen: dict[str, int] = {}
        for k, codes in enumerate([self.missing, *self.recode.values()]):
            for code in codes:
                if seen.setdefault(folded(code), k) != k:
                    raise ValueError(f"the code {code!r} has two meanings")
        return self


class Rule(Strict):
    one_of: Names | None = Field(None, alias="is")
    is_not: Names | None = None
    min: str | None = None
    max: str | None = None
    known: Literal["true"] | None = None
    optional: bool = False

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        bounded = self.min is not None or self.max is not None or self.known
        if sum([self.one_of is not None, self.is_not is not None, bool(bounded)]) != 1:
            raise ValueError("a rule has `is`, or `is_not`, or `min` and `max`, or `known`")
        return self


class Dates(Strict):
    start: str
    events: SomeNames
    last_follow_up: str
    late_events: Literal["count", "ignore"] | None = None
    competing: Names = []

    @model_validator(mode="after")
    def _one_kind_each(self) -> Self:
        both = set(self.events) & set(self.competing)
        if both:
            raise ValueError(f"{min(both)!r} is both the event and a competing event")
        return self


class PeriodSpec(Strict):
    first: Day | None = Field(None, alias="from")
    last: Day | None = Field(None, alias="to")


class Join(Strict):
    data: str
    key: str
    read: ReadOptions = ReadOptions()


class Signs(Strict):
    """The signs by which a data file is recognized as a preset's.

    The file has all the `columns`, and some row passes the inclusion rule that `organ` names. If
    it lacks that rule's column, it has one of the columns under `without_organ`.
    """

    columns: Names
    organ: str
    without_organ: Names = []


class SourceSpec(Strict):
    """The keys that say how to read a table of people."""

    version: int = FORMAT_VERSION
    title: str = ""
    synthetic: bool = False
    data: str
    read: ReadOptions = ReadOptions()
    join: Join | None = None
    id: str | None = None
    variables: dict[str, VariableSpec] = {}
    include: dict[str, Rule] = {}
    min_count: NonNegativeInt = 0
    time_unit: Literal["days", "weeks", "months", "years"] | None = None
    words: Words = Words()

    @field_validator("version")
    @classmethod
    def _readable(cls, version: int) -> int:
        if version != FORMAT_VERSION:
            raise ValueError(
                f"this release reads format version {FORMAT_VERSION}, not {version}. "
                "A later version needs a later centerprofile"
            )
        return version

    def variable(self, name: str) -> VariableSpec:
        return self.variables.get(name) or VariableSpec()


class StudySpec(SourceSpec):
    """A study of centers."""

    draft: bool = False
    preset: str | None = None
    signs: Signs | None = Field(None, exclude=True)
    center: str
    time: str | None = None
    event: str | None = None
    outcome: str | None = None
    predicted_risk: str | None = None
    event_values: Names = []
    censored_values: Names = []
    competing_values: Names = []
    dates: Dates | None = None
    entry: str | None = None
    period: PeriodSpec | None = None
    start: str | None = None
    data_cut: Day | None = None
    monitor_until: Day | None = None
    grace: NonNegativeFloat | None = None
    horizon: Positive | None = None
    min_center_size: int = Field(25, ge=1)
    ties: Literal["efron", "breslow"] = "efron"
    covariates: Names
    interactions: list[Pair] = []
    benchmark_model: str | None = None
    primary: Primary | None = None
    describe: Names = []
    case_mix_index: str | None = None
    true_effects: str | None = None
    show_thesis: bool = False
    missing_covariates: Literal["drop", "impute", "impute-neutral"] = "drop"
    repeated_rows: Literal["doubt", "real"] = "doubt"
    imputations: int = Field(5, ge=2, le=100)
    imputation_seed: NonNegativeInt = 0
    funnel_benchmark: dict[str, Rule] = {}
    companions: list[Companion] = []

    @model_validator(mode="before")
    @classmethod
    def _settle_the_lists(cls, content: object) -> object:
        if not isinstance(content, dict):
            return content
        content = dict(content)
        # A risk model that is given needs no covariates.
        if content.get("benchmark_model") or content.get("predicted_risk"):
            content.setdefault("covariates", [])
        # A column that has a role leaves `describe` and, in a draft, `covariates`.
        taken = list(map(content.get, ROLE_KEYS))
        for key in ["describe", "covariates"] if content.get("draft") == "true" else ["describe"]:
            if isinstance(content.get(key), list):
                content[key] = [name for name in content[key] if name not in taken]
        return content

    @model_validator(mode="after")
    def _one_outcome(self) -> Self:
        ways = sum(map(bool, [self.dates, self.event, self.outcome]))
        if ways != 1 or (self.time and not self.event):
            raise ValueError(
                "give the outcome in one way: as `time` and `event`, as `dates`, or as a binary "
                "`outcome`"
            )
        if self.time or self.dates:
            if self.predicted_risk:
                raise ValueError("`predicted_risk` needs a binary `outcome`")
            if not self.horizon:
                raise ValueError("the key `horizon` is required")
        elif self.horizon:
            raise ValueError("a `horizon` needs the key `time`, or `dates`")
        if self.dates:
            if self.competing_values:
                raise ValueError(
                    "with `dates`, competing events are listed under `dates.competing`"
                )
            if self.start and self.start != self.dates.start:
                raise ValueError("give the start once: as `start`, or under `dates`")
        elif not self.start:
            if self.data_cut:
                raise ValueError("a `data_cut` needs the key `start`, or `dates`")
            if self.monitor_until:
                raise ValueError("`monitor_until` needs the key `start`, or `dates`")
            if self.period:
                raise ValueError("a `period` needs the key `start`, or `dates`")
        return self

    @property
    def start_name(self) -> str | None:
        return self.dates.start if self.dates else self.start
