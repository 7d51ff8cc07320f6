"""False flags in hard registries: twelve named ones, and others drawn at random."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from analysis_lib.app.validation.calibration import COHORT_METRICS as FOUR
from analysis_lib.app.validation.tallies import by_condition, marks, summary
from analysis_lib.arrays import BoolArray, FloatArray, IntArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError
from analysis_lib.metrics.metric import metric_named
from analysis_lib.patients.imputation import Imputation
from analysis_lib.replication import Runner
from analysis_lib.synthetic.draws import center_sizes
from analysis_lib.synthetic.registry import CUT as CUT
from analysis_lib.synthetic.registry import Registry, dated_cohort, failure_times

SHAPE = 0.7  # of the Weibull baseline: the hazard is highest early
QUICKER = {"pseudo_observations": {"bootstrap": 200}, "cusum": {"replicates": 400}}
SHARES = ["better", "worse", "unnoted_better", "unnoted_worse", "noted", "not_evaluable"]
_MARKS = ["centers", *SHARES]


@dataclass(frozen=True)
class HardRegistry:
    """A recipe for a synthetic registry with difficult data, in which no center truly differs.

    `draw(rng)` returns a Cohort and named groups of its centers. The horizon is one year.
    `examples.CURVED` is the recipe whose true risk is curved, so that a linear model is wrong.

    Attributes
    ----------
    event_rate : the probability of an event by the horizon
    centers, size : the number of centers, and their mean number of patients
    within_sd, between_sd : the SDs of the risk score, which is the sum of `covariates` equal parts
    largest : the share of patients in one large center, if there is one
    steps : times are rounded up to this many steps a year, if any
    loss : the yearly rate of loss to follow-up
    risky_loss : a quarter of the centers lose this share a year, and the sick faster
    gaps : ten centers lack this share of the first covariate, completely at random
    early_gaps : ten centers lack it for this share of the deaths in the first quarter
    imputed : whether missing values are imputed, or only complete cases are used
    growth_sd : the SD of the yearly change in centers' volume, over four years up to the cut
    late : the last tenth of the centers opened half a year before the cut
    curve : the weight of the score's square in the true risk
    competing : the probability of a competing event, whose risk follows the first covariate
    """

    event_rate: float = 0.1
    centers: int = 60
    size: int = 300
    within_sd: float = 0.5
    between_sd: float = 0.0
    covariates: int = 1
    largest: float = 0.0
    steps: int = 0
    loss: float = 0.05
    risky_loss: float = 0.0
    gaps: float = 0.0
    early_gaps: float = 0.0
    imputed: bool = False
    growth_sd: float = 0.0
    late: bool = False
    curve: float = 0.0
    competing: float = 0.0

    def sizes(self, rng: np.random.Generator) -> IntArray:
        total = self.centers * self.size
        large = [round(self.largest * total)] if self.largest else []
        others = center_sizes(total - sum(large), self.centers - len(large), self.size // 3)
        return np.array([*large, *rng.permutation(others)])

    def watched(self, group: str) -> int:
        """How many centers one of `draw`'s groups has."""
        return int(self.draw(np.random.default_rng(0))[1][group].sum())

    def potential(self, center: IntArray, rng: np.random.Generator) -> FloatArray:
        """Each patient's potential follow-up: the years from the start to the data cut."""
        years = np.full(len(center), 5.0)
        if self.growth_sd:
            growth = rng.normal(0, self.growth_sd, self.centers)[center]
            # The starts have an exponential density over four years. Invert its distribution.
            years = -np.log1p(rng.random(len(center)) * np.expm1(-4 * growth)) / growth
        if self.late:
            years = np.where(center >= 0.9 * self.centers, rng.uniform(0, 0.5, len(center)), years)
        return np.ceil(years * 365.25) / 365.25

    def draw(self, rng: np.random.Generator) -> tuple[Cohort, dict[str, BoolArray]]:
        """A cohort, and the groups of its centers whose flags are of interest."""
        # Draw the patients, their risk scores and their times of failure.
        center = np.repeat(np.arange(self.centers), self.sizes(rng))
        means = rng.normal(0, self.between_sd, (self.centers, self.covariates))
        parts = rng.normal(means[center], self.within_sd) / np.sqrt(self.covariates)
        score = parts.sum(axis=1)
        hazard = Registry(self.event_rate).hazard(score + self.curve * score**2)
        failure = failure_times(hazard, rng, SHAPE)

        # Follow each to the first of a failure, a loss, the data cut and a competing event.
        rate = np.full(len(center), self.loss)
        if self.risky_loss:
            faster = -np.log1p(-self.risky_loss) * np.exp(0.7 * score / score.std())
            rate = np.where(center % 4 == 1, faster, rate)
        potential = self.potential(center, rng)
        loss = failure_times(np.maximum(rate, 1e-9), rng, 1)
        competing = np.full(len(center), np.inf)
        if self.competing:
            competing = failure_times(Registry(self.competing).hazard(parts[:, 0] / 2), rng, 1)
        time = np.min([failure, loss, potential, competing], axis=0)
        failed = failure == time
        event = failed + 2 * (competing == time)

        # Spoil the record: leave gaps in the first covariate, and round the times.
        probability = self.gaps + self.early_gaps * (failed & (time <= 0.25))
        parts[(center < 10) & (rng.random(len(center)) < probability), 0] = np.nan
        if self.steps:
            time = np.ceil(time * self.steps) / self.steps
        cohort = dated_cohort(
            center,
            parts,
            time,
            event,
            potential,
            imputation=Imputation(neutral=True) if self.imputed else None,
            competing_values=[2] if self.competing else [],
        )

        number = np.arange(self.centers)
        rank = np.argsort(np.argsort(means.sum(axis=1)))
        groups = {
            "all": number >= 0,
            "sickest fifth": (rank >= 0.8 * self.centers) & (self.between_sd > 0),
            "healthiest fifth": (rank < 0.2 * self.centers) & (self.between_sd > 0),
            "the large one": (number == 0) & (self.largest > 0),
            "those that lose": (number % 4 == 1) & (self.risky_loss > 0),
            "those with gaps": (number < 10) & (self.gaps + self.early_gaps > 0),
            "the late ones": (number >= 0.9 * self.centers) & self.late,
        }
        return cohort, {name: chosen for name, chosen in groups.items() if chosen.any()}


UNEQUAL = HardRegistry(within_sd=1, between_sd=0.5)
LOSING = HardRegistry(0.25, within_sd=1, risky_loss=0.3)
VERY_UNEQUAL = HardRegistry(0.3, within_sd=1, between_sd=1)
GAPS = HardRegistry(0.3, within_sd=1, gaps=0.3, imputed=True)
FIVE = (*FOUR, "follow_up_funnel")
PSEUDO = (*FOUR, "pseudo_observations")
# Number, description, registry, whose flags, metrics.
NAMED = [
    ("0", "Friendly", HardRegistry(between_sd=0.2), "all", FIVE),
    ("1", "Unequal case mix", UNEQUAL, "sickest fifth", FOUR),
    ("2", "One center with 40%", HardRegistry(0.1, 23, 348, largest=0.4), "the large one", FOUR),
    ("3", "Loss that depends on risk", LOSING, "those that lose", FOUR[:3]),
    ("4a", "Whole months", HardRegistry(0.3, within_sd=0.7, steps=12), "all", FIVE),
    ("4b", "Whole years", HardRegistry(0.3, within_sd=0.7, steps=5), "all", FIVE),
    ("5", "Gaps, imputed neutrally", GAPS, "those with gaps", FOUR),
    ("6a", "Centers that grow", HardRegistry(loss=0, growth_sd=0.15), "all", FIVE),
    ("6b", "The same, with some loss", HardRegistry(loss=0.1, growth_sd=0.15), "all", FIVE[4:]),
    ("7a", "Very unequal case mix", VERY_UNEQUAL, "sickest fifth", FOUR),
    ("7b", "Very unequal case mix", VERY_UNEQUAL, "healthiest fifth", FOUR),
    ("8", "Loss that depends on risk", LOSING, "those that lose", PSEUDO[3:]),
    ("9", "Whole years, half die", replace(UNEQUAL, event_rate=0.5, steps=5), "all", FOUR),
    ("10", "Early deaths have gaps", HardRegistry(0.2, early_gaps=0.5), "those with gaps", FOUR),
    ("11", "30 coefficients, 150 events", HardRegistry(0.1, 20, 75, 1, 0.5, 30), "all", FOUR),
    ("12", "Centers that opened late", HardRegistry(0.2, late=True), "the late ones", PSEUDO),
]


def one_registry(
    registry: HardRegistry, metrics: Sequence[str], groups: Sequence[str], rng: np.random.Generator
) -> FloatArray:
    """Counts of shape (metrics, groups, centers and then each of `SHARES`)."""
    cohort, members = registry.draw(rng)
    counts = []
    for metric in metrics:
        table = metric_named(metric).function(cohort, **QUICKER.get(metric, {}))
        # A center that has lost all its patients still counts.
        table = table.reindex(map(str, range(registry.centers)))
        found = marks(table, _MARKS)
        counts.append([found[members[group]].sum(axis=0) for group in groups])
    return np.array(counts)


def measure(
    registry: HardRegistry,
    metrics: Sequence[str],
    groups: Sequence[str],
    replicates: int,
    seed: int,
    runner: Runner,
) -> pd.DataFrame:
    """Each metric's `SHARES` of the centers in each group, with Monte Carlo errors."""
    results = runner.run(partial(one_registry, registry, metrics, groups), replicates, seed)
    table = summary(results, _MARKS)
    table["error"] = table.filter(regex="(better|worse)_error").max(axis=1)
    table.index = pd.MultiIndex.from_product([metrics, groups], names=["metric", "centers"])
    return table[[*SHARES, "error", "replicates", "failed"]].reset_index()


def named_registries(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """False flags in each named registry, from about 6,000 verdicts or 1,200 replicates."""
    parts = {}
    for seed, (number, name, registry, group, metrics) in enumerate(NAMED[1:3] if quick else NAMED):
        replicates = 2 if quick else min(6000 // registry.watched(group), 1200)
        parts[number, name] = measure(registry, metrics, [group], replicates, 1100 + seed, runner)
    return by_condition(parts, "number", "registry")


def random_registry(rng: np.random.Generator) -> HardRegistry:
    """A registry with random settings. Each difficulty is present about a third of the time."""

    def sometimes(value: float) -> float:
        return round(float(value), 2) if rng.random() < 1 / 3 else 0.0

    within = round(rng.uniform(0.4, 1.1), 2)
    return HardRegistry(
        event_rate=float(rng.choice([0.05, 0.1, 0.2, 0.3, 0.5])),
        centers=int(rng.choice([20, 40, 60])),
        size=int(rng.choice([75, 150, 300])),
        within_sd=within,
        between_sd=round(within * rng.uniform(0.05, 1), 2),
        covariates=int(rng.choice([1, 1, 5, 20])),
        largest=sometimes(rng.uniform(0.2, 0.4)),
        steps=int(sometimes(rng.choice([5, 12]))),
        risky_loss=sometimes(rng.uniform(0.1, 0.4)),
        gaps=sometimes(rng.uniform(0.05, 0.4)),
        early_gaps=sometimes(rng.uniform(0.1, 0.5)),
        imputed=bool(rng.random() < 0.5),
        growth_sd=sometimes(0.15),
        late=bool(sometimes(1)),
    )


def random_registries(runner: Runner, quick: bool = False) -> pd.DataFrame:
    """A search of random registries for the highest share of false flags that have no note.

    The maximum of many noisy shares is biased upwards, so the worst few are measured again with new
    seeds.
    """
    rng = np.random.default_rng(14)
    rows: list[dict] = []
    registries = [random_registry(rng) for _ in range(2 if quick else 80)]

    def worst(number: int, replicates: int, seed: int) -> dict:
        registry = registries[number]
        groups = list(registry.draw(np.random.default_rng(0))[1])
        table = measure(registry, FOUR, groups, replicates, seed, runner)
        table["unnoted"] = table[["unnoted_better", "unnoted_worse"]].max(axis=1)
        found = table.loc[(table["unnoted"] - 2 * table["error"]).idxmax()]
        settings = {f"has_{name}": value for name, value in asdict(registry).items()}
        del settings["has_curve"], settings["has_competing"]  # these are never drawn
        return {"registry": number, **found, **settings}

    for number in range(len(registries)):
        try:
            rows.append({"stage": "search"} | worst(number, 2 if quick else 30, 1300 + number))
        except InputError:  # too few events for so many coefficients, which the product says
            continue
    ranked = sorted(rows, key=lambda row: 2 * row["error"] - row["unnoted"])
    for row in [] if quick else ranked[:5]:
        rows.append({"stage": "again"} | worst(row["registry"], 200, 1500 + row["registry"]))
    return pd.DataFrame(rows)
