"""A table of candidates, checked and coded for rates."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray
from analysis_lib.cohort.cohort import as_variables
from analysis_lib.errors import InputError, Problems, quoted, suggestion
from analysis_lib.patients import coding
from analysis_lib.patients.frames import as_frame, as_list
from analysis_lib.patients.variables import Variable, is_category

# A column with more codes than this is probably not the outcome.
MOST_OUTCOMES = 20
# A number with more distinct values than this needs bins to give a readable table.
MOST_UNBINNED = 20
Names = str | Variable | Sequence[str | Variable]
Bins = Mapping[str, Sequence[float]]


@dataclass(frozen=True, eq=False)
class Candidates:
    """The candidates on a waiting list, checked and coded for the analysis of event rates.

    Attributes
    ----------
    covariates : DataFrame
        A row per candidate: the `by` variables as categories, then the `adjust` variables.
    time : ndarray
        Each candidate's time at risk, in the unit of the data.
    outcome : ndarray
        Each candidate's position in `outcomes`, or -1 if censored.
    complete : ndarray of bool
        Whether the row is a complete case. Only those are analysed.
    outcomes : list of str
        The names of the competing outcomes.
    by, adjust : tuple of Variable
        The variables to give rates by, and the further ones to adjust for.

    Methods
    -------
    from_frame
        Check and code a table.
    """

    covariates: pd.DataFrame
    time: np.ndarray
    outcome: np.ndarray
    complete: BoolArray
    outcomes: list[str]
    by: tuple[Variable, ...]
    adjust: tuple[Variable, ...]

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        time: str,
        outcome: str,
        censored: object,
        by: Names = (),
        adjust: Names = (),
        outcomes: Collection[object] = (),
        bins: Bins | None = None,
    ) -> "Candidates":
        """The Candidates in a table with a row per person, after checking and coding its columns.

        Parameters
        ----------
        frame : DataFrame
            A row per candidate. Rows with a missing value are kept, and marked as incomplete.
        time, outcome, censored, by, adjust, outcomes, bins
            As for `event_rates`.

        Returns
        -------
        Candidates
        """
        frame = as_frame(frame)
        time = str(time)
        outcome = str(outcome)
        grouped = as_variables(by)
        bins = {str(k): cuts for k, cuts in (bins or {}).items()}
        others = tuple(v for v in as_variables(adjust) if v.name not in {g.name for g in grouped})
        names = [variable.name for variable in grouped + others]
        coding.require_columns(list(frame.columns), [time, outcome, *names])
        if len({time, outcome, *names}) < len(names) + 2:
            raise InputError("The time, the outcome and each covariate must be different columns.")
        columns = {}
        problems = Problems()
        for name in bins.keys() - set(names):
            with problems.gather():
                raise InputError(f"`bins` names {name!r}, which is not in `by` or `adjust`.")
        with problems.gather():
            times = coding.times(frame[time]).to_numpy()
        with problems.gather():
            codes, labels, known = _outcomes(frame[outcome], censored, outcomes)
        for variable in grouped + others:
            with problems.gather():
                column = variable.code(frame[variable.name])
                if variable.name in bins:
                    column = binned(column, bins[variable.name])
                if variable in grouped and not is_category(column):
                    column = _as_groups(column)
                columns[variable.name] = column.array
        problems.raise_any()
        covariates = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))
        complete = known & ~np.isnan(times) & covariates.notna().all(axis=1).to_numpy()
        if not times[complete].sum() > 0:
            raise InputError(f"No complete row has any time at risk in column {time!r}.")
        return cls(covariates, times, codes, complete, labels, grouped, others)

    def take(self, rows: np.ndarray) -> "Candidates":
        parts = self.time[rows], self.outcome[rows], self.complete[rows]
        return Candidates(self.covariates.iloc[rows], *parts, self.outcomes, self.by, self.adjust)


def _outcomes(
    column: pd.Series, censored: object, declared: Collection[object]
) -> tuple[np.ndarray, list[str], BoolArray]:
    """Each row's outcome as a position, the outcomes' names, and whether each row has a value."""
    values = coding.categories(column)
    present = list(values.cat.categories)
    listed = as_list(censored)
    waiting = {coding.folded(code) for code in listed if code is not None}
    labels = [coding.as_text(code) for code in as_list(declared)]
    if not labels:
        if waiting and not waiting & set(map(coding.folded, present)):
            raise InputError(
                f"The censoring code {quoted(listed)} does not occur in column {column.name!r}. "
                f"{suggestion(min(waiting), present)} If nobody is censored, list the `outcomes`."
            )
        # Every other code is an outcome, under the first of its spellings.
        spellings = {coding.folded(code): code for code in reversed(present)}
        labels = [code for key, code in reversed(spellings.items()) if key not in waiting]
    if not 0 < len(labels) <= MOST_OUTCOMES:
        raise InputError(
            f"Column {column.name!r} has {len(labels):,} outcomes besides censoring. There must be "
            f"from 1 to {MOST_OUTCOMES}."
        )
    # A censoring code or a missing value becomes -1, and an unknown code -2.
    position = {coding.folded(label): k for k, label in enumerate(labels)}
    position |= dict.fromkeys(waiting, -1)
    by_category = [position.get(coding.folded(code), -2) for code in present]
    codes = np.array([*by_category, -1])[values.cat.codes]
    coding.reject(
        column, codes == -2, "unknown outcome codes", "Add them to `outcomes` or `censored`."
    )
    return codes, labels, values.notna().to_numpy()


def binned(column: pd.Series, cuts: Sequence[float]) -> pd.Series:
    """A numeric column as categories. Bins include their lower cut; the outer two are unbounded."""
    edges = np.array(cuts, dtype=float, ndmin=1)
    if (
        is_category(column)
        or np.ndim(cuts) != 1
        or not len(edges)
        or not (np.diff(edges) > 0).all()
    ):
        raise InputError(
            f"`bins` for {column.name!r} needs a numeric column and a list of rising cut points."
        )
    inner = [f"{low:g} to <{high:g}" for low, high in pairwise(edges)]
    labels = [f"<{edges[0]:g}", *inner, f"{edges[-1]:g} or more"]
    codes = np.where(column.isna(), -1, np.searchsorted(edges, column, side="right"))
    # A bin with nobody in it is no level.
    used = [label if k in codes else None for k, label in enumerate(labels)]
    return coding.relabel(column, codes, used, labels)


def _as_groups(column: pd.Series) -> pd.Series:
    """A numeric column with few values, as categories."""
    if column.nunique() > MOST_UNBINNED:
        raise InputError(
            f"Column {column.name!r} has {column.nunique():,} different numbers. To get rates by "
            "it, give cut points under `bins`."
        )
    return coding.categories(column)
