"""Invented tables of counts as publishers lay them out, with or without rows of totals."""

import numpy as np
import pandas as pd

COUNTS = ["o", "e", "n"]
ORDERS = {
    "any": lambda frame: frame,
    "largest first": lambda frame: frame.sort_values("e", ascending=False),
    "by type": lambda frame: frame.sort_values(
        "e", key=lambda e: e < e.quantile(0.8), kind="stable"
    ),
}
WITHHELD = {"nothing": [], "counts under 5": ["o"], "their whole rows": COUNTS}


def centers(rng, count, middle=15, spread=0.8, order="any"):
    """Ordinary centers, of which the `middle` one expects so many events."""
    expected = middle * rng.lognormal(0, spread, count)
    observed = rng.poisson(expected * rng.lognormal(0, 0.15, count))
    patients = np.maximum(np.ceil(expected / rng.lognormal(-3, 0.2, count)), observed)
    frame = pd.DataFrame({"o": observed, "e": expected, "n": patients, "is_total": False})
    return ORDERS[order](frame)


def summed(rows):
    return pd.DataFrame([{**rows[COUNTS].sum(), "is_total": True}])


def regions(frame, rng):
    """The centers in runs of different lengths, about as many runs as each has centers."""
    count = max(2, round(len(frame) ** 0.5))
    ends = np.sort(rng.choice(np.arange(1, len(frame)), count - 1, replace=False))
    return [frame[start:end] for start, end in zip([0, *ends], [*ends, None], strict=True)]


def one_total(frame, rng):
    place = rng.choice([0, len(frame), rng.integers(len(frame))])
    return [frame[:place], summed(frame), frame[place:]]


def subtotals(frame, rng):
    step = rng.choice([1, -1])  # under their parts, or above them
    parts = [rows for region in regions(frame, rng) for rows in (region, summed(region))[::step]]
    return [*parts, summed(frame)]


def two_pools(frame, rng):
    return [summed(frame[::3]), summed(frame.drop(frame.index[::3])), frame]


def regions_on_top(frame, rng):
    shuffled = frame.sample(frac=1, random_state=rng)
    return [summed(frame), *map(summed, regions(frame, rng)), shuffled]


def lone_subtotal(frame, rng):
    end = rng.integers(3, len(frame) + 1)
    return [frame[:end], summed(frame[end - 3 : end]), frame[end:]]


def subtotal_at_the_end(frame, rng):
    return [frame, summed(frame[: len(frame) // 2])]


def scattered_parts(frame, rng):
    return [summed(frame.sample(3, random_state=rng)), frame]


LAYOUTS = [
    one_total,
    subtotals,
    two_pools,
    regions_on_top,
    lone_subtotal,
    subtotal_at_the_end,
    scattered_parts,
]


def printed(parts, decimals=1, withheld="nothing"):
    """The table as a publisher prints it. No name tells a total from a center."""
    frame = pd.concat(parts, ignore_index=True).astype({"o": float})
    frame["e"] = frame["e"].round(decimals).clip(lower=10.0**-decimals)
    frame.loc[frame["o"].between(1, 4), WITHHELD[withheld]] = np.nan
    return frame.assign(unit=[f"U{k}" for k in frame.index])
