"""The Poisson-binomial distribution of each center's count: a sum of unequal Bernoulli trials."""

from functools import reduce

import numpy as np
from scipy import special

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, bisect, chunks
from analysis_lib.metrics.flags import CenterTest, Interval

# Patients are convolved in blocks of this size, all blocks at once. It affects only the speed.
BLOCK = 32
# Counts with less probability than this are dropped, before they underflow.
NEGLIGIBLE = 1e-250


class PoissonBinomial:
    """The exact distribution of every center's count of events.

    It is found by direct convolution, which keeps the digits of a far tail. An FFT would not.

    Attributes
    ----------
    count, mass, owner : flat arrays
        Every center's possible counts with their probabilities, one center after another.

    References
    ----------
    Biscarri W, Zhao SD, Brunner RJ (2018). A simple and fast method for computing the Poisson
    binomial distribution function. Computational Statistics and Data Analysis 122, 92-100.
    """

    def __init__(self, chance: FloatArray, center: IntArray) -> None:
        # Sort the patients by center, and fill up each center's last block with zeros.
        sizes = np.bincount(center)
        padding = -sizes % BLOCK
        by_center = chance[np.argsort(center, kind="stable")]
        padded = np.insert(by_center, np.repeat(np.cumsum(sizes), padding), 0)
        # Find the distribution in each block, and then join each center's blocks.
        blocks = _in_blocks(padded.reshape(-1, BLOCK))
        ends = np.cumsum(sizes + padding) // BLOCK
        self._centers = [_convolve(own) for own in np.split(blocks, ends[:-1])]
        lengths = [len(mass) for _, mass in self._centers]
        self.start = np.cumsum(lengths) - lengths
        self.owner = np.repeat(np.arange(len(sizes)), lengths)
        self.count = np.concatenate([low + np.arange(len(mass)) for low, mass in self._centers])
        self.mass = np.concatenate([mass for _, mass in self._centers])
        self._log_mass = np.log(self.mass)

    def per_center(self, values: FloatArray) -> FloatArray:
        """The sum over each center's possible counts."""
        return np.add.reduceat(values, self.start)

    def above(self, observed: IntArray) -> FloatArray:
        """1 for each count above its center's `observed`, a half for that one, and 0 below."""
        return (np.sign(self.count - observed[self.owner]) + 1) / 2

    def mid_tails(self, observed: IntArray, mass: FloatArray | None = None) -> Interval:
        """The probability of fewer and of more than `observed`, each with half that of as many."""
        mass = self.mass if mass is None else mass
        above = self.above(observed)
        return self.per_center(mass * (1 - above)), self.per_center(mass * above)

    def limits(self, alpha: FloatArray) -> Interval:
        """The counts, interpolated between whole ones, beyond which the mid-p is under `alpha`."""
        lower = []
        upper = []
        for (low, mass), level in zip(self._centers, alpha / 2, strict=True):
            # One impossible count at each end lets the mid-p run from 0 to 1.
            counts = np.arange(low - 1.0, low + len(mass) + 1)
            padded = np.pad(mass, 1)
            lower.append(_mid_p_quantile(level, counts, padded))
            upper.append(_mid_p_quantile(level, counts[::-1], padded[::-1]))
        return np.array(lower), np.array(upper)

    def tilted(self, log_odds_ratio: FloatArray) -> FloatArray:
        """The probabilities if every patient's odds were multiplied alike."""
        log_mass = self._log_mass + log_odds_ratio[self.owner] * self.count
        # Scale each center's largest to 1, and stop short of underflow, which is slow.
        log_mass -= np.maximum.reduceat(log_mass, self.start)[self.owner]
        mass = np.exp(np.maximum(log_mass, -700))
        return mass / self.per_center(mass)[self.owner]


def _in_blocks(probability: FloatArray) -> FloatArray:
    """For each row of patients' probabilities, the probability of each count from 0 to BLOCK."""
    mass = np.zeros((BLOCK + 1, len(probability)))
    mass[0] = 1
    for blocks in chunks(len(probability)):
        # Add one patient to every block, who raises its count by one with the probability p.
        for k, p in enumerate(probability[blocks].T.copy(), 1):
            one_more = mass[:k, blocks] * p
            mass[:k, blocks] *= 1 - p
            mass[1 : k + 1, blocks] += one_more
    return mass.T


def _convolve(blocks: FloatArray) -> tuple[int, FloatArray]:
    """The blocks' lowest total that is not negligible, and the probabilities from there on."""
    low = 0
    parts = list(blocks)
    if len(blocks) > 8:
        # Join each half first, so that its negligible counts are dropped early.
        halves = [_convolve(half) for half in np.array_split(blocks, 2)]
        low = sum(low for low, _ in halves)
        parts = [mass for _, mass in halves]
    mass = reduce(np.convolve, parts)
    kept = np.flatnonzero(mass > NEGLIGIBLE)
    return low + kept[0], mass[kept[0] : kept[-1] + 1]


def _mid_p_quantile(level: float, counts: FloatArray, mass: FloatArray) -> float:
    """The count at which the mid-p, added up from the first of the `counts`, reaches `level`."""
    return np.interp(level, mass.cumsum() - mass / 2, counts)


def _around(observed: IntArray, probability: FloatArray, center: IntArray) -> PoissonBinomial:
    """The distribution, exponentially tilted so that each center's count is near its mean.

    Near is enough, so a few rough steps do in place of solving for the tilt.
    """
    sizes = np.bincount(center)
    log_odds = special.logit(probability)
    target = special.logit(np.clip(observed, 0.25, sizes - 0.25) / sizes)
    for _ in range(6):
        share = np.bincount(center, special.expit(log_odds)) / sizes
        step = target - special.logit(np.clip(share, 1e-12, 1 - 1e-12))
        log_odds += step[center]
        if np.abs(step).max() < 0.2:
            break
    return PoissonBinomial(special.expit(log_odds), center)


def exact_test(
    null: PoissonBinomial, chance: FloatArray, center: IntArray, observed: IntArray
) -> CenterTest:
    """The mid-p test, with an interval for the mean count under a common odds ratio.

    References
    ----------
    Lancaster HO (1961). Significance tests in discrete distributions. Journal of the American
    Statistical Association 56, 223-234.
    """
    fewer, more = null.mid_tails(observed)

    def interval(alpha: FloatArray) -> Interval:
        near = _around(observed, chance, center)  # under the null it may be too unlikely to store
        above = near.above(observed)

        def limit(tail: FloatArray, farthest: float) -> FloatArray:
            """The mean count under the log odds ratio that leaves alpha / 2 in the `tail`."""

            def rejected(tilt: FloatArray) -> BoolArray:
                return near.per_center(near.tilted(tilt) * tail) < alpha / 2

            end = np.full(len(observed), farthest)
            inside, outside = bisect(rejected, -end, end, 32)
            return near.per_center(near.tilted((inside + outside) / 2) * near.count)

        return limit(above, -60) * (observed > 0), limit(1 - above, 60)

    return CenterTest(np.minimum(2 * np.minimum(fewer, more), 1.0), more < fewer, interval)
