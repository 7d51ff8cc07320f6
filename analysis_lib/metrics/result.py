"""What a metric finds: each center's estimate and test, and the flags and notes that follow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import require_between, require_choice
from analysis_lib.findings import Finding, Notes, doubt
from analysis_lib.metrics.doubts import doubts
from analysis_lib.metrics.flags import (
    AS_EXPECTED,
    BETTER,
    NO_PUBLISHED_TEST,
    NOT_EVALUABLE,
    NOT_FINITE,
    RULES,
    WORSE,
    CenterTest,
)
from analysis_lib.metrics.multiplicity import levels
from analysis_lib.metrics.peers import null_counts

Columns = dict[str, Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A metric's result. Every array has a value per center.

    A center that is not evaluable keeps its estimate, and has no p-value or interval. The same goes
    for any whose numbers are not finite.

    Attributes
    ----------
    n, observed, estimate, se : arrays
    sizes : array
        The size by which the variance of an empirical null grows.
    test_name : str
        Which control limits a funnel plot needs. See `limits.py`.
    columns : dict of arrays
        The metric's own columns. `final_columns` gives those that depend on the levels and flags.
    not_evaluable, notes : dict
        Each note, with a mask of the centers that get it. `shared_notes` gives those that every
        metric has. They are costly, and a caller that wants only flags never asks for them.
    facts : dict
        What the table's `attrs` should say beyond, or in place of, the metric's record.
    words : mapping
        The study's words, as in `Cohort.fields`.
    """

    centers: pd.Index
    n: np.ndarray
    observed: np.ndarray
    sizes: np.ndarray
    words: Mapping[str, str]
    estimate: FloatArray
    se: FloatArray
    test: CenterTest
    test_name: str = "other"
    alpha: float
    adjust: str = "none"
    rule: str = "calibrated"
    columns: Columns = field(default_factory=dict)
    final_columns: Callable[["Result"], Columns] = lambda result: {}
    not_evaluable: Notes = field(default_factory=dict)
    notes: Notes = field(default_factory=dict)
    shared_notes: Callable[[], Notes] = dict
    facts: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("rule", self.rule, RULES)
        require_between("alpha", self.alpha, 0, 1)

    @cached_property
    def _refused(self) -> BoolArray:
        return np.any([np.zeros(len(self.n), dtype=bool), *self.not_evaluable.values()], axis=0)

    @property
    def _untested(self) -> BoolArray | bool:
        """The sources count a center without events as unflagged, although their tests need one."""
        return self.notes.get(NO_PUBLISHED_TEST, False)

    @property
    def _tested(self) -> BoolArray:
        has_test = np.isfinite(self.test.p_value) & np.isfinite(self.se)
        return ~self._refused & np.isfinite(self.estimate) & (has_test | self._untested)

    @cached_property
    def level(self) -> FloatArray:
        """The level at which each center is tested, after any adjustment for many centers."""
        p_value = np.where(self._tested, self.test.p_value, np.nan)
        return levels(p_value, self.sizes, self.alpha, self.adjust)

    @cached_property
    def _interval(self) -> FloatArray:
        return np.array(self.test.interval(self.level))

    @cached_property
    def judged(self) -> BoolArray:
        return self._tested & (np.isfinite(self._interval).all(axis=0) | self._untested)

    @cached_property
    def p_value(self) -> FloatArray:
        return np.where(self.judged, self.test.p_value, np.nan)

    @cached_property
    def flagged(self) -> BoolArray:
        return self.p_value < self.level

    @cached_property
    def flag(self) -> pd.Series:
        cases = [~self.judged, ~self.flagged, self.test.worse]
        flag = np.select(cases, [NOT_EVALUABLE, AS_EXPECTED, WORSE], BETTER)
        return pd.Series(flag, self.centers, object)

    @cached_property
    def null_counts(self) -> FloatArray:
        """The Poisson mean against which each center's count has this metric's p-value."""
        columns = self.columns | {"observed": self.observed, "p_value": self.p_value}
        return null_counts(columns, self.test.worse, self.test_name)

    def _findings(self, more: Notes) -> tuple[Finding, ...]:
        """Each note that any center gets, with those centers."""
        notes = self.not_evaluable | {NOT_FINITE: ~self._refused & ~self.judged}
        notes |= self.notes | self.shared_notes() | more
        found = []
        for text, noted in notes.items():
            note = text if isinstance(text, Finding) else doubt(text)
            # A note about one side, such as "worse", is not shown beside any other flag.
            if note.side is not None:
                noted = noted & (self.flag.to_numpy() == note.side)
            if noted.any():
                found.append(note.replace_parts(centers=tuple(self.centers[noted])))
        return tuple(found)

    def table(self, about: Mapping[str, Any], more_notes: Notes | None = None) -> pd.DataFrame:
        """A row per center. `about` describes the metric, and goes into the table's `attrs`."""
        note = np.full(len(self.centers), "", dtype=object)
        findings = self._findings(more_notes or {})
        for finding in findings:
            own = self.centers.isin(finding.centers)
            note[own] += np.where(note[own] == "", finding, f"; {finding}")
        lower, upper = np.where(self.judged, self._interval, np.nan)
        columns: Columns = {
            "n": self.n,
            "observed": self.observed,
            "estimate": self.estimate,
            "se": self.se,
            "lower": lower,
            "upper": upper,
            "p_value": self.p_value,
            "flag": self.flag.to_numpy(),
            "note": note,
            **self.columns,
        }
        if self.adjust != "none":
            columns["alpha"] = self.level
        for name, values in columns.items():
            if values.dtype == float:
                columns[name] = np.where(np.isinf(values), np.nan, values)
        table = pd.DataFrame(columns | self.final_columns(self), self.centers.copy())

        facts = {name: self.words[name] for name in ("centers", "patients", "events")} | {
            "findings": findings,
            **about,
            "label": about["label"].format_map(self.words),
            "rule": self.rule,
            "alpha": self.alpha,
            "test": self.test_name,
        }
        if "corrected" in table and self.rule == "calibrated":
            facts["tested"] = "corrected"
        table.attrs = facts | self.facts
        return table


def cohort_result(cohort: Cohort, *, risk: FloatArray | None = None, **fields: Any) -> Result:
    """A `Result` with the cohort's centers, counts and notes. `fields` are the others.

    `risk` has the relative risks behind the metric, if they are not the benchmark's.
    """
    unjudged = dict(cohort.diagnostics.suitability.unjudged)
    fields["not_evaluable"] = unjudged | fields.get("not_evaluable", {})
    fields.setdefault("n", cohort.per_center())
    fields.setdefault("observed", cohort.per_center(cohort.event))
    return Result(
        centers=cohort.centers,
        sizes=cohort.per_center(),
        words=cohort.fields,
        shared_notes=partial(doubts, cohort, risk),
        **fields,
    )
