import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app.validation.own_study import NullModel, detectable
from analysis_lib.synthetic.registry import Registry
from tests.cohorts import write_study


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(0)
    registry = Registry(0.2, follow_up_sd=1.2, case_mix_sd=0.3, patients=6000, centers=20)
    return registry.cohort(rng.lognormal(0, 0.5, 20), rng)[0]


def test_simulated_cohorts_keep_the_case_mix_and_follow_up_and_lose_the_effects(cohort):
    model, rng = NullModel.of(cohort), np.random.default_rng(0)
    fresh = [model.simulate(np.ones(20), rng) for _ in range(30)]
    assert np.mean([c.event.mean() for c in fresh]) == pytest.approx(cohort.event.mean(), rel=0.03)
    assert np.mean([c.stratified_fit.coef for c in fresh]) == pytest.approx(
        cohort.stratified_fit.coef[0], abs=0.04
    )
    lost = np.mean([al.follow_up_funnel(c, rule="published")["estimate"] for c in fresh], axis=0)
    assert np.corrcoef(lost, al.follow_up_funnel(cohort)["estimate"])[0, 1] > 0.99
    assert np.mean([(al.smr(c)["flag"] != "as expected").mean() for c in fresh]) < 0.07
    assert (al.smr(cohort)["flag"] != "as expected").mean() > 0.4


@pytest.mark.parametrize(("side", "center"), [("worse", 4), ("better", 19)])
def test_a_detectable_hazard_ratio_is_detected_as_often_as_promised(cohort, side, center):
    model, rng, effect = NullModel.of(cohort), np.random.default_rng(1), np.ones(20)
    effect[center] = detectable(model, 0.05, 0.8, 0)[f"detectable_{side}"].iloc[center]
    flags = [al.smr(model.simulate(effect, rng))["flag"].iloc[center] for _ in range(200)]
    assert flags.count(side) / 200 == pytest.approx(0.8, abs=0.08)


def test_the_command(tmp_path, cli):
    result = cli(
        "calibrate",
        write_study(tmp_path),
        "--out",
        tmp_path / "out",
        "--replicates",
        4,
        "--hazard-ratio",
        3,
    )
    assert "flags to expect" in result.stdout
    assert "Power to flag a hazard ratio of 3 as worse" in result.stdout
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "detectable.csv",
        "flag_rates.csv",
    ]
    centers = pd.read_csv(tmp_path / "out/detectable.csv")
    assert centers["detectable_worse"].corr(centers["expected"], method="spearman") < -0.8
