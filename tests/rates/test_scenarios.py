import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import analysis_lib as al
from analysis_lib.app.resources import SYNTHETIC
from analysis_lib.synthetic import waitlist

COLUMNS = ("days", "outcome", "waiting", ["blood_type", "sex"])


@pytest.fixture(scope="module")
def study():
    return al.load_rates_study()


def test_each_iteration_is_refitted_and_then_summed_up():
    frame = waitlist.simulations(iterations=3, size=1000)
    summary = al.scenario_rates(frame, *COLUMNS).summary().query("scenario == 'Blood type parity'")
    runs = frame.query("scenario == 'Blood type parity'").groupby("iteration")
    each = np.array([al.event_rates(rows, *COLUMNS)["adjusted"] for _, rows in runs])
    assert_allclose(summary.filter(like="adjusted").T, [each.mean(0), each.min(0), each.max(0)])


def test_each_policys_known_rates_are_recovered(study):
    people = waitlist.waitlist(50_000)
    summary = study.simulations.summary().query(
        "outcome == 'transplant' and variable == 'blood_type'"
    )
    for row in summary.itertuples():
        hazards = waitlist.hazards(
            people.assign(blood_type=row.level), waitlist.POLICIES[row.scenario]
        )
        assert row.adjusted_mean == pytest.approx(100 * hazards["transplant"].mean(), rel=0.07)
    assert summary["interpretable"].all()
    pd.testing.assert_frame_equal(
        pd.read_csv(SYNTHETIC / "waitlist_policies.csv.gz"), waitlist.simulations()
    )


def test_thresholds_mark_a_scenario_as_not_interpretable():
    frame = waitlist.simulations({"sound": {}, "crossed": {}}, iterations=3, size=20_000)
    crossed = frame.eval("scenario == 'crossed' and (blood_type == 'O') == (sex == 'F')")
    frame.loc[crossed, "days"] *= 2
    tiny = waitlist.simulations({"tiny": {}}, iterations=3, size=200)
    fits = al.scenario_rates(pd.concat([frame, tiny]), *COLUMNS)
    reasons = fits.quality().query("outcome == 'death'").set_index("scenario")["reason"]
    assert reasons.to_dict() == {"sound": "", "crossed": "overdispersion", "tiny": "sparse levels"}
    assert fits.summary(al.Thresholds(min_events=0, max_dispersion=1e9))["interpretable"].all()


def test_validation_ranks_by_distance_and_disqualifies_a_failed_iteration(study):
    ranking = study.validation
    assert list(ranking.index) == ["Slightly generous", "Blind to blood type", "Exact but fragile"]
    assert ranking["rank"].tolist() == [1, 2, pd.NA]
    assert ranking["distance"].idxmin() == "Exact but fragile"


def test_the_distance_is_the_known_gap_when_the_historic_cohort_is_large():
    historic = al.event_rates(waitlist.waitlist(200_000), *COLUMNS)
    ranking = al.scenario_rates(waitlist.collections(), *COLUMNS).validate(historic, "transplant")
    assert ranking.loc["Slightly generous", "distance"] == pytest.approx(0.08, abs=0.02)


def test_the_command_and_the_notebook_on_a_users_own_file(tmp_path, cli):
    frame = waitlist.waitlist(800)
    frame.rename(columns=str.upper).to_csv(tmp_path / "list.csv", sep=";", encoding="utf-16")
    (study := tmp_path / "rates.yml").write_text(
        "{data: list.csv, time: days, outcome: outcome, censored: waiting, by: [blood_type, sex]}"
    )
    printed = pd.read_csv(io.StringIO(cli("rates", study).stdout))
    assert_allclose(printed["adjusted"], al.event_rates(frame, *COLUMNS)["adjusted"])
    assert "has no simulations file" in cli("rates", study, "--show", "scenarios").stderr
    assert cli("run", study, "--out", tmp_path / "out").exit_code == 0
    assert (tmp_path / "out/figures/incidence.png").exists()


@pytest.mark.parametrize("waiting", [True, False])
def test_only_a_censored_time_can_be_a_bound(tmp_path, cli, waiting):
    frame = waitlist.waitlist(800).astype({"days": object})
    frame.loc[((frame["outcome"] == "waiting") == waiting).idxmax(), "days"] = "> 300"
    frame.to_csv(tmp_path / "list.csv", index=False)
    (study := tmp_path / "rates.yml").write_text(
        "{data: list.csv, time: days, outcome: outcome, censored: waiting, by: [sex]}"
    )
    assert ("exact times are needed" in cli("rates", study).stderr) != waiting


def test_a_simulators_output_alone(tmp_path, cli):
    waitlist.simulations(iterations=2, size=500).to_parquet(tmp_path / "runs.parquet")
    (study := tmp_path / "rates.yml").write_text(
        "{data: runs.parquet, scenario: scenario, time: days, outcome: outcome, "
        "censored: waiting, by: sex}"
    )
    assert len(cli("rates", study).stdout.splitlines()) == 1 + 4 * 3 * 2
