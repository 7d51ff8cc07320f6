from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import analysis_lib as al
from analysis_lib.app.report.plan import plan_for
from analysis_lib.app.validation.studies import stored
from analysis_lib.metrics.cusum import _null_peaks, one_sided
from tests.cohorts import (
    LUNG_STUDY,
    cohort_of,
    further_lung,
    lung_cohort,
    random_frame,
    seeds,
    write_study,
)
from tests.r_results_further import LUNG

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")


def dated(seed, whole_times=True):
    frame = random_frame(seed, whole_times=whole_times)
    return frame.assign(start=np.datetime64("2020-01-01") + frame.index.to_numpy() * 7 % 90)


def test_by_hand():
    """The hazard steps by 1/4 at time 1 and by 1/3 at 3. A's second patient starts a day late."""
    frame = pd.DataFrame({"center": list("AABB"), "time": [1, 3, 4, 4], "event": [1, 1, 0, 0]})
    frame["start"] = ["2020-01-01", "2020-01-02", "2020-01-01", "2020-01-01"]
    charts = al.cusum_charts(cohort_of(frame, [], 4, start="start"))
    first = np.log(2) - 1 / 4
    assert charts["o_minus_e"]["A"].tolist() == pytest.approx([0, 3 / 4, 1 / 2, 1 / 2, 7 / 6])
    assert charts["one_sided"]["A"].tolist() == pytest.approx(
        [0, first, first - 1 / 4, first - 1 / 4, first - 1 / 4 + np.log(2) - 1 / 3]
    )


def test_against_r():
    table = al.cusum(lung_cohort(further_lung(), start="start"))
    assert table["estimate"].tolist() == pytest.approx(LUNG["cusum_o_minus_e"], rel=1e-6)
    assert table["peak"].tolist() == pytest.approx(LUNG["cusum_peak"], rel=1e-6)


@pytest.mark.parametrize("adjust", ["none", "bonferroni"])
@given(seed=seeds)
def test_it_ends_at_the_smrs_gap_and_signals_when_it_first_passes_its_threshold(adjust, seed):
    frame = dated(seed, whole_times=False).eval("entry = time * (x > 1) / 2")
    cohort = cohort_of(frame, start="start", entry="entry", ties="breslow", time_unit="weeks")
    table, smr = al.cusum(cohort, adjust=adjust, replicates=200), al.smr(cohort)
    assert table["estimate"].tolist() == pytest.approx((smr["observed"] - smr["expected"]).tolist())
    above = al.cusum_charts(cohort)["one_sided"] > table["threshold"]
    assert above.any().equals(table["flag"] == "worse")
    assert above.idxmax()[above.any()].tolist() == table["first_signal"].dropna().tolist()


def test_null_peaks_are_those_of_a_plain_simulation_by_day():
    rng, expected = np.random.default_rng(0), np.linspace(0, 0.4, 100) * (np.arange(100) % 2)
    plain = one_sided(rng.poisson(expected, (20_000, 100)), expected, 2).max(axis=1)
    quick, shares = _null_peaks(expected, 2, 20_000, rng), [0.25, 0.5, 0.95]
    assert np.quantile(quick, shares) == pytest.approx(np.quantile(plain, shares), rel=0.03)


def test_one_center_alone_has_the_same_chart():
    frame = dated(0)
    whole = cohort_of(frame, start="start", ties="breslow")
    alone = cohort_of(
        frame.query("center == 2"), [], start="start", benchmark_model=al.saved_model(whole)
    )
    columns = ["expected", "peak", "threshold"]
    own, theirs = (al.cusum(c).loc["2", columns].tolist() for c in (alone, whole))
    assert own == pytest.approx(theirs, rel=0.03)


def test_it_needs_dates(lung):
    with pytest.raises(al.InputError, match="give the study `start`, or `dates`"):
        al.cusum(lung)
    frame = dated(0)
    frame.loc[5, "start"] = pd.NaT
    with pytest.raises(al.InputError, match="there is none in row 5"):
        al.cusum(cohort_of(frame, start="start"))


def test_a_report_says_why_it_has_no_chart_without_naming_rows(tmp_path):
    frame = further_lung()
    frame.loc[0, "start"] = pd.NaT
    study = al.load_study(write_study(tmp_path, LUNG_STUDY + "start: start", frame))
    (reason,) = plan_for(study, ["cusum"]).left_out
    assert reason.endswith("there is none in some rows.")


def test_the_stored_run_meets_the_target():
    """This checks a committed table, and no code. nbval ties the two by a few live replicates."""
    quarters = stored("cusum_signals").query("registry == 'Kidney'")["worse"]
    assert len(quarters) == 4
    assert quarters.between(0.04, 0.06).all()


def test_a_cohort_keeps_its_null_charts_for_the_same_settings_only(monkeypatch):
    cohort, peaks = cohort_of(dated(0), start="start"), Mock(wraps=_null_peaks)
    monkeypatch.setattr("analysis_lib.metrics.cusum._null_peaks", peaks)
    al.cusum(cohort), al.cusum(cohort, alpha=0.01)
    assert peaks.call_count == len(cohort.centers)
    for other in {"seed": 1}, {}, {"hazard_ratio": 3}, {}, {"replicates": 500}:
        afresh = al.cusum(cohort_of(dated(0), start="start"), **other)
        pd.testing.assert_frame_equal(al.cusum(cohort, **other), afresh)
