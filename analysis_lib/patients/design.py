"""The design matrix: numbers as they are or as splines, categories as indicators."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray, chunks, freeze
from analysis_lib.errors import InputError, quoted
from analysis_lib.patients import coding
from analysis_lib.patients.terms import (
    AnyTerm,
    OwnTerm,
    Pairs,
    Spike,
    Term,
    model_terms,
    number_terms,
)
from analysis_lib.patients.variables import Variable, is_category

# A larger model most likely has an id as a category, and would be very slow.
MAX_TERMS = 1000
# A level may have no events by chance if it has at most RARE_SHARE of the patients, or if fewer
# than FEW_EXPECTED events were expected in it. With 5 expected, the Poisson probability of none is
# under 1%.
RARE_SHARE = 0.1
FEW_EXPECTED = 5
# Rows that are centered at a time. With a power of two, the columns would share cache lines.
_BLOCK = 4100


@dataclass(frozen=True, eq=False)
class Design:
    """The centered design matrix of a risk model, with the coding that made it.

    The likelihood is highest when a level with no events has a hazard of zero, a coefficient of
    minus infinity. For a rare level that limit is taken exactly: the level gets no column, and
    its patients have `can_fail` False. A common level with no events more likely leaks the
    outcome, so it keeps its column and the fit is refused, unless `spare_all` is set. With a
    `binary` outcome, a level in which everyone has the event is the mirror image, and is treated
    alike: its patients take no part in the fit, and their outcome counts as certain.

    Attributes
    ----------
    matrix : array of shape (patients, terms), with `means` subtracted
    references : the reference level of each category
    levels : the levels seen in each category
    eventless : (variable, level) for every level with no events
    spared : the levels that get no column, since their outcome is taken as certain
    certain : (variable, level) for every level with nothing but events
    """

    terms: tuple[AnyTerm, ...]
    matrix: FloatArray
    means: FloatArray
    can_fail: BoolArray
    references: dict[str, str]
    levels: dict[str, list[str]]
    eventless: list[tuple[str, str | float]]
    spared: list[tuple[str, str | float]]
    certain: Sequence[tuple[str, str | float]] = ()

    @classmethod
    def build(
        cls,
        table: pd.DataFrame,
        variables: Sequence[Variable],
        event: BoolArray,
        spare_all: bool = False,
        interactions: Pairs = (),
        known: pd.DataFrame | None = None,
        binary: bool = False,
    ) -> "Design":
        """The design for some `variables` of a table.

        `known` is the table before imputation, from which the splines' knots are placed.
        """
        own: dict[str, Sequence[OwnTerm]] = {}
        references = {}
        levels = {}
        eventless: list[tuple[str, str | float]] = []
        certain: list[tuple[str, str | float]] = []
        sides = [(event, eventless), (~event, certain)] if binary else [(event, eventless)]
        spared = []
        for variable in variables:
            name = variable.name
            column = table[name]
            is_probability = variable.transform == "logit"  # its values are never levels

            # Find the levels that lack an outcome. They get no column, unless they are common.
            no_risk = []
            for outcome, lacking in [] if is_probability else sides:
                found = _levels_without(column, outcome)
                lacking += [(name, level) for level in found]
                size = column.isin(found).sum() if found else 0
                common = size > RARE_SHARE * len(table) and size * outcome.mean() >= FEW_EXPECTED
                if spare_all or not common:
                    no_risk += found
            if no_risk and column.isin(no_risk).all():  # separation, which the fit names
                no_risk = []
            spared += [(name, level) for level in no_risk]

            # A category has an indicator for each other level than its reference.
            if is_category(column):
                levels[name] = list(column.cat.categories)
                kept = [level for level in levels[name] if level not in no_risk]
                reference = variable.reference if variable.reference in kept else kept[0]
                references[name] = str(reference)
                own[name] = [Term(variable, level) for level in kept if level != reference]
                constant = len(levels[name]) == 1
            else:
                constant = np.ptp(column.to_numpy()) == 0
                seen = column if known is None else known[name]
                own[name] = [] if no_risk or constant else number_terms(variable, seen)
            absent = [t for t in own[name] if isinstance(t, Spike) and not t.values(table).any()]
            if absent:
                raise InputError(
                    f"The `spike` of {name!r} is {absent[0].value:g}, which no patient has."
                )
            if constant and not is_probability:
                raise InputError(
                    f"The covariate {name!r} is constant: every patient has "
                    f"{coding.as_text(column.iloc[0])!r}. Leave it out."
                )

        terms = model_terms(own, interactions)
        if len(terms) > MAX_TERMS:
            raise InputError(
                f"The model has {len(terms):,} coefficients; the limit is {MAX_TERMS:,}."
            )
        columns = [term.values(table) for term in terms]
        means = np.array([column.mean() for column in columns])
        matrix = _centered(columns, means, len(table))
        can_fail = outside_levels(table, spared)
        freeze(matrix, means, can_fail)
        return cls(
            tuple(terms), matrix, means, can_fail, references, levels, eventless, spared, certain
        )

    def encode(self, table: pd.DataFrame) -> tuple[FloatArray, BoolArray]:
        """The matrix and `can_fail` of other patients in this coding. A new level is an error."""
        used = {term.variable.name for term in self.terms}
        names = sorted(used.union(dict(self.spared), self.levels))
        coding.require_columns(list(table.columns), names)
        for name in names:
            column = table[name]
            if name in self.levels:
                unseen = ~column.isin(self.levels[name])
                known = quoted(self.levels[name], 12)
                advice = f"Merge it with a known level ({known}), or widen the benchmark."
                coding.reject(column, unseen, "a level that the benchmark never saw", advice)
            elif is_category(column):
                raise InputError(
                    f"Column {name!r} is a category here, and a number in the benchmark."
                )
            else:
                coding.reject(column, column.isna(), "missing values")
        columns = [term.values(table) for term in self.terms]
        return _centered(columns, self.means, len(table)), outside_levels(table, self.spared)

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]

    @property
    def is_plain(self) -> bool:
        """Whether each coefficient can be read alone: there is no spline, spike or interaction."""
        return all(isinstance(term, Term) for term in self.terms)


def _levels_without(column: pd.Series, event: BoolArray) -> list:
    if not event.any():
        return []
    if is_category(column):
        levels = column.array.categories
        counts = np.bincount(column.array.codes[event], minlength=len(levels))
        return list(levels[counts == 0])
    values = column.to_numpy()
    among_events = values[event]
    if np.ptp(among_events) > 0:
        return []
    others = np.unique(values[values != among_events[0]])
    return others.tolist() if len(others) == 1 else []  # a number with two values is an indicator


def outside_levels(table: pd.DataFrame, levels: Sequence[tuple[str, str | float]]) -> BoolArray:
    """The patients who are in none of these levels, each given as (variable, level)."""
    outside = np.ones(len(table), dtype=bool)
    for name, level in levels:
        outside &= (table[name] != level).to_numpy()
    return outside


def _centered(columns: list[np.ndarray], means: FloatArray, length: int) -> FloatArray:
    """The columns side by side, less their means. Working in blocks is three times as fast."""
    matrix = np.empty((length, len(columns)))
    buffer = np.empty((len(columns), _BLOCK))
    for rows in chunks(length, _BLOCK):
        block = buffer[:, : len(matrix[rows])]
        for k, column in enumerate(columns):
            block[k] = column[rows]
        block -= means[:, None]
        matrix[rows] = block.T
    return matrix
