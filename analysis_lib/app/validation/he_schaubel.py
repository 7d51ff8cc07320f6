"""Tables I-IV of He and Schaubel (2014). docs/validation.md says which settings are assumed.

References
----------
He, K. and Schaubel, D. E. (2014). Methods for comparing center-specific survival outcomes using
direct standardization. Statistics in Medicine. doi:10.1002/sim.6089
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.app.validation.tallies import by_condition, summary
from analysis_lib.arrays import FloatArray
from analysis_lib.metrics.flags import critical_value
from analysis_lib.metrics.smr import smr
from analysis_lib.metrics.srr import srr
from analysis_lib.replication import Replicates, Runner
from analysis_lib.synthetic.registry import failure_times, observe

Ten = tuple[float, ...]


def _pairs(*values: float) -> Ten:
    return tuple(value for value in values for _ in range(2))


@dataclass(frozen=True)
class Setting:
    """Ten centers with Weibull hazards, uniform censoring and three covariates, seen at time 1.

    Pairs of values are for the odd and the even centers.
    """

    shape: Ten = tuple(0.75 + 0.05 * j for j in range(1, 11))
    rate: Ten = tuple(0.04 * j for j in range(1, 11))
    sizes: Ten = (100,) * 10
    censoring: tuple[tuple[float, float], ...] = ((0.5, 10), (0.5, 10))
    coef: Ten = (-0.5, 0.2, 0.02)
    different_patients: bool = False

    def covariates(self, even: np.ndarray, z1: np.ndarray, z2: np.ndarray) -> tuple:
        """P(Z1 = 1), P(Z2 = 1 | Z1), and the mean and SD of Z3 given both."""
        if self.different_patients:
            return 0.2 + 0.6 * even, 0.8 - 0.6 * even, 30 + 20 * even, 10
        return 0.5, special.expit(0.5 * z1), 50 + 0.2 * z1 - 0.5 * z2, 5

    def __call__(self, rng: np.random.Generator) -> FloatArray:
        """One replicate: the SMR, the SRR, and its full and fast standard errors, by center."""
        center = np.repeat(np.arange(10), np.array(self.sizes, dtype=int))
        even = center % 2
        zero = np.zeros(len(center))
        z1 = 1.0 * (rng.random(len(center)) < self.covariates(even, zero, zero)[0])
        z2 = 1.0 * (rng.random(len(center)) < self.covariates(even, z1, zero)[1])
        z3 = rng.normal(*self.covariates(even, z1, z2)[2:])
        risk = np.array(self.rate)[center] * np.exp(np.column_stack([z1, z2, z3]) @ self.coef)
        failure = failure_times(risk, rng, np.array(self.shape)[center])
        loss = rng.uniform(*np.array(self.censoring)[even].T)
        cohort = observe(center, failure, loss, 1, z1=z1, z2=z2, z3=z3)
        full = srr(cohort, "full", rule="published")
        fast = srr(cohort, "fast", rule="published")
        return np.array(
            [smr(cohort, rule="published")["estimate"], full["estimate"], full["se"], fast["se"]]
        )

    def truth(self) -> FloatArray:
        """The limits of the SMR and the SRR (Theorem 1), by numerical integration."""
        edges = np.linspace(0, 1, 1001) ** 2
        time = (edges[1:] + edges[:-1]) / 2
        nodes, weights = special.roots_hermitenorm(40)
        rate = np.array(self.rate)[:, None]
        shape = np.array(self.shape)[:, None]

        # Find each center's expected sum of risks among those at risk, at each time. Sum over the
        # two binary covariates, and integrate over the normal one by Gauss-Hermite quadrature.
        at_risk = np.zeros((10, len(time)))
        for j, z1, z2 in product(range(10), (0, 1), (0, 1)):
            p1, p2, mean, sd = self.covariates(*map(np.array, (j % 2, z1, z2)))
            share = (p1 if z1 else 1 - p1) * (p2 if z2 else 1 - p2) * weights / weights.sum()
            z3 = mean + sd * nodes
            risk = np.exp(self.coef[0] * z1 + self.coef[1] * z2 + self.coef[2] * z3)
            low, high = self.censoring[j % 2]
            followed = self.sizes[j] * np.clip((high - time) / (high - low), 0, 1)
            survival = np.exp(-np.outer(rate[j] * time ** shape[j], risk))
            at_risk[j] += followed * (survival @ (share * risk))

        # The SMR gives a center's patients the pooled hazard. The SRR gives everyone its hazard.
        hazard = rate * np.diff(edges**shape)
        events = at_risk * hazard
        everyone = at_risk.sum(axis=0)
        expected = at_risk @ (events.sum(axis=0) / everyone)
        return np.array([events.sum(axis=1) / expected, hazard @ everyone / events.sum()])


_HEAVY = ((0, 6), (0, 6))
_HEAVY_LATE = ((0.5, 4), (0.5, 4))
_TWINS = Setting(_pairs(0.8, 0.9, 1, 1.1, 1.25), _pairs(0.04, 0.12, 0.2, 0.3, 0.4))
SETTINGS = {
    ("I", "equal hazards"): Setting((1,) * 10, (0.2,) * 10),
    ("II", "100 each, 20%"): Setting(),
    ("II", "50 each, 20%"): Setting(sizes=(50,) * 10),
    ("II", "100 each, 40%"): Setting(censoring=_HEAVY),
    ("II", "50 each, 40%"): Setting(sizes=(50,) * 10, censoring=_HEAVY),
    ("II", "125 to 25, 20%"): Setting(sizes=_pairs(125, 100, 75, 50, 25)),
    ("II", "125 to 15, 40%"): Setting(sizes=_pairs(125, 100, 50, 25, 15), censoring=_HEAVY_LATE),
    ("III", "different censoring"): replace(_TWINS, censoring=((0, 1.25), (0.5, 10))),
    ("IV", "different patients"): replace(_TWINS, coef=(2, -0.8, 0.036), different_patients=True),
}


def tables(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """A row per table, setting, measure and center. Each `_error` is a Monte Carlo error."""
    parts = {}
    for seed, ((number, name), setting) in enumerate(SETTINGS.items()):
        results = runner.run(setting, 10 if quick else 1000, seed, f"Table {number}, {name}")
        draws = results.stacked()
        truth = setting.truth()
        for k, measure in enumerate(("SMR", "SRR")):
            errors = draws[:, k] - truth[k]
            # `esd`, the empirical SD, is a variance until the last step.
            statistics = {"bias": errors, "esd": (errors - errors.mean(axis=0)) ** 2}
            if measure == "SRR":
                # Add the average standard error and the coverage probability.
                for suffix, se in {"": draws[:, 2], "_fast": draws[:, 3]}.items():
                    statistics[f"ase{suffix}"] = se
                    statistics[f"cp{suffix}"] = np.abs(errors) <= critical_value(0.05) * se
            values = list(np.dstack(list(statistics.values())))
            table = pd.DataFrame({"center": range(1, 11), "true": truth[k]})
            means = summary(Replicates(values, results.failures), list(statistics))
            parts[number, name, measure] = table.join(means)
    found = by_condition(parts, "table", "setting", "measure")
    found["esd"] = np.sqrt(found["esd"])
    found["esd_error"] /= 2 * found["esd"]  # by the delta method
    return found
