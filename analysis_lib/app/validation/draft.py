"""A simulated registry that a scenario can change, step by step, before it becomes a cohort."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from analysis_lib.app.validation.hard import SHAPE
from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.synthetic.registry import Registry, dated_cohort, failure_times


@dataclass
class Draft:
    """A registry in which no center differs, and the model is right. All times are in years.

    Without `sizes`, each of the `centers` has 500 to 900 patients. The horizon is a year.

    Attributes
    ----------
    center : each patient's center, numbered from 0
    x : the covariates as they are recorded. They are normal, with means that differ by center
    score : the true log hazard
    potential : the time from the start to the data cut
    loss, competing : the times of a loss to follow-up, and of a competing event
    failure : the time of the event. Unless a scenario sets it, it is drawn last, from `score`
    registered : the patients who are in the data
    watched : the centers whose flags are counted
    settings : further arguments for `Cohort.from_frame`
    """

    rng: np.random.Generator
    centers: int = 40
    sizes: Sequence[int] | None = None
    covariates: int = 2
    event_rate: float = 0.2

    def __post_init__(self) -> None:
        self.enrol()

    def enrol(self) -> None:
        """Start with new patients."""
        sizes = self.sizes or self.rng.integers(500, 901, self.centers)
        self.centers = len(sizes)
        self.center = np.repeat(np.arange(self.centers), sizes)
        self.patients = len(self.center)
        means = self.rng.normal(0, 0.5, (self.centers, self.covariates))
        self.x = self.rng.normal(means[self.center])
        self.score = self.x.sum(axis=1) * 0.7 / np.sqrt(self.covariates)
        self.potential = self.uniform(1, 4)
        self.loss = self.rng.exponential(20, self.patients)
        self.competing = np.full(self.patients, np.inf)
        self.failure: FloatArray | None = None
        self.registered = np.ones(self.patients, dtype=bool)
        self.watched = np.ones(self.centers, dtype=bool)
        self.settings: dict[str, Any] = {}

    def uniform(self, low: float = 0, high: float = 1) -> FloatArray:
        """A uniform draw for each patient."""
        return self.rng.uniform(low, high, self.patients)

    def by_center(self, low: float, high: float) -> FloatArray:
        """A uniform draw for each center, given to each of its patients."""
        return self.rng.uniform(low, high, self.centers)[self.center]

    def watch(self, count: int) -> BoolArray:
        """Count only the first `count` centers' flags, and return a mask of their patients."""
        self.watched = np.arange(self.centers) < count
        return self.center < count

    def draw_failures(self) -> FloatArray:
        return failure_times(Registry(self.event_rate).hazard(self.score), self.rng, SHAPE)

    def cohort(self) -> Cohort:
        failure = self.draw_failures() if self.failure is None else self.failure
        potential = np.ceil(self.potential * 365.25) / 365.25  # in whole days
        time = np.min([failure, self.loss, self.competing, potential], axis=0)
        event = (failure == time) + 2 * (self.competing == time)
        columns: list[Any] = [self.center, self.x, time, event, potential]
        columns = [each[self.registered] for each in columns]
        return dated_cohort(*columns, **self.settings)
