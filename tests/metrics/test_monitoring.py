"""The CUSUM over a planned span, and the chart for an improvement."""

import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app.validation.monitoring import Programs, cohort_on, known_on
from analysis_lib.app.validation.studies import stored
from analysis_lib.metrics.cusum import _null_peaks, one_sided
from analysis_lib.metrics.planned_span import Plan

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")
UNTIL = "2022-12-31"
STUDY = """\
data: d.csv
center: center
time: days
event: died
start: start
horizon: 365
min_center_size: 1
covariates: [age]
"""


@pytest.fixture(scope="module")
def programs():
    """Center 0 has a raised hazard, and 1 a lowered one."""
    rng, volumes = np.random.default_rng(0), np.array([200, 400, 10, *[80] * 9])
    patients = Programs(years=2).patients(volumes, rng)
    patients["event_day"] = np.ceil(
        patients["event_day"] * patients["center"].map({0: 0.2, 1: 12}).fillna(1)
    )
    return patients, Programs().last_years_model(np.full(40, 400), rng)


@pytest.mark.parametrize(
    ("hazard_ratio", "daily"), [(2, 0.02), (2, 1.5), (1.5, 0.3), (0.5, 0.05), (0.5, 1.5)]
)
def test_a_planned_threshold_is_that_of_a_plain_simulation_by_day(hazard_ratio, daily):
    expected, rng = np.full(600, daily), np.random.default_rng(1)
    plan = Plan.of(expected[None, :20], np.array([0]), np.ones(1), 600, hazard_ratio, 20_000, 0)
    assert plan.total == pytest.approx(np.full((1, 20), 600 * daily))
    threshold = plan.on(np.array([19])).thresholds(np.array([0.05]))
    peaks = one_sided(rng.poisson(expected, (8000, 600)), expected, hazard_ratio).max(axis=1)
    assert np.mean(peaks > threshold) == pytest.approx(0.05, abs=0.01)


def test_null_peaks_for_an_improvement_are_those_of_a_plain_simulation():
    rng, expected = np.random.default_rng(0), np.linspace(0, 1.2, 60) * (np.arange(60) % 2)
    plain = one_sided(rng.poisson(expected, (20_000, 60)), expected, 0.5).max(axis=1)
    quick, shares = _null_peaks(expected, 0.5, 20_000, rng), [0.25, 0.5, 0.95]
    assert np.quantile(quick, shares) == pytest.approx(np.quantile(plain, shares), rel=0.03)


@pytest.mark.parametrize(
    ("hazard_ratio", "center", "flag"), [(2, "0", "worse"), (0.5, "1", "better")]
)
def test_a_signal_stays_with_its_date_and_threshold(programs, hazard_ratio, center, flag):
    patients, model = programs
    runs = [
        al.cusum(cohort_on(patients, day, model), hazard_ratio, until=UNTIL, alpha=0.2)
        for day in pd.date_range("2021-01-31", UNTIL, freq="2ME")
    ]
    for day, run in zip(pd.date_range("2021-01-31", UNTIL, freq="2ME"), runs, strict=True):
        final = runs[-1].loc[run.index]
        signalled = final["first_signal"] <= day
        assert (run["flag"] == flag).equals(signalled)
        assert (run["peak"] > run["threshold"]).equals(signalled)
        assert np.allclose(run["threshold"][signalled], final["threshold"][signalled])
    assert runs[-1]["flag"][center] == flag != runs[0]["flag"][center]
    assert al.cusum(cohort_on(patients, UNTIL, model), hazard_ratio)["flag"][center] == flag


def test_a_center_alone_has_the_threshold_that_it_has_in_its_registry(programs):
    patients, model = programs
    both = patients, patients[patients["center"] == 2]
    together, alone = (al.cusum(cohort_on(each, "2022-03-31", model), until=UNTIL) for each in both)
    assert alone["threshold"]["2"] == pytest.approx(together["threshold"]["2"], abs=1e-3)


def test_days_after_the_planned_end_are_not_judged_and_that_is_said(programs):
    cohort = cohort_on(programs[0], UNTIL, programs[1])
    table = al.cusum(cohort, until="2021-01")
    assert table["flag"]["0"] == "as expected"
    assert "past the planned monitoring" in table["note"]["0"]
    with pytest.raises(al.InputError, match="to end on 2020-12-31, but the data begin on 2021"):
        al.cusum(cohort, until=2020)
    with pytest.raises(al.InputError, match="above 1, for a rise, or under 1"):
        al.cusum(cohort, 1)


def test_the_first_months_need_no_saved_model_and_the_command_says_what_holds(
    programs, tmp_path, cli
):
    known_on(programs[0], "2021-03-31").to_csv(tmp_path / "d.csv", index=False)
    (study := tmp_path / "study.yml").write_text(STUDY + f"monitor_until: {UNTIL}")
    done = cli("table", study, "--metric", "cusum")
    assert done.exit_code == 0
    assert f"monitoring up to {UNTIL}" in done.stderr
    known_on(programs[0], UNTIL).to_csv(tmp_path / "d.csv", index=False)
    study.write_text(STUDY)
    assert "for one look" in cli("table", study, "--metric", "cusum").stderr


def test_the_first_months_report_of_a_center_alone(programs, tmp_path, cli):
    known_on(programs[0].query("center == 2"), "2021-02-28").to_csv(tmp_path / "d.csv", index=False)
    programs[1].write(tmp_path / "m.json")
    (study := tmp_path / "study.yml").write_text(
        f"{STUDY}monitor_until: {UNTIL}\nbenchmark_model: m.json"
    )
    done = cli("run", study, "--out", tmp_path / "out", "--center-pages")
    assert done.exit_code == 0, done.stderr
    for page in (tmp_path / "out/report.html", *(tmp_path / "out/centers").iterdir()):
        text = page.read_text("utf-8")
        assert f"monitoring up to {UNTIL}" in text
        assert "has no peers here" in text


def test_the_stored_run_meets_the_target():
    """This checks a committed table, and no code. nbval ties the two by a few live replicates."""
    table = stored("monthly_cusum")
    steady = table[(table["replicates"] > 100) & ~table["design"].str.startswith("Growing")]
    assert len(steady) == 12
    assert steady["signal"].between(0.035, 0.065).all()
    assert not table["signals_that_went"].any()
