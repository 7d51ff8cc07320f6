"""The columns of a risk model: a number or a level, a spline term, a spike, or a product."""

from collections.abc import Mapping, Sequence
from itertools import chain, product
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from analysis_lib.arrays import FloatArray
from analysis_lib.errors import InputError, suggestion
from analysis_lib.patients.variables import FEWEST_KNOTS, KNOT_QUANTILES, Variable

Pairs: TypeAlias = tuple[tuple[str, str], ...]


class Term(NamedTuple):
    """A number as it is, for which `level` is None, or the indicator of a level."""

    variable: Variable
    level: str | None

    @property
    def name(self) -> str:
        return self.variable.name + ("" if self.level is None else f"[{self.level}]")

    @property
    def owner(self) -> str:
        """The label under which a covariate's terms are tested together."""
        return self.variable.display_name

    def values(self, table: pd.DataFrame) -> np.ndarray:
        column = table[self.variable.name]
        if self.level is None:
            return self.variable.model_values(column)
        return np.asarray(column.array == self.level)


class SplineTerm(NamedTuple):
    """A nonlinear column of a restricted cubic spline, scaled as Harrell's `rcs` is.

    `knots` are on the model's scale, and `number` counts from 1.

    References
    ----------
    Harrell FE (2015). Regression Modeling Strategies, 2nd edition, section 2.4.5. Springer.
    """

    variable: Variable
    knots: tuple[float, ...]
    number: int
    level: None = None

    @property
    def name(self) -> str:
        return self.variable.name + "'" * self.number

    @property
    def owner(self) -> str:
        return self.variable.display_name

    def values(self, table: pd.DataFrame) -> FloatArray:
        x = self.variable.model_values(table[self.variable.name])
        own = self.knots[self.number - 1]
        before, last = self.knots[-2:]

        def cube(knot: float) -> FloatArray:
            beyond = np.maximum(x - knot, 0)
            return beyond * beyond * beyond

        # The cubes at the last two knots cancel the curvature beyond the last.
        tail = (cube(last) * (before - own) - cube(before) * (last - own)) / (last - before)
        return (cube(own) + tail) / (last - self.knots[0]) ** 2


class Spike(NamedTuple):
    """The indicator that a number has one `value`."""

    variable: Variable
    value: float
    level: None = None

    @property
    def name(self) -> str:
        return f"{self.variable.name}[={self.value:.10g}]"

    @property
    def owner(self) -> str:
        return self.variable.display_name

    def values(self, table: pd.DataFrame) -> np.ndarray:
        return _is_value(table[self.variable.name].to_numpy(), self.value)


def _is_value(numbers: FloatArray, value: float) -> np.ndarray:
    """Whether each number equals `value`, to the ten digits that a file gives it."""
    return np.abs(numbers - value) <= 1e-9 * abs(value)


OwnTerm: TypeAlias = Term | SplineTerm | Spike


class Product(NamedTuple):
    """A column of an interaction."""

    left: OwnTerm
    right: OwnTerm
    level: None = None

    @property
    def variable(self) -> Variable:
        return self.left.variable

    @property
    def name(self) -> str:
        return f"{self.left.name}:{self.right.name}"

    @property
    def owner(self) -> str:
        return f"{self.left.owner} by {self.right.owner}"

    def values(self, table: pd.DataFrame) -> FloatArray:
        return self.left.values(table).astype(float) * self.right.values(table)


AnyTerm: TypeAlias = OwnTerm | Product


def variables_of(term: AnyTerm) -> list[str]:
    """The names of the one or two covariates that a term is made of."""
    parts = [term.left, term.right] if isinstance(term, Product) else [term]
    return [part.variable.name for part in parts]


def quantile_knots(values: FloatArray, count: int) -> tuple[float, ...]:
    """A spline's knots at Harrell's quantiles, or none if fewer than three are distinct."""
    knots = np.unique(np.nanquantile(values, KNOT_QUANTILES[count]))
    return tuple(knots.tolist()) if len(knots) >= FEWEST_KNOTS else ()


def number_terms(variable: Variable, column: pd.Series) -> list[OwnTerm]:
    """A number's own column, then those of its spline and its spikes."""
    knots: tuple[float, ...] = ()
    if isinstance(variable.spline, tuple):
        knots = tuple(variable.model_values(pd.Series(variable.spline)).tolist())
    elif isinstance(variable.spline, int):
        # The knots are placed among the known values that are not spikes.
        for value in variable.spike:
            column = column[~_is_value(column.to_numpy(), value)]
        if column.count():
            knots = quantile_knots(variable.model_values(column), variable.spline)
        if not knots:
            raise InputError(
                f"The covariate {variable.name!r} has too few distinct values for a spline with "
                f"{variable.spline} knots. List the knots, or make it a category."
            )
    nonlinear = [SplineTerm(variable, knots, k) for k in range(1, len(knots) - 1)]
    spikes = [Spike(variable, value) for value in variable.spike]
    return [Term(variable, None), *nonlinear, *spikes]


def products(own: Mapping[str, Sequence[OwnTerm]], pairs: Pairs) -> list[Product]:
    """For each pair of covariates, every product of their `own` columns."""
    return [Product(*two) for one, other in pairs for two in product(own[one], own[other])]


def model_terms(own: Mapping[str, Sequence[OwnTerm]], pairs: Pairs) -> list[AnyTerm]:
    """All the covariates' `own` columns, and then those of their interactions."""
    return [*chain(*own.values()), *products(own, pairs)]


def as_pairs(interactions: Sequence[Sequence[str]], covariates: Sequence[str]) -> Pairs:
    pairs: list[tuple[str, str]] = []
    for pair in interactions:
        if not is_list_like(pair) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(
                f"An interaction is two different covariates, as in [[age, sex]], not {pair!r}."
            )
        pair = list(map(str, pair))
        for name in pair:
            if name not in covariates:
                raise InputError(
                    f"The interaction with {name!r} needs it among the covariates. "
                    + suggestion(name, covariates)
                )
        if set(pair) in map(set, pairs):
            raise InputError(f"The interaction of {pair[0]!r} and {pair[1]!r} is listed twice.")
        pairs.append((pair[0], pair[1]))
    return tuple(pairs)
