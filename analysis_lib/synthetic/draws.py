"""Random draws whose margins follow a printed table, whatever the seed."""

from collections.abc import Mapping

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from analysis_lib.arrays import BoolArray, FloatArray, IntArray


def ranks(latent: FloatArray) -> FloatArray:
    """Evenly spaced probabilities in the order of `latent`."""
    return (np.argsort(np.argsort(latent, kind="stable")) + 0.5) / len(latent)


def with_quantiles(
    latent: FloatArray, quantiles: Mapping[float, float], digits: int = 0
) -> FloatArray:
    """Values in the order of `latent` that pass through the given quantiles."""
    levels = np.array(list(quantiles))
    curve = PchipInterpolator(special.ndtri(levels), list(quantiles.values()))
    return curve(special.ndtri(np.clip(ranks(latent), levels[0], levels[-1]))).round(digits)


def with_shares(latent: FloatArray, shares: Mapping[str, float]) -> np.ndarray:
    """Levels in the order of `latent`, in proportion to `shares`."""
    cuts = np.cumsum(list(shares.values())) / sum(shares.values())
    return np.array(list(shares))[np.searchsorted(cuts, ranks(latent))]


def top(latent: FloatArray, share: float) -> BoolArray:
    return ranks(latent) > 1 - share


def systematic(chance: FloatArray, order: IntArray, rng: np.random.Generator) -> BoolArray:
    """Systematic sampling: choose each row with its `chance`, evenly along `order`."""
    chosen = np.empty(len(chance), dtype=bool)
    chosen[order] = np.diff(np.floor(np.cumsum(chance[order]) + rng.random()), prepend=0) > 0
    return chosen


def center_sizes(patients: int, centers: int, smallest: int = 25) -> IntArray:
    """Right-skewed sizes, ascending, that add up to `patients`. The median is 0.86 of the mean."""
    shape = special.gammaincinv(2.1, (np.arange(centers) + 0.5) / centers)
    shape -= shape[0] * (centers > 2)
    spare = np.round(np.cumsum(shape) / shape.sum() * (patients - smallest * centers))
    return smallest + np.diff(spare, prepend=0).astype(np.intp)
