"""The search for what the risk model missed, and the advice that it gives."""

import re
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml

import analysis_lib as al
from analysis_lib.diagnostics import candidates
from analysis_lib.models import piecewise
from analysis_lib.models.piecewise import ALWAYS, Columns, Piecewise
from tests.studies import cohort_from, study_of, write

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")
MISSED = {
    "a curve in 'age'": lambda f: 0.35 * np.minimum((f["age"] - 60) ** 2 / 100, 6),
    "a jump in the risk where 'dose' is 0": lambda f: 1.2 * (f["dose"] > 0),
    "an interaction of 'age' and 'sex at birth'": lambda f: (f["age"] - 60) / 12 * f["male"],
    "a trend over calendar time": lambda f: -0.2 * (f["start"].dt.year - 2012),
    "another risk for those who began in 2011": lambda f: 1.0 * (f["start"].dt.year == 2011),
}
COVARIATES = ["age", "dose", "sex at birth"]


def registry(missed=lambda frame: 0, seed=0, n=8000):
    """No center differs, but their patients and their years do."""
    rng, center = np.random.default_rng(seed), np.arange(n) % 10
    frame = pd.DataFrame({"center": center, "age": rng.normal(52 + 2 * center, 10).round(1)})
    frame["dose"] = (rng.random(n) < 0.05 + center / 15) * rng.lognormal(0, 0.8, n).round(2)
    frame["male"] = rng.random(n) < 0.2 + center / 15
    frame["sex at birth"] = np.where(frame["male"], "M", "F")
    frame["start"] = np.datetime64("2008-01-01") + 180 * center + rng.integers(1400, size=n)
    days = rng.exponential(2500 / np.exp(0.02 * (frame["age"] - 60) + missed(frame)))
    return frame.assign(days=days.clip(max=400).round(2), status=(days < 400) * 1)


def test_the_model_and_its_score_test_are_a_poisson_regressions():
    rng, center = np.random.default_rng(0), np.arange(600) % 4
    x, exposure = rng.normal(size=(600, 2)), rng.uniform(0.05, 0.3, (600, 3))
    events = (rng.random((600, 3)) < exposure * np.exp(x @ [[0.4], [0.15]])) * 1.0
    model, first = Piecewise(exposure, events, center), Columns((x[:, :1],), np.array([ALWAYS]))
    late = Columns((x[:, 1:], x[:, 1:]), np.array([ALWAYS, 2]))
    rows = np.column_stack([np.repeat(x, 3, axis=0), np.outer(x[:, 1], [0, 0, 1]).ravel()])
    cells = np.eye(12)[model.cell]
    small, large = (
        sm.GLM(
            events.ravel(),
            np.hstack([rows[:, :k], cells]),
            sm.families.Poisson(),
            exposure=exposure.ravel(),
        ).fit()
        for k in (1, 3)
    )
    coef = model.fit(first.joined(late), np.zeros(3), free=3)
    assert (np.abs(coef - large.params[:3]) < 0.1 * large.bse[:3]).all()
    means = model.fitted(model.risk(first, small.params[:1]))
    assert means.ravel() == pytest.approx(small.mu)
    (statistic, df), (_, repeated) = model.score_tests(first, means, [late, first])
    whole, weights = np.hstack([rows, cells]), (2 * small.mu + events.ravel()) / 3
    score = whole.T @ (events.ravel() - small.mu)
    assert statistic == pytest.approx(score @ np.linalg.solve(whole.T * weights @ whole, score))
    assert (df, repeated) == (2, 0)


@pytest.mark.parametrize("what", MISSED)
def test_it_is_found_and_the_advice_takes_it_in(tmp_path, what):
    data = write(registry(MISSED[what]), tmp_path / "d.csv")
    study = study_of(data, "start: start", covariates=", ".join(COVARIATES))
    (caution,) = study.cautions
    assert what in caution.cause
    assert al.checks.missed(study.cohort)["beyond_chance"].iloc[0]
    for metric in (al.smr, al.excess_survival, al.srr, al.funnel):
        noted = metric(study.cohort)["note"].str.contains("risk model misses")
        assert tuple(noted.index[noted]) == caution.centers

    lines = yaml.safe_load("\n".join(re.findall("`(.*?)`", caution.remedy)))
    covariates = ", ".join(COVARIATES + lines.pop("covariates", []))
    mended = study_of(data, yaml.dump(lines | {"start": "start"}), covariates=covariates)
    assert what not in " ".join(al.checks.missed(mended.cohort).index)
    assert (al.smr(mended.cohort)["flag"] != "as expected").sum() <= 1
    assert (al.stress_test(study.cohort)["verdict"] == "firm").sum() <= 1


def test_an_effect_that_changes_over_follow_up_is_only_reported():
    frame = registry()
    early = np.random.default_rng(1).random(len(frame)) < 0.15 * frame["male"]
    frame.loc[early, ["days", "status"]] = np.column_stack(
        [frame["days"][early] / 50, early[early] * 1]
    )
    found = al.checks.missed(cohort_from(frame, COVARIATES))
    assert found.loc["an effect of 'sex at birth' that changes over follow-up", "to_add"] == ""


def test_a_right_model_is_seldom_doubted_and_a_rare_level_is_no_finding():
    found = 0
    for seed in range(25):
        frame = registry(seed=seed, n=3000)
        frame["rare"] = np.random.default_rng(seed).choice(
            list("abcdef"), 3000, p=[0.9] + [0.02] * 5
        )
        found += len(
            cohort_from(frame, [*COVARIATES, "rare"], start="start").diagnostics.search.found
        )
    assert found <= 3


def test_a_centers_own_effect_is_not_explained_away():
    cohort = cohort_from(
        registry(lambda frame: 0.9 * (frame["center"] == 9)), COVARIATES, start="start"
    )
    assert cohort.cautions == ()
    assert al.stress_test(cohort)["verdict"]["9"] == "firm"


def test_the_order_of_the_rows_and_the_units_do_not_matter():
    frame = registry(MISSED["a curve in 'age'"])
    other = frame.sort_values("days").assign(age=frame["age"] * 365 + 1e5)
    one, two = (cohort_from(each, COVARIATES).diagnostics.whole_search for each in (frame, other))
    assert one.factor == pytest.approx(two.factor, rel=1e-6)


def test_it_runs_once_however_many_metrics_ask(monkeypatch):
    screens = Mock(wraps=candidates.Screen)
    monkeypatch.setattr("analysis_lib.diagnostics.search.Screen", screens)
    frame = registry(MISSED["a curve in 'age'"])
    cohort = cohort_from(frame.assign(age=frame["age"].mask(frame.index < 40)), COVARIATES)
    for metric in ("smr", "excess_survival", "funnel"):
        al.stress_test(cohort, metric)
    assert screens.call_count == 1


def test_a_search_that_cannot_be_fitted_says_so_and_confirms_no_flag(monkeypatch):
    monkeypatch.setattr(piecewise, "MAX_ITERATIONS", 1)
    frame = registry(lambda frame: (frame["dose"] > 0) + 1.0 * (frame["center"] == 9))
    table = al.stress_test(cohort := cohort_from(frame, COVARIATES))
    assert "could not be fitted" in cohort.cautions[0]
    assert table.loc["9", ["verdict", "risk_model"]].tolist() == ["fragile", "not evaluable"]
    assert "gave no result" in table["reason"]["9"]


def test_a_spike_is_an_indicator_with_knots_from_the_other_values(tmp_path):
    frame = registry(MISSED["a jump in the risk where 'dose' is 0"])
    cohort = cohort_from(frame, [al.Variable("dose", spike=0, spline=3)])
    knots = frame["dose"][frame["dose"] > 0].quantile([0.1, 0.5, 0.9])
    by_hand = cohort_from(
        frame.eval("none = dose == 0"), [al.Variable("dose", spline=knots), "none"]
    )
    assert cohort.design.names == ["dose", "dose'", "dose[=0]"]
    assert cohort.stratified_fit.coef == pytest.approx(by_hand.stratified_fit.coef)
    al.saved_model(cohort).write(tmp_path / "model.json")
    judged = cohort_from(frame, [], benchmark_model=tmp_path / "model.json")
    assert np.allclose(al.smr(judged)["expected"], al.smr(cohort)["expected"], rtol=0.01)
    with pytest.raises(al.InputError, match="is -1, which no patient has"):
        cohort_from(frame, [al.Variable("dose", spike=-1)])


def test_advice_that_was_taken_is_not_repeated():
    frame = registry(n=2000).assign(urea=np.random.default_rng(0).uniform(4, 6, 2000))
    frame.loc[frame.index[frame["center"] == 0][:40], "days"], frame.loc[5, "urea"] = np.nan, 5000
    cohort = cohort_from(frame, [al.Variable("urea", transform="log")])
    said = " ".join([*cohort.cautions, *al.smr(cohort)["note"]])
    assert "so far from its others" in said and "ask for the missing outcomes" in said
    assert "transform" not in said and "impute" not in said
