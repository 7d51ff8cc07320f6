"""The simulations behind docs/counts.md. Name some as arguments, or none for all."""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd

import analysis_lib as al
from analysis_lib.errors import quietly
from tests.published_tables import LAYOUTS, ORDERS, WITHHELD, centers, printed

SEED = 31


def judged(frame, expected="e", patients=None, **options):
    with quietly():
        return al.smr_from_counts(frame, "unit", "o", expected, patients, **options)


def found_in(frame, patients):
    """Which rows are taken for totals, and which are that or may be."""
    facts = judged(frame, patients=patients).attrs
    taken = frame["unit"].isin(facts["totals"])
    return taken, taken | frame["unit"].isin(facts["possible_totals"])


def has_an_exact_sum(frame):
    """Whether both counts of some row are, to the last digit, the sums of those of other rows."""
    tenths = np.rint(frame["e"] * 10).astype(int)
    rows = sorted((frame["o"].astype(int) * (2 * tenths.max() + 1) + tenths).tolist())
    # Bit k is set if some rows add up to k, which holds both counts. The mask stops a carry.
    width = 2 * int(tenths.max()) + 1
    mask = sum((2 ** (width // 2 + 1) - 1) << (k * width) for k in range(rows[-1] // width + 1))
    singles = several = 0
    for row in rows:
        if several >> row & 1:
            return True
        several = (several | (singles | several) << row) & mask
        singles |= 1 << row
    return False


def chance_sums(rng, count):
    return {"some row is a sum": has_an_exact_sum(printed([centers(rng, count)]))}


def without_totals(rng, count):
    kind = rng.choice([3, 15, 200]), rng.choice([0.4, 0.8, 1.3]), rng.choice(list(ORDERS))
    frame = printed([centers(rng, count, *kind)], rng.choice(3), rng.choice(list(WITHHELD)))
    if frame["o"].isna().all():
        return {}
    shown = frame["o"].notna()
    found = {name: found_in(frame, name) for name in (None, "n")}
    return {
        f"{what}, patients {name}": rows[shown].any()
        for name, both in found.items()
        for what, rows in zip(["taken", "noted"], both, strict=True)
    }


def with_totals(rng, layout, withheld, count):
    lay_out = next(each for each in LAYOUTS if each.__name__ == layout)
    frame = printed(lay_out(centers(rng, count), rng), withheld=withheld)
    shown = frame["o"].notna()
    result = {}
    for name in None, "n":
        taken, noted = found_in(frame, name)
        result[f"taken, patients {name}"] = taken[frame["is_total"] & shown].mean()
        result[f"noted, patients {name}"] = noted[frame["is_total"] & shown].mean()
        result[f"a center taken, patients {name}"] = taken[~frame["is_total"] & shown].any()
    return result


def rates(rng, middle, spread, count):
    frame = printed([centers(rng, count, middle, spread)], 2)
    frame["rate"] = 100 * frame["e"] / frame["n"]
    return {
        f"{expected}, patients {name}": "may not hold" in str(judged(frame, expected, name).attrs)
        for expected, name in product(["e", "rate"], [None, "n"])
    }


def log_limits(rng, between):
    expected = rng.uniform(*between, 100)
    frame = pd.DataFrame({"unit": range(100), "o": rng.poisson(expected), "e": expected})
    methods = "shmi", "spiegelhalter", "mid-p"
    flags = {method: judged(frame, method=method)["flag"] for method in methods}
    return {f"{m} {flag}": (flags[m] == flag).mean() for m in flags for flag in ("better", "worse")}


# Each simulation's number of tables per condition, and the factors of its conditions.
SIMULATIONS = {
    chance_sums: (1000, [[5, 10, 30, 100]]),
    without_totals: (2000, [[3, 5, 10, 30, 100, 500]]),
    with_totals: (100, [[each.__name__ for each in LAYOUTS], WITHHELD, [6, 30, 100]]),
    rates: (200, [[3, 15, 200], [0.4, 1.0], [5, 10, 30, 200]]),
    log_limits: (300, [[(3, 6), (6, 10), (10, 20), (20, 50), (50, 200)]]),
}


def percentages(simulation, condition, number):
    rng = np.random.default_rng([SEED, number])
    tables = [simulation(rng, *condition) for _ in range(SIMULATIONS[simulation][0])]
    return 100 * pd.DataFrame(tables).astype(float).mean()


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        for simulation, (_, factors) in SIMULATIONS.items():
            if simulation.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                jobs = {
                    str(condition): pool.submit(percentages, simulation, condition, number)
                    for number, condition in enumerate(product(*factors))
                }
                table = pd.DataFrame({name: job.result() for name, job in jobs.items()}).T
                print(simulation.__name__, table.round(2).to_string(), sep="\n", flush=True)
