"""Table 1 and Figures 3-4 of Putter et al. (2022). docs/validation.md says what is assumed.

References
----------
Putter, H., Eikema, D.-J., de Wreede, L. C., et al. (2022). Benchmarking survival outcomes: a funnel
plot for survival data. Statistical Methods in Medical Research. doi:10.1177/09622802221084130
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from analysis_lib.app.validation.tallies import by_condition, summary
from analysis_lib.arrays import FloatArray
from analysis_lib.metrics.flags import AS_EXPECTED, BETTER, WORSE, critical_value
from analysis_lib.metrics.funnel import funnel
from analysis_lib.metrics.pseudo import pseudo_observations
from analysis_lib.replication import Replicates, Runner
from analysis_lib.synthetic.registry import failure_times, observe

HORIZON = 12
SHAPE = 0.94
RATE = 0.032
LOG_CENSORING = np.array([0.4, -4.8])  # mean log shape and log rate; the second is assumed
CENSORING_SD = np.array([0.24, 1.72])
CENSORING_CORRELATION = -0.87  # the last is assumed
CLASSES = {"under": WORSE, "target": AS_EXPECTED, "over": BETTER}
PER_CENTER = ["censoring_rate", "censored", "n", "funnel_z", "pseudo_z"]
PER_CENTER += [f"{method}_{name}" for method in ("funnel", "pseudo") for name in CLASSES]
_ALPHA = 0.05  # the level of the funnel's flags here, which the pseudo-observations must match


@dataclass(frozen=True)
class Scenario:
    centers: int = 300
    mean_size: float = 200
    same_follow_up: bool = False
    frailty_variance: float = 0.0
    crossing: bool = False
    replicates: int = 50
    bootstrap: int = 1000

    def __call__(self, rng: np.random.Generator) -> FloatArray:
        """One replicate: a row of `PER_CENTER` for each center. A high z is worse."""
        # The sizes are negative binomial, with an SD of three quarters of their mean.
        success = self.mean_size / (0.75 * self.mean_size) ** 2
        sizes = rng.negative_binomial(
            self.mean_size * success / (1 - success), success, self.centers
        )
        sizes = sizes[sizes > 0]
        center = np.repeat(np.arange(len(sizes)), sizes)
        count = len(sizes)

        # Each center has its own Weibull censoring, whose log shape and log rate are correlated.
        first, second = rng.normal(0, 0 if self.same_follow_up else 1, (2, count))
        second = CENSORING_CORRELATION * first + np.sqrt(1 - CENSORING_CORRELATION**2) * second
        loss_shape, loss_rate = np.exp(
            LOG_CENSORING + CENSORING_SD * np.column_stack([first, second])
        ).T
        loss = failure_times(loss_rate[center], rng, loss_shape[center])

        x = rng.normal(rng.normal(0, np.sqrt(0.056), count)[center], np.sqrt(0.224))
        frailty = rng.normal(0, np.sqrt(self.frailty_variance), count)[center]
        # Crossing hazards leave every center the same survival at the horizon.
        shape = SHAPE - frailty / np.log(HORIZON) if self.crossing else SHAPE
        failure = failure_times(RATE * np.exp(x + frailty), rng, shape)
        cohort = observe(center, failure, loss, HORIZON, x=x)

        ours = funnel(cohort, rule="published")
        inner = Runner(workers=1, progress=False)
        theirs = pseudo_observations(cohort, self.bootstrap, int(rng.integers(2**32)), runner=inner)
        # The paper judges every center, also one in which nobody reaches the horizon.
        z = theirs["z"]
        limit = critical_value(_ALPHA)
        theirs["flag"] = np.select([z > limit, z < -limit], [BETTER, WORSE], AS_EXPECTED)
        flags = [table["flag"] == flag for table in (ours, theirs) for flag in CLASSES.values()]
        return np.column_stack(
            [loss_rate, cohort.per_center(loss < failure), sizes, ours["z"], -z, *flags]
        )


SCENARIOS = {
    "Base": Scenario(),
    "Base same fup": Scenario(same_follow_up=True),
    "Fewer centers": Scenario(centers=30, replicates=500),
    "Fewer patients": Scenario(mean_size=20, replicates=500),
    "Non-PH": Scenario(frailty_variance=0.15, crossing=True),
    "Small frailty": Scenario(frailty_variance=0.15),
    "Large frailty": Scenario(frailty_variance=0.3),
}


def table(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """Table 1, with shares in place of percentages. Each `_error` is a Monte Carlo error."""
    # What to report, and its denominator. `z_sd` is the mean square of z until the last step.
    among = dict.fromkeys(["z_mean", "z_sd", *PER_CENTER[5:]], "centers") | {"censored": "n"}
    names = [*among, "centers", "n"]
    parts = {}
    for seed, (name, scenario) in enumerate(SCENARIOS.items()):
        task = replace(scenario, bootstrap=100) if quick else scenario
        results = runner.run(task, 2 if quick else scenario.replicates, seed, name)
        totals = []
        for values in results.values:
            frame = pd.DataFrame(values, columns=PER_CENTER).dropna()
            z = frame["funnel_z"]
            totals.append(frame.assign(z_mean=z, z_sd=z**2, centers=1)[names].sum())
        parts[name] = summary(Replicates(totals, results.failures), names, among)
    found = by_condition(parts, "scenario")
    found["z_sd"] = np.sqrt(found["z_sd"] - found["z_mean"] ** 2)
    found["z_sd_error"] /= 2 * found["z_sd"]  # by the delta method
    return found


def base_centers(runner: Runner, replicates: int = 10) -> pd.DataFrame:
    """Simulated centers from the base scenario of Putter et al. (2022), for their Figures 3 and 4.

    Parameters
    ----------
    runner : Runner
        Where the replicates run.
    replicates : int, default 10
        How many registries of 300 centers to simulate. No center truly differs.

    Returns
    -------
    DataFrame, a row per center of each replicate
        `censoring_rate`, the number `censored`, the size `n`, and the z-scores `funnel_z` and
        `pseudo_z`, of which a high one is worse. For each of the two methods, columns ending in
        `_under`, `_target` and `_over` are 1 for a center that is worse, as expected or better.
    """
    return pd.DataFrame(
        np.vstack(runner.run(Scenario(), replicates, label="Figures").values), columns=PER_CENTER
    )
