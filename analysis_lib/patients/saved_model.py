"""A risk model as a JSON file, against which other patients can be judged.

docs/risk-model.md describes the format.
"""

import json
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Final, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError, model_validator

from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.documents import Strict, decode
from analysis_lib.errors import InputError, quoted
from analysis_lib.files import write_whole
from analysis_lib.findings import Finding, notice
from analysis_lib.models.cox import MAX_SCORE
from analysis_lib.patients.design import Design
from analysis_lib.patients.terms import AnyTerm, OwnTerm, Term, as_pairs, model_terms, number_terms
from analysis_lib.patients.variables import Variable

FORMAT: Final = "centerprofile-model"
VERSION = 1
Numbers = list[Annotated[float, Field(strict=True)]]
# Two points of a baseline that are this close, relative to their time, mark a jump. `saved_model`
# puts a point one millionth before each jump, which this covers with room for rounding.
_SUDDEN = 1e-5


class Typical(Strict):
    """A robust location and scale of a covariate's nonzero values, by which to check its unit.

    `middle` is the median, and `spread` the interquartile range over 1.35. `reach` is how many
    spreads the furthest center's median lay from `middle`.
    """

    middle: float
    spread: float = Field(gt=0)
    reach: float = Field(0, ge=0)


class Coding(Strict):
    """How a covariate becomes columns. A category's first level is its reference."""

    levels: list[str] = Field(default_factory=list)
    no_risk: list[str | float] = Field(default_factory=list)
    unit: str = ""
    transform: Literal["none", "log", "log1p", "sqrt", "logit"] = "none"
    per: float = Field(1, gt=0)
    knots: Numbers = Field(default_factory=list)
    spike: Numbers = Field(default_factory=list)
    typical: Typical | None = None
    codes: Numbers = Field(default_factory=list)  # of a number that has only two

    def applied_to(self, variable: Variable) -> Variable:
        if self.unit and variable.unit and self.unit != variable.unit:
            raise InputError(
                f"The covariate {variable.name!r} is in {variable.unit!r}, and in the saved model "
                f"in {self.unit!r}."
            )
        levels = [*self.levels, *self.no_risk] if self.levels else []
        return replace(
            variable,
            levels=tuple(map(str, levels)),
            reference=None,
            unit=variable.unit or self.unit,
            transform=self.transform,
            per=self.per,
            spline=tuple(self.knots),
            spike=self.spike,
        )


class Baseline(Strict):
    """The cumulative hazard of a patient whose score is zero. Straight lines join the points."""

    time: Numbers
    cumulative_hazard: Numbers
    at_event: Numbers | None = None

    @model_validator(mode="after")
    def _rises(self) -> Self:
        time = self.time
        hazard = self.cumulative_hazard
        if not time or len(hazard) != len(time) or len(self.at_event or time) != len(time):
            raise ValueError("its lists must be equally long, and not empty")
        if time[0] < 0 or (np.diff(time) <= 0).any():
            raise ValueError("the times must rise, from zero or later")
        if (np.diff(hazard, prepend=0) < 0).any() or hazard[-1] == 0:
            raise ValueError("a cumulative hazard rises from zero. For a survival S, give -log(S)")
        if self.at_event and (min(self.at_event) < 0 or np.greater(self.at_event, hazard).any()):
            raise ValueError("`at_event` must lie between zero and the cumulative hazard")
        return self

    def at(self, time: FloatArray, event: BoolArray | None = None) -> FloatArray:
        """The cumulative hazard, which Efron's rule lowers for an `event` at a tied time."""
        grid = np.array(self.time)
        if grid[0] > 0:
            hazard = np.interp(time, np.append(0, grid), np.append(0, self.cumulative_hazard))
        else:
            hazard = np.interp(time, grid, self.cumulative_hazard)
        if event is None or self.at_event is None:
            return hazard
        # An event at one of the baseline's times takes the lower value.
        place = np.minimum(np.searchsorted(grid, time * (1 - 1e-9)), len(grid) - 1)
        tied = event & np.isclose(grid[place], time, rtol=1e-9, atol=0)
        return np.where(tied, np.take(self.at_event, place), hazard)

    def jumps(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The baseline's jumps at tied event times: each time, and the hazard before and after."""
        time = np.array(self.time)
        after = np.array(self.cumulative_hazard)
        before = np.append(0, after[:-1])
        sudden = (np.diff(time, prepend=0) <= _SUDDEN * time) & (after > before)
        return time[sudden], before[sudden], after[sudden]


class Covariance(Strict):
    """The coefficients' covariance matrix. It names its rows, since JSON keys may be reordered."""

    terms: list[str]
    matrix: list[Numbers]

    @model_validator(mode="after")
    def _square(self) -> Self:
        if [len(row) for row in self.matrix] != [len(self.terms)] * len(self.terms):
            raise ValueError("the matrix needs a row and a column for each term")
        if any(row[k] < 0 for k, row in enumerate(self.matrix)):
            raise ValueError("a variance is negative")
        return self

    def of(self, names: Sequence[str]) -> FloatArray:
        return pd.DataFrame(self.matrix, self.terms, self.terms).loc[names, names].to_numpy(float)


class SavedModel(Strict):
    """A Cox model that can be kept in a JSON file: its coding, coefficients and baseline hazard.

    `saved_model` makes one from a cohort, and `Cohort.from_frame` takes one as `benchmark_model`.
    docs/risk-model.md describes the file, in which published coefficients can also be typed.

    Attributes
    ----------
    format, version
        "centerprofile-model", and the number of the file's format.
    about : str
        Any description.
    time_unit : {"days", "weeks", "months", "years"} or None
    covariates : dict of str to Coding
        How each covariate becomes terms: its levels, or its transform, knots and spikes.
    interactions : list of pairs of str
    coefficients : dict of str to float
        The log hazard ratio of each term.
    centering : dict of str to float
        What is subtracted from each term. For one that is not listed it is zero.
    baseline : Baseline
        The `cumulative_hazard` at each `time`, for a patient whose score is zero.
    events : int or None
        The number of events to which the model was fitted.
    covariance : Covariance or None
        The coefficients' covariance `matrix`, and its `terms`.

    Methods
    -------
    read, write
        Load the model from a file, and save it to one.
    """

    format: Literal["centerprofile-model"]
    version: int
    about: str = ""
    time_unit: str | None = Field(None, pattern="^(days|weeks|months|years)$")
    covariates: dict[str, Coding]
    interactions: list[tuple[str, str]] = Field(default_factory=list)
    coefficients: dict[str, Annotated[float, Field(strict=True)]]
    centering: dict[str, float] = Field(default_factory=dict)
    baseline: Baseline
    events: int | None = Field(None, gt=0)
    covariance: Covariance | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [term.name for term in self.terms(self.variables(()))]
        lacking = [name for name in names if name not in self.coefficients]
        if lacking:
            raise ValueError(f"`coefficients` lacks {quoted(lacking)}")
        extra = [name for name in [*self.coefficients, *self.centering] if name not in names]
        if extra:
            raise ValueError(f"{quoted(extra)} is not a term. The terms are {quoted(names, 30)}")
        if self.covariance and sorted(self.covariance.terms) != sorted(names):
            raise ValueError("`covariance` must have the same terms as `coefficients`")
        return self

    @classmethod
    def read(cls, path: str | PathLike[str]) -> "SavedModel":
        """The saved model in a JSON file, checked for consistency.

        Parameters
        ----------
        path : str or path

        Returns
        -------
        SavedModel

        Raises
        ------
        InputError
            If the file is absent, damaged, or of another format or version.
        """
        path = Path(path)
        if not path.is_file():
            raise InputError(f"There is no saved model {str(path)!r}.")
        try:
            text = unicodedata.normalize("NFC", decode(path.read_bytes())).removeprefix("\ufeff")
            content = json.loads(text, object_pairs_hook=_without_repeats)
        except (ValueError, RecursionError) as error:
            raise InputError(f"The saved model {path.name} is damaged: {error}.") from None
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise InputError(f'{path.name} is not a saved model: it lacks "format": "{FORMAT}".')
        if content.get("version") != VERSION:
            raise InputError(
                f"{path.name} has format version {content.get('version')!r}, and this release "
                f"reads version {VERSION}."
            )
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            lines = [
                f"The saved model {path.name} is damaged at "
                f"`{'.'.join(map(str, fault['loc'])) or 'its terms'}`: "
                f"{fault['msg'].removeprefix('Value error, ').rstrip('.')}."
                for fault in error.errors()[:10]
            ]
            raise InputError("\n".join(lines)) from None

    def write(self, path: str | PathLike[str]) -> None:
        """Save the model as JSON, with a line for each covariate, coefficient and list.

        Parameters
        ----------
        path : str or path
            A file that is there already is replaced. If writing fails, it is left whole.
        """

        def spread(value: Any, depth: int) -> str:
            if not isinstance(value, dict) or not value or depth == 2:
                return json.dumps(value, ensure_ascii=False)
            indent = "  " * (depth + 1)
            lines = (f"{indent}{spread(k, 2)}: {spread(v, depth + 1)}" for k, v in value.items())
            return "{\n" + ",\n".join(lines) + f"\n{indent[2:]}}}"

        content = self.model_dump(mode="json", exclude_defaults=True)
        write_whole(path, spread(content, 0) + "\n")

    def variables(self, declared: Sequence[Variable]) -> tuple[Variable, ...]:
        """The model's covariates, under the labels of any that a study `declared`."""
        given = {variable.name: variable for variable in declared}
        apart = given.keys() ^ self.covariates.keys()
        if given and apart:
            raise InputError(
                f"The covariates differ from the saved model's in {quoted(sorted(apart))}. It has "
                f"{quoted(self.covariates, 30) or 'none'}: list those, or leave the list empty."
            )
        return tuple(
            coding.applied_to(given.get(name, Variable(name)))
            for name, coding in self.covariates.items()
        )

    def terms(self, variables: Sequence[Variable]) -> list[AnyTerm]:
        own: dict[str, Sequence[OwnTerm]] = {}
        for variable, coding in zip(variables, self.covariates.values(), strict=True):
            if coding.levels or coding.no_risk:
                own[variable.name] = [Term(variable, level) for level in coding.levels[1:]]
            else:
                own[variable.name] = number_terms(variable, pd.Series())
        return model_terms(own, as_pairs(self.interactions, list(own)))

    def design(self, table: pd.DataFrame, variables: Sequence[Variable]) -> Design:
        """Patients' columns in this model, in the order of `coefficients`."""
        by_name = {term.name: term for term in self.terms(variables)}
        spared = [(name, level) for name, c in self.covariates.items() for level in c.no_risk]
        # A design without patients holds the coding, and then codes these.
        coding = Design(
            terms=tuple(by_name[name] for name in self.coefficients),
            matrix=np.empty((0, len(by_name))),
            means=np.array([self.centering.get(name, 0.0) for name in self.coefficients]),
            can_fail=np.empty(0, dtype=bool),
            references={name: c.levels[0] for name, c in self.covariates.items() if c.levels},
            levels={v.name: list(v.levels) for v in variables if v.levels},
            eventless=[],
            spared=spared,
        )
        matrix, can_fail = coding.encode(table)
        return replace(coding, matrix=matrix, can_fail=can_fail)

    def risk(self, design: Design) -> FloatArray:
        linear_predictor = design.matrix @ list(self.coefficients.values())
        if np.abs(linear_predictor).max() > MAX_SCORE:
            raise InputError(
                "The saved model's risks overflow on these patients. Are their covariates in its "
                "units? A covariate such as a year needs its `centering`."
            )
        return np.exp(linear_predictor) * design.can_fail

    def require_fit_for(self, horizon: float, time_unit: str | None) -> list[Finding]:
        """Refuse another unit or a longer horizon. A unit that only one side names is a caution."""
        if self.time_unit and time_unit and self.time_unit != time_unit:
            raise InputError(
                f"The saved model's time unit is {self.time_unit}, and the study's is {time_unit}."
            )
        if horizon > self.baseline.time[-1] * (1 + 1e-9):
            raise InputError(
                f"The horizon, {horizon:g}, is beyond the saved model's baseline hazard, which "
                f"ends at {self.baseline.time[-1]:g}."
            )
        if self.time_unit == time_unit:
            return []
        unit = time_unit or self.time_unit
        cause = f"The study and the saved model are both taken to count in {unit}"
        return [notice(f"{cause}, which only one of them says", "Give both a `time_unit`.")]


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if len(set(keys)) < len(keys):
        raise ValueError(f"{quoted({key for key in keys if keys.count(key) > 1})} is given twice")
    return dict(pairs)
