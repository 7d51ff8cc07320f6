"""Risk sets: who is at risk at each event time. Every survival estimator here sums over them."""

import numpy as np
from scipy.linalg.lapack import dtbtrs

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, group_sums


class RiskSets:
    """The distinct event times of each stratum, called steps, and each patient's last step.

    Steps are ordered by stratum, then by time. A patient is at risk at every step of their own
    stratum up to and including their time. So a sum over a risk set is a running sum, from the
    stratum's last step backwards, of the patients who leave at each step.

    Parameters
    ----------
    time, event : arrays of shape (patients,)
    stratum : array of shape (patients,), optional
        Codes from 0. Without it everyone shares one stratum.
    entry : array of shape (patients,), optional
        A patient joins the risk sets after this time, or from the very start if it is zero.

    Attributes
    ----------
    time, stratum, events : arrays of shape (steps,)
    last_step : array of shape (patients,)
        `size` for a patient who left before their stratum's first event.
    """

    last_missed: IntArray | None = None  # the last step before each patient's entry

    def __init__(
        self,
        time: FloatArray,
        event: BoolArray,
        stratum: IntArray | None = None,
        entry: FloatArray | None = None,
    ) -> None:
        if stratum is None:
            stratum = np.zeros(len(time), dtype=np.intp)
        self.strata = int(stratum.max()) + 1
        self.event = event
        # A key is one whole number for a stratum and a time, and keys sort in the order of steps.
        self._grid = np.unique(time[event])
        key = self._key(time, stratum)
        self._keys, self.events = np.unique(key[event], return_counts=True)
        self.size = len(self._keys)
        self.stratum, rank = np.divmod(self._keys, len(self._grid) + 1)
        self.time = self._grid[rank - 1]
        self.last_step = self._find(key, stratum)
        if entry is not None:
            self.last_missed = self.step_at(np.where(entry > 0, entry, -np.inf), stratum)
        # The matrix of `cumulative` links each step to the next one in the same stratum.
        self._band = np.ones((2, self.size), order="F")
        self._band[0, 1:] = np.where(self.stratum[1:] == self.stratum[:-1], -1.0, 0.0)

    def _key(self, time: FloatArray, stratum: IntArray) -> IntArray:
        return stratum * (len(self._grid) + 1) + np.searchsorted(self._grid, time, side="right")

    def _find(self, key: IntArray, stratum: IntArray) -> IntArray:
        step = np.searchsorted(self._keys, key, side="right") - 1
        # The step that was found may be an earlier stratum's, or -1 before the very first.
        return np.where(np.append(self.stratum, -1)[step] == stratum, step, self.size)

    def step_at(self, time: FloatArray, stratum: IntArray) -> IntArray:
        """The stratum's last step at or before each time, or `size` if there is none."""
        return self._find(self._key(time, stratum), stratum)

    def leaving(self, weight: FloatArray, values: FloatArray | None = None) -> FloatArray:
        """At each step, the sum of `weight` (times rows of `values`) whose last step it is."""
        return self._by_step(self.last_step, weight, values)

    def _by_step(
        self, steps: IntArray, weight: FloatArray, values: FloatArray | None
    ) -> FloatArray:
        if values is None:
            return np.bincount(steps, weight, self.size + 1)[:-1].astype(float, copy=False)
        return group_sums(steps, weight, values, self.size + 1)[:-1]

    def at_risk(self, weight: FloatArray, values: FloatArray | None = None) -> FloatArray:
        """At each step, the sum of `weight` (times rows of `values`) over the risk set."""
        change = self.leaving(weight, values)
        if self.last_missed is not None:
            change -= self._by_step(self.last_missed, weight, values)
        return self.cumulative(change, backwards=True)

    def failing(self, weight: FloatArray) -> FloatArray:
        """At each step, the sum of `weight` over those who have the event then."""
        return self.leaving(weight * self.event)

    def cumulative(self, per_step: np.ndarray, backwards: bool = False) -> FloatArray:
        """Running sums that restart in each stratum.

        Solved as a bidiagonal system. One global `cumsum` less each stratum's offset would cancel
        away the digits of a small stratum that follows a large one.
        """
        if per_step.size == 0:
            return per_step.astype(float)
        sums, _ = dtbtrs(
            self._band, per_step.reshape(self.size, -1), trans="N" if backwards else "T", diag="U"
        )
        return sums.reshape(per_step.shape)

    def lookup(self, per_step: FloatArray, steps: IntArray | None = None) -> FloatArray:
        """Each patient's value at their last step (or at `steps`), and zero before the first."""
        padded = np.concatenate([per_step, np.zeros((1, *per_step.shape[1:]))])
        return padded.take(self.last_step if steps is None else steps, axis=0)

    def integral(self, per_step: FloatArray) -> FloatArray:
        """For each patient, the sum of `per_step` over the steps at which they are at risk."""
        running = self.cumulative(per_step)
        if self.last_missed is None:
            return self.lookup(running)
        return self.lookup(running) - self.lookup(running, self.last_missed)

    def previous(self, per_step: FloatArray, first: float = 0.0) -> FloatArray:
        """The value at the stratum's step before, and `first` at its first step."""
        return np.where(np.diff(self.stratum, prepend=-1) == 0, np.roll(per_step, 1), first)

    def hazard(self, risk: FloatArray | None = None) -> FloatArray:
        """Breslow's baseline hazard at each step; without `risk`, the Nelson-Aalen one."""
        return self.events / self.at_risk(np.ones(len(self.event)) if risk is None else risk)

    def weighted_hazard(self, weight: FloatArray) -> FloatArray:
        """The weighted Nelson-Aalen hazard at each step."""
        return self.failing(weight) / self.at_risk(weight)

    def incidence(self, kind: BoolArray) -> FloatArray:
        """The Aalen-Johansen incidence of one `kind` among the events, just after each step.

        References
        ----------
        Aalen OO, Johansen S (1978). An empirical transition matrix for non-homogeneous Markov
        chains based on censored observations. Scandinavian Journal of Statistics 5, 141-150.
        """
        hazard = self.failing(kind.astype(float)) / self.at_risk(np.ones(len(kind)))
        return self.cumulative(self.previous(self.kaplan_meier(), first=1.0) * hazard)

    def kaplan_meier(self) -> FloatArray:
        """Each stratum's survival just after each of its steps.

        References
        ----------
        Kaplan EL, Meier P (1958). Nonparametric estimation from incomplete observations. Journal
        of the American Statistical Association 53, 457-481.
        """
        return self.product_limit(self.hazard())

    def product_limit(self, hazard: FloatArray) -> FloatArray:
        """Running products of 1 - `hazard`, which restart in each stratum."""
        # The product is a sum of logs. A certain failure has no log, and leaves zero from then on.
        certain = hazard >= 1 - 1e-12
        survival = np.exp(self.cumulative(np.log1p(-np.where(certain, 0, hazard))))
        return np.where(self.cumulative(certain.astype(float)) > 0, 0, survival)

    def total(self, per_step: FloatArray) -> FloatArray:
        """The sum over each stratum's steps, of shape (strata,)."""
        return np.bincount(self.stratum, per_step, self.strata).astype(float, copy=False)


def step_value(times: FloatArray, values: FloatArray, at: FloatArray) -> FloatArray:
    """A right-continuous step function that starts from zero, evaluated `at`."""
    return np.append(0.0, values)[np.searchsorted(times, at, side="right")]
