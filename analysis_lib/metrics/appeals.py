"""Appeals: every doubt about a flag proposes other counts, on which the center is judged again.

To add one, write a function that yields `Appeal`s, and put `@appeal` above it. Those about what is
unusual in a center's data are in `unusual.py`, and the rest in `stress/checks.py`.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError
from analysis_lib.findings import Notes, doubt
from analysis_lib.metrics.peers import flags_of, z_scores
from analysis_lib.metrics.result import Result


class Appeal(NamedTuple):
    """Another way to judge the centers to which it `applies`. An array has a value per center.

    It may propose other `observed` and `expected` events, as the SMR counts them; or the metric's
    own `null` count, of which NaN gives no verdict; or another `level`. `finding` says what to look
    into.
    """

    applies: BoolArray | bool = True
    observed: FloatArray | None = None
    expected: FloatArray | None = None
    null: FloatArray | float | None = None
    level: FloatArray | None = None
    finding: np.ndarray | str = ""


def counts(cohort: Cohort) -> tuple[FloatArray, FloatArray]:
    """Each center's observed and expected events, as in the SMR."""
    expected = cohort.per_center(cohort.benchmark.expected)
    return cohort.per_center(cohort.event).astype(float), expected.clip(1e-12)


class Ground(NamedTuple):
    """One ground of appeal, and its words, which may use those of `Cohort.fields`.

    `lost` completes "The flag is lost ...". `name` and `meaning` are for a report's readers.

    A ground with a `remedy` lies in the data alone. It takes the Cohort, and a flag that it undoes
    gets a note in the metric's own table. Any other takes the `Case`.
    """

    propose: Callable[[Any], Iterable[Appeal]]
    lost: str
    name: str
    meaning: str
    remedy: str = ""


GROUNDS: dict[str, Ground] = {}


def appeal(**words: str) -> Callable[[Callable], None]:
    """A decorator that adds a `Ground`. The function's name is that of its column."""
    return lambda propose: GROUNDS.update({propose.__name__: Ground(propose, **words)})


def of_the_data(cohort: Cohort) -> dict[str, list[Appeal]]:
    """The appeals that lie in the data alone, which all metrics share."""
    with suppress(InputError):  # a metric with its own model can do without the benchmark
        return {name: list(each.propose(cohort)) for name, each in GROUNDS.items() if each.remedy}
    return {}


@dataclass(frozen=True, eq=False)
class Case:
    """A metric's result on a cohort, with the function and the options that gave it."""

    cohort: Cohort
    result: Result
    judge: Callable[..., Result]
    options: Mapping[str, Any]

    def times(self, factor: FloatArray) -> Appeal:
        """The appeal that multiplies each center's expected events."""
        if (factor == 1).all():
            return Appeal()
        return Appeal(expected=self.cohort.remember(counts)[1] * factor)

    def again(self, other: Cohort) -> Appeal:
        """The appeal that proposes the metric's counts in another cohort."""
        result = self.judge(other, **self.options)
        found = pd.DataFrame(
            {"null": result.null_counts, "observed": result.observed, "level": result.level},
            result.centers,
        )
        null, observed, level = found.reindex(self.result.centers).to_numpy(float).T
        return Appeal(observed=observed, null=null, level=level)

    def null_for(self, appeal: Appeal) -> FloatArray:
        """The metric's null count under an appeal, which is the proposed one for the SMR."""
        null = self.result.null_counts
        if appeal.null is not None:
            return appeal.null + np.zeros(len(null))
        if appeal.observed is None and appeal.expected is None:
            return null
        observed, expected = self.cohort.remember(counts)
        more_observed = 1 if appeal.observed is None else (appeal.observed + 0.5) / (observed + 0.5)
        more_expected = 1 if appeal.expected is None else appeal.expected.clip(1e-12) / expected
        # A metric may see less in the same excess of events than the SMR does, as a weighted one
        # can, or more, as with a binary outcome. It feels the appeal in that proportion, which is
        # shrunk towards 1 where the excess is under two standard deviations.
        own, smr = np.log((observed + 0.5) / [null, expected])
        proportion = ((own * smr + 4 / expected) / (smr * smr + 4 / expected)).clip(0.25, 3)
        return null * more_expected * (more_expected / more_observed) ** (proportion - 1)

    def _appeals(self, name: str) -> list[Appeal]:
        if GROUNDS[name].remedy:
            return self.cohort.remember(of_the_data).get(name, [])
        try:
            proposed = GROUNDS[name].propose(self)
            return [each._replace(null=self.null_for(each)) for each in proposed]
        except InputError:  # what cannot be fitted confirms no flag
            return [Appeal(null=np.nan)]

    def hear(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Each flagged center's flag on one ground, and the finding if that flag is another.

        The first appeal that undoes a flag decides. The flag is empty where none applies.
        """
        result = self.result
        own = result.flag.to_numpy()
        flags, findings = np.full((2, len(own)), "", dtype=object)
        stands = result.flagged
        for each in self._appeals(name) if stands.any() else ():
            heard = stands & each.applies
            if not heard.any():
                continue
            observed = result.observed if each.observed is None else each.observed
            level = result.level if each.level is None else each.level
            second = flags_of(z_scores(observed, self.null_for(each)), level)
            undone = heard & (second != own)
            flags = np.where(heard, second, flags)
            findings = np.where(undone, each.finding, findings)
            stands = stands & ~undone
        return flags, findings

    def notes(self) -> Notes:
        """A note for each flag that depends on something unusual in its center's data."""
        notes: Notes = {}
        for name, ground in GROUNDS.items():
            if ground.remedy:
                _, findings = self.hear(name)
                for finding in sorted(set(findings) - {""}):
                    cause = f"{finding}, and its flag depends on that"
                    notes[doubt(cause, ground.remedy, appealed=True)] = findings == finding
        return notes
