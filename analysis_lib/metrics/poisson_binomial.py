"""The Poisson-binomial distribution of each center's count: a sum of unequal Bernoulli trials."""

from functools import cached_property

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
    """

    def __init__(self, chance: FloatArray, center: IntArray) -> None:
        sizes = np.bincount(center)
        blocks = -(-sizes // BLOCK)
        order = np.argsort(center, kind="stable")
        shift = (np.cumsum(blocks) - blocks) * BLOCK - (np.cumsum(sizes) - sizes)
        padded = np.zeros(blocks.sum() * BLOCK)
        padded[np.arange(len(center)) + shift[center[order]]] = chance[order]
        partial = np.zeros((BLOCK + 1, blocks.sum()))
        partial[0] = 1
        for columns in chunks(partial.shape[1]):
            for k, p in enumerate(padded.reshape(-1, BLOCK)[columns].T.copy(), 1):
                one_more = partial[:k, columns] * p
                partial[:k, columns] *= 1 - p
                partial[1 : k + 1, columns] += one_more
        lows, self._masses = zip(
            *map(_convolve, np.split(partial.T, np.cumsum(blocks)[:-1])), strict=True
        )
        lengths = np.array([len(mass) for mass in self._masses])
        self.start = np.cumsum(lengths) - lengths
        self.owner = np.repeat(np.arange(len(sizes)), lengths)
        self.count = np.arange(lengths.sum()) + (np.array(lows) - self.start)[self.owner]
        self.mass = np.concatenate(self._masses)
        self._log_mass = np.log(self.mass)

    def per_center(self, values: FloatArray) -> FloatArray:
        """The sum over each center's possible counts."""
        return np.add.reduceat(values, self.start)

    def above(self, observed: IntArray) -> FloatArray:
        """1 for each count above its center's `observed`, a half for that one, and 0 below."""
        return (np.sign(self.count - observed[self.owner]) + 1) / 2

    def mid_tails(self, observed: IntArray, mass: FloatArray | None = None) -> Interval:
        """The chance of fewer and of more than `observed`, each with half the chance of as many."""
        mass = self.mass if mass is None else mass
        above = self.above(observed)
        return self.per_center(mass * (1 - above)), self.per_center(mass * above)

    def limits(self, alpha: FloatArray) -> Interval:
        """The counts, interpolated between whole ones, beyond which the mid-p is under `alpha`."""

        first = self.count[self.start]
        last = self.count[np.append(self.start[1:], 0) - 1]
        lower, upper = (
            np.array([np.interp(a / 2, *tail) for a, tail in zip(alpha, side, strict=True)])
            for side in self._tails
        )
        return first + lower, last - upper

    @cached_property
    def _tails(self) -> list[list[tuple[FloatArray, IntArray]]]:
        """From each end, every center's mid-p at each number of counts from that end."""

        def inward(mass: FloatArray) -> tuple[FloatArray, IntArray]:
            mid_p = np.concatenate([[0], mass.cumsum() - mass / 2, [1]])
            return mid_p, np.arange(-1, len(mass) + 1)

        return [[inward(mass[::step]) for mass in self._masses] for step in (1, -1)]

    def tilted(self, log_odds_ratio: FloatArray) -> FloatArray:
        """The probabilities if every patient's odds were multiplied alike."""
        log_mass = self._log_mass + log_odds_ratio[self.owner] * self.count
        mass = np.exp(
            np.maximum(log_mass - np.maximum.reduceat(log_mass, self.start)[self.owner], -700)
        )
        return mass / self.per_center(mass)[self.owner]


def _convolve(blocks: FloatArray) -> tuple[int, FloatArray]:
    """The lowest count that is not negligible, and the probabilities from there on."""
    if len(blocks) <= 8:
        low = 0
        mass = blocks[0]
        for block in blocks[1:]:
            mass = np.convolve(mass, block)
    else:
        (one, first), (other, second) = map(_convolve, np.array_split(blocks, 2))
        low = one + other
        mass = np.convolve(first, second)
    kept = np.flatnonzero(mass > NEGLIGIBLE)
    return low + kept[0], mass[kept[0] : kept[-1] + 1]


def _around(observed: IntArray, chance: FloatArray, center: IntArray) -> PoissonBinomial:
    """The distribution, exponentially tilted so that each center's count is near its mean."""
    sizes = np.bincount(center)
    log_odds = special.logit(chance)
    wanted = special.logit(np.clip(observed, 0.25, sizes - 0.25) / sizes)
    for _ in range(6):
        share = np.bincount(center, special.expit(log_odds)) / sizes
        step = wanted - special.logit(np.clip(share, 1e-12, 1 - 1e-12))
        log_odds += step[center]
        if np.abs(step).max() < 0.2:
            break
    return PoissonBinomial(special.expit(log_odds), center)


def exact_test(
    null: PoissonBinomial, chance: FloatArray, center: IntArray, observed: IntArray
) -> CenterTest:
    """The mid-p test, with an interval for the mean count under a common odds ratio."""
    fewer, more = null.mid_tails(observed)

    def interval(alpha: FloatArray) -> Interval:
        near = _around(observed, chance, center)  # under the null it may be too unlikely to store
        above = near.above(observed)

        def limit(tail: FloatArray, direction: float) -> FloatArray:
            def rejected(tilt: FloatArray) -> BoolArray:
                return near.per_center(near.tilted(tilt) * tail) < alpha / 2

            away = np.full(len(observed), 60 * direction)
            inside, outside = bisect(rejected, -away, away, 32)
            return near.per_center(near.tilted((inside + outside) / 2) * near.count)

        return limit(above, -1.0) * (observed > 0), limit(1 - above, 1.0)

    return CenterTest(np.minimum(2 * np.minimum(fewer, more), 1.0), more < fewer, interval)
