"""Peers, losses, late reports and competing events: what else a firm flag must survive."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import analysis_lib as al
from analysis_lib.app.validation import unplanned as registries
from analysis_lib.app.validation.hard import HardRegistry
from analysis_lib.app.validation.studies import stored
from analysis_lib.metrics.limits import funnel_of
from tests.cohorts import cohort_of, random_frame

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")


def drawn(scenario, metric="smr", seed=0, **settings):
    cohort, watched = scenario(np.random.default_rng(seed), **settings)
    return cohort, al.stress_test(cohort, metric)[watched]


def test_peers_by_their_definition(kidney):
    table = al.smr(kidney.cohort)
    found, observed = al.checks.peers(table), table["observed"]
    mean = found.attrs["factor"] * table["expected"]
    z = stats.norm.ppf(stats.poisson.cdf(observed, mean) - stats.poisson.pmf(observed, mean) / 2)
    assert np.allclose(found["z"], z, atol=1e-6)
    assert z.clip(-2, 2).sum() == pytest.approx(0, abs=1e-3)
    clipped = stats.norm.expect(lambda x: min(x * x, 4))
    assert np.minimum((z / found["spread"]) ** 2, 4).mean() == pytest.approx(clipped, rel=1e-4)
    assert np.allclose(
        (found["spread"] ** 2 - 1) / table["n"],
        (found["spread"].iloc[0] ** 2 - 1) / table["n"].iloc[0],
    )


@pytest.mark.parametrize(
    ("scenario", "check"),
    [
        (registries.improving_care, "risk_model"),
        (registries.all_differ, "peers"),
        (registries.one_large_and_bad, "peers"),
        (registries.drifted, "peers"),
        (registries.deaths_as_losses, "follow_up"),
        (registries.late_reports, "reporting_lag"),
    ],
)
def test_each_check_undoes_its_false_flags(scenario, check):
    table = drawn(scenario)[1]
    flagged = table[table["verdict"] != ""]
    assert len(flagged) >= 4
    assert (flagged[check] != flagged["flag"]).mean() > 0.7
    assert (table["verdict"] == "firm").sum() <= 3


@pytest.mark.parametrize("metric", ["smr", "excess_survival", "srr", "funnel"])
def test_a_true_flag_stays_firm_despite_the_note_of_a_wrong_model(metric):
    table = drawn(registries.truly_worse, metric, centers=40, hazard_ratio=2.5, curve=0.25)[1]
    assert table["note"].str.contains("misses a curve").any()
    assert (table["verdict"] == "firm").sum() >= 3
    assert table["splines"].equals(table["risk_model"])


@pytest.mark.parametrize("centers", [2, 3, 4])
def test_one_of_very_few_centers_can_stand_out(centers):
    table = drawn(registries.truly_worse, centers=centers, hazard_ratio=3)[1]
    assert table["peers"].tolist() == ["worse"]


def test_a_center_alone_has_no_peers():
    cohort = registries.drifted(np.random.default_rng(0))[0]
    table = al.stress_test(cohort.subset(cohort.center == np.argmax(al.smr(cohort)["estimate"])))
    assert table[["flag", "peers", "risk_model"]].to_numpy().tolist() == [["worse", "", ""]]


def test_late_reports_are_said_once_with_a_remedy_that_works():
    cohort, table = drawn(registries.late_reports)
    (caution,) = [each for each in cohort.cautions if "report late" in each]
    assert "last 120 days" in caution and "`period: {to: 2021-05-05}`" in caution.remedy
    assert table.query("flag == 'worse'")["note"].str.contains("reported late").all()
    ended = cohort.ended_on((np.datetime64("2021-05-05") - np.datetime64("1970-01-01")).astype(int))
    prompt = [registries.improving_care(np.random.default_rng(k))[0] for k in range(5)]
    assert not any("report late" in text for each in [ended, *prompt] for text in each.cautions)


@pytest.mark.parametrize("metric", ["smr", "excess_incidence", "funnel"])
def test_fewer_events_for_more_competing_ones_is_no_merit(metric):
    table = drawn(registries.more_competing, metric)[1]
    assert table["note"].str.contains("no merit").all()
    assert not (table["verdict"] == "firm").any()


def test_sending_survivors_home_sooner_does_not_change_the_incidence():
    p_values = []
    for seed in range(30):
        rng, center = np.random.default_rng(seed), np.repeat(np.arange(8), 250)
        x = rng.normal(size=2000)
        dies = rng.random(2000) < 1 / (1 + np.exp(1.6 - 0.6 * x))
        time = rng.gamma(3, np.where(dies, 2.5, np.where(center == 0, 1, 3)))
        frame = pd.DataFrame({"center": center, "time": time, "event": 2 - dies, "x": x})
        table = al.excess_incidence(cohort_of(frame, ["x"], 20, competing_values=2))
        p_values.append(table["p_value"].iloc[0])
        assert table["corrected"].iloc[0] == pytest.approx(table["estimate"].iloc[0], abs=0.02)
    assert np.mean(np.less(p_values, 0.05)) <= 0.14


def common_events():
    frame = random_frame(0, 6000, 20, whole_times=False)
    frame["time"] = np.random.default_rng(0).exponential(
        14 / np.where(frame["center"] == 0, 1.6, 1)
    )
    return frame.assign(event=True)


def test_changing_that_many_outcomes_loses_the_flag():
    frame = common_events()
    needed = int(al.stress_test(cohort_of(frame, []))["outcomes_to_change"]["0"])
    earliest = frame[frame["center"] == 0].sort_values("time").index

    def flag(changed):
        spared = frame["time"].mask(frame.index.isin(earliest[:changed]), 99)
        return al.smr(cohort_of(frame.assign(time=spared), []))["flag"]["0"]

    # The benchmark is held as it is, and in fact falls a little with the center's events.
    assert (flag(needed - 1), flag(needed + needed // 10 + 1)) == ("worse", "as expected")


def test_the_e_value_of_a_common_event_is_that_of_a_risk_ratio():
    row = al.stress_test(cohort_of(common_events(), [])).loc["0"]
    risk_ratio = (1 - 0.5 ** np.sqrt(row["lower"])) / (1 - 0.5 ** np.sqrt(1 / row["lower"]))
    assert row["e_value"] == pytest.approx(risk_ratio + np.sqrt(risk_ratio * (risk_ratio - 1)))


@pytest.mark.parametrize(
    "registry", [HardRegistry(0.1, 20, 75, 1, 0.5, 30), HardRegistry(0.5, 30, 300, 1, 1, steps=5)]
)
def test_no_point_of_the_smrs_funnel_is_moved_and_all_agree_with_their_flags(registry):
    for seed in range(4):
        table = al.smr(registry.draw(np.random.default_rng(seed))[0])
        points, limits, _, axis = funnel_of(table)
        assert "model is unsure" in axis or "tied times" in axis
        place = table["expected"] * table.get("tie_correction", 1) / table.get("widening", 1)
        assert np.allclose(points["x"], place)
        low, high = (
            np.interp(place, curve.index, curve) for _, curve in limits["95% limits"].items()
        )
        assert (~points["y"].between(low, high)).equals(table["flag"] != "as expected")


@pytest.mark.parametrize("metric", [al.smr, al.excess_survival, al.srr, al.funnel])
def test_the_funnel_has_limits_against_peers_only_where_centers_spread(metric):
    alike, spread = (
        f(np.random.default_rng(0))[0] for f in (registries.right_model, registries.all_differ)
    )
    assert {"99.8% limits", "Against peers"} & set(funnel_of(metric(alike)).limits) == {
        "99.8% limits"
    }
    points, limits, *_ = funnel_of(table := metric(spread))
    low, high = (np.interp(points["x"], c.index, c) for _, c in limits["Against peers"].items())
    outside = ~points["y"].between(low, high)
    assert (outside != (al.checks.peers(table)["flag"] != "as expected")).sum() <= 2


def test_pseudo_observations_do_not_judge_a_center_that_expects_few_events(lung):
    table = al.pseudo_observations(lung, 50)
    few = table["n"] * (1 - table["predicted"]) < 5
    assert 0 < few.sum() < len(few)
    assert (table["flag"][few] == "not evaluable").all()


def test_the_hierarchical_interval_allows_for_an_unsure_spread():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"c": np.arange(800) % 8, "y": rng.random(800) < 0.2})
    ours, papers = (
        al.risk_standardized_rate(frame, "c", "y", bootstrap=200, workers=1, rule=rule)
        for rule in ("calibrated", "published")
    )
    assert ours["estimate"].equals(papers["estimate"])
    assert (ours["upper"] - ours["lower"]).mean() > 1.3 * (papers["upper"] - papers["lower"]).mean()


def test_the_stored_run_meets_the_targets():
    """This checks a committed table, and no code. nbval ties the two by a few live replicates."""
    table = stored("unplanned_registries").set_index("number")
    false = table.loc[list("123456789")]
    assert (false["firm"] <= 0.05 + 2 * false["firm_error"]).all()
    assert (
        table.loc[[*"12345", "10", "11"], ["unnoted_better", "unnoted_worse"]].max(axis=None)
        <= 0.035
    )
    assert table["firm"]["T1"].min() >= 0.9
    assert table["firm"][["T2", "T3"]].min() >= 0.8
    assert table["noted"][["R1", "R2"]].max() <= 0.05
    assert not table["failed"].any()
