"""Missing covariates: imputed to fit a model, and imputed or given a penalty to judge a center.

The penalty is that of Putter et al. (2022, section 2.3): a gap takes the value of a typical
survivor. That lowers the expected events of a center whose gaps are like its other patients. It is
no guarantee, since blanking the patients who are healthier than that raises them.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, one_thread
from analysis_lib.errors import InputError, require_count
from analysis_lib.models.risk_sets import RiskSets
from analysis_lib.patients.variables import is_category

# The cycles of the chained equations before the first completed data set, and between the later
# ones. Both favour speed.
BURN_IN = 5
SPACING = 2
# Predictive mean matching draws from this many donors on each side of a predicted value. Fewer
# would repeat donors, and more would match worse.
NEIGHBOURS = 5


def favourable(table: pd.DataFrame, survived: BoolArray) -> pd.DataFrame:
    """Fill each gap with the median, or commonest level, of those who reached the horizon.

    References
    ----------
    Putter H, et al. (2022). Benchmarking survival outcomes: a funnel plot for survival data.
    Statistical Methods in Medical Research, doi:10.1177/09622802221084130.
    """
    fills = {}
    for name in table.columns[table.isna().any()]:
        known = table[name][survived].dropna()
        if known.empty:
            raise InputError(f"Column {name!r} has no value among the survivors to impute from.")
        fills[name] = known.mode().iloc[0] if is_category(known) else known.median()
    return table.fillna(fills) if fills else table


@dataclass(frozen=True)
class Imputation:
    """The settings for multiple imputation of missing covariates, by chained equations.

    Give one to `Cohort.from_frame`. The risk models are fitted to each completed data set and
    pooled by Rubin's rules.

    Attributes
    ----------
    count : int, default 5
        The number of completed data sets, which is at least 2.
    seed : int, default 0
        The seed of the random draws.
    neutral : bool, default False
        If True, centers are judged on the completed data sets and the results are averaged. If
        False, they are judged with a typical survivor's value in each gap, which is a penalty.
    """

    count: int = 5
    seed: int = 0
    neutral: bool = False

    def __post_init__(self) -> None:
        require_count("The number of imputations", self.count, 2)
        require_count("The imputation's seed", self.seed, 0)

    @one_thread
    def complete(
        self,
        table: pd.DataFrame,
        time: FloatArray,
        event: BoolArray,
        center: IntArray | None = None,
        entry: FloatArray | None = None,
        competing: BoolArray | None = None,
    ) -> list[pd.DataFrame]:
        """Completed copies of `table`, by chained equations.

        Each covariate is predicted from the others, the event, the Nelson-Aalen hazard and the
        center. A number is then imputed by predictive mean matching, and a level is drawn with its
        predicted probability.

        References
        ----------
        van Buuren S, Groothuis-Oudshoorn K (2011). mice: multivariate imputation by chained
        equations in R. Journal of Statistical Software 45(3).

        White IR, Royston P (2009). Imputing missing covariate values for the Cox model. Statistics
        in Medicine 28, 1982-1998.
        """
        rng = np.random.default_rng(self.seed)
        if center is None:
            center = np.zeros(len(table), dtype=np.intp)

        # The outcome enters as each kind of event's indicator and cumulative hazard.
        outcome = np.ones((len(table), 1))
        for happened in (event, competing):
            if happened is not None:
                sets = RiskSets(time, happened, entry=entry)
                outcome = np.column_stack([outcome, happened, sets.integral(sets.hazard())])

        # Start each gap with the value of a random donor.
        terms = {name: _terms(column) for name, column in table.items()}
        gaps = {name: table[name].isna().to_numpy() for name in table if table[name].hasnans}
        donors = {}
        for name, gap in gaps.items():
            if gap.all():
                raise InputError(f"Column {name!r} has no value to impute from.")
            terms[name][gap] = terms[name][rng.choice(np.flatnonzero(~gap), gap.sum())]

        # Impute each column in turn from the others, and keep a copy after some cycles.
        completed = []
        for cycles in [BURN_IN] + [SPACING] * (self.count - 1):
            for _ in range(cycles if len(gaps) > 1 else 1):  # one column needs no chain
                for name, gap in gaps.items():
                    others = [terms[other] for other in table if other != name]
                    donors[name] = _donors(np.hstack([outcome, *others]), table[name], center, rng)
                    terms[name][gap] = terms[name][donors[name]]
            filled = table.copy()
            for name, gap in gaps.items():
                filled.loc[gap, name] = table[name].array[donors[name]]
            completed.append(filled)
        return completed


def _terms(column: pd.Series) -> FloatArray:
    """A covariate as predictors of the others."""
    if is_category(column):
        return np.eye(len(column.cat.categories))[column.cat.codes, 1:]
    values = column.to_numpy()
    known = values[~np.isnan(values)]
    scale = np.ptp(known) if len(known) else 0
    return (values[:, None] - known.mean()) / scale if scale else np.zeros((len(values), 1))


def _donors(
    design: FloatArray, column: pd.Series, center: IntArray, rng: np.random.Generator
) -> IntArray:
    """For each missing value, the row of a donor. A bootstrap makes the imputations differ."""
    gap = column.isna().to_numpy()
    known = np.flatnonzero(~gap)
    sample = rng.choice(known, len(known))  # also in random order, which breaks ties
    # A number is predicted as it is, and a category as an indicator for each level that is seen.
    if is_category(column):
        codes = column.array.codes
        levels, first_seen = np.unique(codes[known], return_index=True)
        target = (codes[:, None] == levels).astype(float)
    else:
        target = _terms(column)

    # Fit by least squares to the bootstrap sample, and add a random intercept for each center.
    seen = design[sample]
    predicted = design @ np.linalg.lstsq(seen.T @ seen, seen.T @ target[sample], rcond=1e-10)[0]
    for k, residual in enumerate((target - predicted)[known].T):
        predicted[:, k] += _center_effects(residual, center[known], center.max() + 1, rng)[center]
    if not is_category(column):
        return _matches(predicted[:, 0].round(10), sample, gap, rng)

    # Draw a level with its predicted probability. Any row that has it can be the donor.
    cumulative = np.cumsum(predicted[gap].clip(1e-9), axis=1)
    drawn = rng.random((len(cumulative), 1)) * cumulative[:, -1:]
    return known[first_seen[(cumulative < drawn).sum(axis=1)]]


def _matches(
    predicted: FloatArray, donors: IntArray, gap: BoolArray, rng: np.random.Generator
) -> IntArray:
    """One of the donors nearest to each gap's prediction, or any of those that are tied with it."""
    donors = donors[np.argsort(predicted[donors], kind="stable")]
    first = np.searchsorted(predicted[donors], predicted[gap], "left")
    last = np.searchsorted(predicted[donors], predicted[gap], "right")
    # The more donors are tied with it, the fewer neighbours are added.
    reach = np.maximum(NEIGHBOURS - (last - first) // 2, 0)
    return donors[rng.integers(np.maximum(first - reach, 0), np.minimum(last + reach, len(donors)))]


def _center_effects(
    residual: FloatArray, center: IntArray, centers: int, rng: np.random.Generator
) -> FloatArray:
    """A posterior draw of each center's random intercept in the imputation model's residuals.

    Without it, the gaps of a center with sick patients would be filled with average ones.
    """
    # Estimate the variances within and between centers, as in a one-way analysis of variance.
    sizes = np.bincount(center, minlength=centers)
    groups = int(np.count_nonzero(sizes))
    means = np.bincount(center, residual, centers) / np.maximum(sizes, 1)
    within = np.sum((residual - means[center]) ** 2) / max(len(center) - groups, 1)
    between = (sizes @ means**2 - (groups - 1) * within) / len(center)
    if not between > 0 or centers < 2:
        return np.zeros(centers)
    # Shrink each center's mean toward zero, by its reliability.
    reliability = sizes * between / (sizes * between + max(within, 1e-12))
    return rng.normal(reliability * means, np.sqrt((1 - reliability) * between))
