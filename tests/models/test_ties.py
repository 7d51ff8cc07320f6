import numpy as np
from numpy.testing import assert_allclose

from analysis_lib.models.risk_sets import RiskSets
from analysis_lib.models.ties import discrete_hazard


def test_each_step_expects_its_events_with_strata_and_delayed_entry():
    rng = np.random.default_rng(0)
    time = rng.integers(1, 7, 200).astype(float)
    entry = np.floor(time * rng.random(200))
    center = np.arange(200) % 2
    risk = rng.lognormal(size=200)
    sets = RiskSets(time, rng.random(200) < 0.6, center, entry)
    at = sets.time[:, None]
    at_risk = (center == sets.stratum[:, None]) & (entry < at) & (at <= time)
    probability = -np.expm1(-np.outer(discrete_hazard(sets, risk), risk))
    assert_allclose((probability * at_risk).sum(axis=1), sets.events, rtol=1e-9)
