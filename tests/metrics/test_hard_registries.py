"""In a hard registry a flag holds, or the center's note says why it may not."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import analysis_lib as al
from analysis_lib.app.validation import hard, studies
from analysis_lib.app.validation.own_study import NullModel
from analysis_lib.errors import quietly
from analysis_lib.metrics import doubts
from analysis_lib.metrics.funnel import NO_CUT, loss_chance
from analysis_lib.metrics.smr import expected_events
from analysis_lib.models.ties import discrete_hazard
from tests.cohorts import cohort_of, random_frame
from tests.studies import DATES, cohort_from, registry, study_of, write

ALONE = al.Runner(workers=1, progress=False)
EVERY_METRIC = [
    *(al.smr, al.excess_survival, al.srr, al.funnel, al.follow_up_funnel),
    partial(al.pseudo_observations, bootstrap=9),
    partial(al.risk_standardized_rate, bootstrap=4, runner=ALONE),
]


@pytest.mark.parametrize(
    ("setting", "metric", "group", "replicates"),
    [
        (hard.HardRegistry(0.3, 30, 1500, 1, 0.5), "excess_survival", "sickest fifth", 15),
        (replace(hard.LOSING, centers=24, size=1200), "excess_survival", "those that lose", 15),
        (replace(hard.LOSING, centers=24, size=1200), "funnel", "those that lose", 15),
        (hard.HardRegistry(0.5, 30, 600, 1, 0.5, steps=5), "funnel", "all", 4),
        (hard.HardRegistry(0.5, 30, 600, 1, 0.5, steps=5), "srr", "all", 4),
        (
            hard.HardRegistry(0.3, 20, 600, 1, 0.5, gaps=0.4, imputed=True),
            "smr",
            "those with gaps",
            9,
        ),
        (hard.HardRegistry(centers=30, size=900, growth_sd=0.3), "follow_up_funnel", "all", 4),
    ],
)
def test_few_flags_where_large_centers_would_show_a_bias(setting, metric, group, replicates):
    found = hard.measure(setting, [metric], [group], replicates, 0, ALONE).iloc[0]
    assert max(found["better"], found["worse"], found["not_evaluable"]) < 0.08


def test_the_stored_runs_meet_the_targets():
    """This checks a committed table, and no code. nbval ties the two by a few live replicates."""
    table = studies.stored("hard_registries").astype({"number": str})
    number = table["number"].str.rstrip("ab").astype(int)
    outright, friendly = table[number.between(1, 6)], table[number == 0]
    assert outright[["better", "worse"]].max(axis=None) <= 0.035
    assert outright["not_evaluable"].max() <= 0.1
    assert table[["unnoted_better", "unnoted_worse"]].max(axis=None) <= 0.035
    assert friendly[["better", "worse"]].stack().between(0.02, 0.03).all()
    assert friendly["noted"].max() <= 0.05


@pytest.mark.parametrize("metric", EVERY_METRIC)
def test_a_caution_about_a_center_reaches_its_note_in_every_metric(metric, tmp_path):
    frame = registry(n=720)
    frame.loc[(frame["center"] == "Bay") & (frame["days"] < 120), "urea"] = np.nan
    frame.loc[frame.index[frame["center"] == "East"][:2], "start"] = pd.Timestamp("1900-01-01")
    study = study_of(write(frame, tmp_path / "d.csv"), "data_cut: 2022-12-31", DATES)
    notes = metric(study.cohort)["note"]
    assert list(notes.index[notes.str.contains("more than their share of its events")]) == ["Bay"]
    assert list(notes.index[notes.str.contains("'start' can hardly be meant")]) == ["East"]


def test_losses_that_track_risk_are_noted_at_the_right_centers():
    cohort, groups = replace(hard.LOSING, centers=12, size=900).draw(np.random.default_rng(0))
    assert (doubts.doubts(cohort)[doubts.LOSS_TRACKS_RISK] == groups["those that lose"]).all()


def test_the_coefficients_variance_is_that_of_the_expected_counts():
    cohort = cohort_of(random_frame(0), ties="breslow")
    fit, sets, rng = cohort.stratified_fit, cohort.pooled_sets, np.random.default_rng(0)
    risks = np.exp(
        rng.multivariate_normal(fit.coef, fit.covariance / 100, 3000) @ cohort.design.matrix.T
    )
    drawn = [cohort.per_center(risk * sets.integral(sets.hazard(risk))) for risk in risks]
    ours = doubts.coefficient_variance(cohort, expected_events(cohort))
    assert_allclose(
        ours, 100 * np.var(drawn, axis=0) / np.mean(drawn, axis=0), rtol=0.1, atol=0.002
    )


@pytest.mark.parametrize("metric", EVERY_METRIC[-2:])
def test_no_verdict_on_survival_to_a_horizon_that_nobody_reaches(metric):
    frame = random_frame(0)
    frame.loc[(frame["center"] == 0) & (frame["time"] > 3), ["time", "event"]] = 3, False
    frame.loc[frame.index[frame["center"] == 0][0], ["time", "event"]] = 4, True
    assert metric(cohort_of(frame)).loc["0", "flag"] == "not evaluable"


class TestImputation:
    def cohort(self, neutral, covariates=("x", "group")):
        frame = random_frame(0, n=1800)
        frame["x"] = frame["x"].mask((frame["center"] == 5) & (frame.index % 2 == 0))
        with quietly():
            return cohort_of(frame, covariates, imputation=al.Imputation(neutral=neutral))

    @pytest.mark.parametrize("metric", EVERY_METRIC)
    def test_neutral_is_the_average_over_the_imputations(self, metric):
        cohort = self.cohort(neutral=True)
        table = metric(cohort)
        each = [metric(completed)["estimate"] for completed in cohort.completed]
        assert_allclose(table["estimate"], np.mean(each, axis=0), rtol=2e-3, atol=1e-4)
        assert not table["note"].str.contains("penalty").any()

    @pytest.mark.parametrize("metric", EVERY_METRIC)
    def test_the_penalty_is_in_the_note(self, metric):
        assert metric(self.cohort(neutral=False))["note"].str.contains("penalty").tolist() == [
            False
        ] * 5 + [True]

    def test_gaps_draw_on_many_donors_and_on_their_own_center(self):
        cohort = self.cohort(neutral=True, covariates=["x"])
        filled = cohort.completed[0].patients["x"][cohort.incomplete]
        assert filled.nunique() > 0.5 * len(filled)
        own = cohort.patients["x"][cohort.center == 5].mean()
        assert filled.mean() == pytest.approx(own, abs=0.25)

    def test_calibrate_keeps_the_gaps_and_so_sees_the_penalty(self):
        model, rng = NullModel.of(self.cohort(neutral=False)), np.random.default_rng(0)
        ratios = [al.smr(model.simulate(np.ones(6), rng)).loc["5", "estimate"] for _ in range(12)]
        assert np.mean(ratios) > 1.12


class TestDataCut:
    def frame(self, visits=1):
        """Nobody is lost, and the last visit is up to `visits` days before the cut."""
        frame, rng = registry(n=1200), np.random.default_rng(0)
        frame["start"] -= pd.to_timedelta(300 * (frame["center"] == "Bay"), "D")
        open_for = (pd.Timestamp("2018-06-01") - frame["start"]).dt.days
        seen = np.maximum(open_for - rng.integers(visits, size=1200), 0)
        died = (frame["status"] == 1) & (frame["days"] <= seen)
        return frame.assign(status=died, days=frame["days"].where(died, seen))

    @pytest.mark.parametrize("visits", [1, 100, 365])
    def test_the_end_of_the_data_is_no_loss(self, visits):
        cohort = cohort_from(self.frame(visits), start="start", data_cut="2018-06-01")
        assert cohort.lost.any() and not cohort.dropped_out.any()
        assert visits <= cohort.calendar.grace < 3 * max(visits, 30)
        assert set(al.follow_up_funnel(cohort)["flag"]) == {"as expected"}

    def test_without_a_cut_it_says_so_and_the_published_rule_keeps_its_numbers(self):
        dated = cohort_from(self.frame(), start="start", data_cut="2018-06-01")
        plain = cohort_from(self.frame())
        assert al.follow_up_funnel(plain)["note"].str.contains(NO_CUT).all()
        before, after = (al.follow_up_funnel(c, rule="published") for c in (plain, dated))
        assert before.drop(columns="note").equals(after.drop(columns="note"))

    def test_a_true_loss_is_found_and_its_chance_is_the_written_out_sum(self):
        frame = self.frame()
        gone = (frame["days"] > 50) & (
            frame.index % np.where(frame["center"] == "Hill", 5, 35) == 0
        )
        frame.loc[gone, "status"], frame.loc[gone, "days"] = False, frame["days"][gone] % 200
        cohort = cohort_from(frame, start="start", data_cut="2018-06-01", grace=10)
        assert al.follow_up_funnel(cohort).loc["Hill", "flag"] == "worse"
        limit = np.minimum(cohort.calendar.overdue_until(), 365)
        risk, sets, followed, chance = cohort.stratified_fit.risk, cohort.center_sets, 1.0, 0.0
        hazard = discrete_hazard(sets, risk)
        for u in np.unique(cohort.time[cohort.dropped_out]):
            there = ((cohort.time > u) | ((cohort.time == u) & ~cohort.event)) & (limit > u)
            drop = followed * (cohort.dropped_out & (cohort.time == u)).sum() / there.sum()
            so_far = sets.total(hazard * (sets.time <= u))[cohort.center]
            chance, followed = chance + drop * np.exp(-risk * so_far) * (limit > u), followed - drop
        assert_allclose(loss_chance(cohort, "calibrated"), chance, atol=1e-10)

    @pytest.mark.parametrize(
        ("more", "message"),
        [
            ("data_cut: 2020-01-01", "needs the key `start`"),
            ("start: start\ndata_cut: 31.12.2020", "written as 2020-12-31"),
            ("start: start\ndata_cut: 2001-01-01", "before every date in 'start'"),
        ],
    )
    def test_bad_settings(self, tmp_path, more, message):
        with pytest.raises(al.InputError, match=message):
            study_of(write(registry(), tmp_path / "d.csv"), more)

    def test_follow_up_past_the_cut_is_a_caution(self, tmp_path):
        study = study_of(
            write(registry(), tmp_path / "d.csv"), "start: start\ndata_cut: 2018-06-01"
        )
        assert "ends after the date on which the data were cut" in study.cautions[0]

    def test_init_proposes_the_cut(self, tmp_path, cli):
        data = write(self.frame().drop(columns=["seen", "died"]), tmp_path / "d.csv")
        text = cli("init", data).stdout
        assert "start: start  # GUESS" in text and "data_cut: 2018-06-01  # GUESS" in text


def test_doubts_that_come_from_other_centers_or_from_coarse_times():
    rng = np.random.default_rng(0)
    dropped = hard.HardRegistry(0.3, centers=20, early_gaps=0.5).draw(rng)[0]
    assert doubts.shifted_benchmark(dropped).all()
    assert not doubts.shifted_benchmark(hard.HardRegistry(0.3, 20, gaps=0.3).draw(rng)[0]).any()
    coarse, groups = hard.HardRegistry(0.5, steps=5, late=True).draw(rng)
    noted = doubts.doubts(coarse)[doubts.COARSE_CENSORING]
    assert noted[groups["the late ones"]].all() and noted.mean() < 0.3
