"""What the test of a count allows for, and what a result shows of a center that it cannot judge."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import analysis_lib as al
from analysis_lib.app.validation.hard import HardRegistry
from analysis_lib.metrics.allowances import widening
from analysis_lib.metrics.doubts import FEWER_COMPETING, competing_flags
from analysis_lib.models.ties import discrete_expected, discrete_power
from tests.cohorts import cohort_of, random_frame

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")


def test_the_models_and_the_imputations_variances_add_up_beyond_a_tenth():
    factor, _ = widening(np.array([0.04, 0.3, 0.2]), np.array([0.04, 0.0, 0.5]))
    assert factor == pytest.approx([1, 1.2, 1.6])


def test_tied_times_move_the_null_by_all_but_a_tenth_of_a_standard_deviation():
    cohort = HardRegistry(0.5, 30, 300, 1, 1, steps=5).draw(np.random.default_rng(0))[0]
    table = al.smr(cohort)
    risk = cohort.stratified_fit.risk
    exact = discrete_expected(cohort.pooled_sets, risk ** discrete_power(cohort.center_sets, risk))
    null = table["expected"] * table["tie_correction"]
    left = (cohort.per_center(exact) - null).abs() / np.sqrt(table["expected"])
    assert left[table["tie_correction"] != 1].to_numpy() == pytest.approx(0.1)
    # Peers are compared on that null too.
    peers = al.checks.peers(table.drop(columns="widening", errors="ignore"))
    mean, observed = peers.attrs["factor"] * null, table["observed"]
    mid_p = stats.poisson.cdf(observed, mean) - stats.poisson.pmf(observed, mean) / 2
    assert peers["z"].to_numpy() == pytest.approx(stats.norm.ppf(mid_p), abs=1e-5)


def test_a_saved_baseline_is_as_unsure_as_its_events_make_it():
    model = al.saved_model(cohort_of(random_frame(0, whole_times=False), []))
    table = al.smr(cohort_of(random_frame(1, 2000, whole_times=False), [], benchmark_model=model))
    assert table["widening"].tolist() == pytest.approx(list(0.9 + table["expected"] / model.events))


def test_a_center_that_is_not_evaluable_has_no_interval():
    frame = random_frame(0, 1200)
    frame.loc[(frame["center"] == 0) & (frame["time"] > 6), ["time", "event"]] = 7, False
    row = al.excess_survival(cohort_of(frame)).loc["0"]
    assert row["flag"] == "not evaluable" and np.isfinite(row["estimate"])
    assert row[["lower", "upper", "p_value"]].isna().all()


def test_few_competing_events_are_noted_only_beside_a_flag_of_worse():
    rng = np.random.default_rng(0)
    center = np.repeat(range(8), 500)
    own = rng.exponential(np.select([center == 0, center == 1], [15, 200], 40))
    other = rng.exponential(np.where(center < 2, 100, 15))
    frame = pd.DataFrame({"center": center, "time": np.minimum(own, other)})
    cohort = cohort_of(frame.assign(event=1 + (other < own)), [], competing_values=2)
    assert competing_flags(cohort)[1][:2].all()
    noted = al.excess_incidence(cohort)["note"].str.contains(FEWER_COMPETING.cause)
    assert noted[:2].tolist() == [True, False]


def test_a_cohort_with_borrowed_scores_fits_its_own_at_another_outcome():
    frame = random_frame(0).assign(x=lambda rows: rows["x"].mask(rows.index < 20))
    scored = cohort_of(frame, imputation=al.Imputation(neutral=True)).with_scores()
    part = scored.subset(scored.center < 4)
    assert len(part.stratified_fit.risk) == len(part)
