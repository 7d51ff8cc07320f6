"""A synthetic waiting list with known, constant hazards, under several allocation policies."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from analysis_lib.arrays import FloatArray

CENSORED = "waiting"
AGE_CUTS = [35, 50, 65]
SHARES = {"blood_type": {"O": 0.48, "A": 0.32, "B": 0.14, "AB": 0.06}, "sex": {"F": 0.4, "M": 0.6}}
BASE = {"transplant": 0.30, "death": 0.07, "removal": 0.12}  # per year
Ratios = Mapping[str, Mapping[object, float]]
RATIOS: dict[str, Ratios] = {
    "transplant": {
        "blood_type": {"A": 1.5, "B": 0.9, "AB": 2.2},
        "age_group": {0: 1.3, 3: 0.8},
        "sensitized": {"Yes": 0.5},
    },
    "death": {"age_group": {0: 0.5, 2: 1.6, 3: 2.4}, "sex": {"M": 1.15}},
    "removal": {"age_group": {2: 1.3, 3: 1.9}},
}
# Each policy, or candidate collection of submodels, multiplies the hazard of a transplant.
POLICIES: dict[str, Ratios] = {
    "Current policy": {},
    "Blood type parity": {"blood_type": {"O": 1.2, "B": 1.3, "A": 0.8, "AB": 0.6}},
    "Priority to the young": {"age_group": {0: 1.6, 2: 0.9, 3: 0.7}},
    "Priority to the sensitized": {"sensitized": {"Yes": 1.9, "No": 0.88}},
}
COLLECTIONS: dict[str, Ratios] = {
    "Slightly generous": {"sex": {"F": 1.08, "M": 1.08}},
    "Blind to blood type": {"blood_type": {"O": 1.2, "A": 0.8, "B": 1.35, "AB": 0.55}},
    "Exact but fragile": {},
}


def hazards(candidates: pd.DataFrame, policy: Ratios | None = None) -> pd.DataFrame:
    """Each candidate's true yearly hazard of each outcome."""
    traits = candidates.assign(age_group=np.searchsorted(AGE_CUTS, candidates["age"], side="right"))

    def product(ratios: Ratios) -> FloatArray:
        factors = [traits[name].map(levels).fillna(1.0) for name, levels in ratios.items()]
        return np.prod(factors, axis=0)

    table = pd.DataFrame({name: rate * product(RATIOS[name]) for name, rate in BASE.items()})
    return table.assign(transplant=table["transplant"] * product(policy or {}))


def waitlist(
    size: int = 5000, policy: Ratios | None = None, seed: int | list[int] = 0, shape: float = 1.0
) -> pd.DataFrame:
    """A synthetic waiting list with known hazards of transplant, death and removal.

    Parameters
    ----------
    size : int, default 5000
        The number of candidates. Each is followed for up to three years.
    policy : mapping, optional
        Hazard ratios of a transplant by trait and level, as in `{"blood_type": {"O": 1.2}}`. The
        traits are `blood_type`, `sex`, `sensitized` and `age_group` (0 to 3, cut at 35, 50 and 65).
    seed : int or list of int, default 0
        The seed of the random draws.
    shape : float, default 1
        The Weibull shape of the time to transplant. At 1 the hazard is constant, and under 1 it
        falls with time.

    Returns
    -------
    DataFrame, a row per candidate
        `blood_type`, `sex`, `age`, `sensitized`, `days` and `outcome`, which is "transplant",
        "death", "removal" or, if censored, "waiting".
    """
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {n: rng.choice(list(s), size, p=list(s.values())) for n, s in SHARES.items()}
    )
    # Type B candidates are older and women more often sensitized, so crude rates are confounded.
    table["age"] = (18 + 62 * rng.beta(3 + 2.5 * (table["blood_type"] == "B"), 2.4)).astype(int)
    table["sensitized"] = np.where(
        rng.random(size) < np.where(table["sex"] == "F", 0.4, 0.1), "Yes", "No"
    )
    # Draw a time for each outcome and one for the censoring. The earliest is what happens.
    years = rng.exponential(size=(size, len(BASE))) / hazards(table, policy).to_numpy()
    years[:, 0] **= 1 / shape
    years = np.column_stack([years, rng.uniform(0.5, 3, size)])
    table["days"] = np.round(years.min(axis=1) * 365.25).astype(int)
    return table.assign(outcome=np.array([*BASE, CENSORED])[years.argmin(axis=1)])


def simulations(
    policies: Mapping[str, Ratios] = POLICIES, iterations: int = 10, size: int = 5000, seed: int = 1
) -> pd.DataFrame:
    """An allocation simulator's output: every policy, run `iterations` times."""
    runs = [
        waitlist(size, policy, [seed, k, i]).assign(scenario=name, iteration=i + 1)
        for k, (name, policy) in enumerate(policies.items())
        for i in range(iterations)
    ]
    return pd.concat(runs, ignore_index=True)


def collections(size: int = 5000, seed: int = 2) -> pd.DataFrame:
    """Simulator output to validate. One iteration of one scenario has no type AB candidates."""
    table = simulations(COLLECTIONS, size=size, seed=seed)
    return table.query(
        "not (scenario == 'Exact but fragile' and iteration == 7 and blood_type == 'AB')"
    )
