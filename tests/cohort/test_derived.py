"""A derived cohort is the cohort that `from_frame` builds from the same rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import analysis_lib as al
from tests.cohorts import cohort_of, random_frame, seeds
from tests.studies import registry, study_of, write

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")
DESIGNS = {
    "plain": {},
    "imputed": {"imputation": al.Imputation(2, neutral=True)},
    "penalized": {"imputation": al.Imputation(2)},
    "late entry": {"entry": "entry"},
    "a period": {"start": "start", "period": ("2020-01-20", "2020-04-01")},
    "a data cut": {"start": "start", "data_cut": "2020-04-05"},
    "competing": {"competing_values": 2},
}


def untidy(seed, design):
    """Center 0 is worse, 1 lacks x for its late deaths, 2 has a code, and 3 has copied rows."""
    rng, frame = np.random.default_rng(seed), random_frame(seed, 720, whole_times=False)
    frame["event"] = frame["event"] * rng.choice([1, 1, 2 if design == "competing" else 1], 720)
    frame["time"] /= np.where(frame["center"] == 0, 3, 1)
    frame["age"] = rng.normal(60, 8, 720).round()
    frame["entry"] = np.where(rng.random(720) < 0.4, frame["time"] * rng.uniform(0, 1.1, 720), 0)
    frame["start"] = np.datetime64("2020-01-01") + rng.integers(90, size=720)
    frame.loc[(frame["center"] == 1) & (frame["event"] == 1) & (frame["time"] > 6), "x"] = np.nan
    frame.loc[frame.index[frame["center"] == 2][:1], "age"] = 999
    frame.loc[rng.choice(720, 6), "group"] = None
    frame.loc[rng.choice(720, 3), "time"] = np.nan
    small = frame[:8].assign(center=9)
    frame = pd.concat([frame, frame[frame["center"] == 3][:12], small]).sample(
        frac=1, random_state=1
    )
    return frame.set_axis(rng.permutation(len(frame)) * 3)


def build(frame, design, covariates=("x", "group", "age"), **changes):
    return cohort_of(frame, covariates, **{"min_center_size": 20} | DESIGNS[design] | changes)


def assert_alike(derived, fresh):
    assert derived.row_labels.equals(fresh.row_labels)
    assert derived.cautions == fresh.cautions
    assert (derived.dropped_out == fresh.dropped_out).all()
    for metric in ["smr"] + ["srr"] * (fresh.entry is None):
        ours, theirs = (al.stress_test(cohort, metric) for cohort in (derived, fresh))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9)


def shorter(cohort, frame, changes, rng):
    horizon = rng.choice([3, 5, 14])
    return cohort.with_horizon(horizon), frame, changes | {"horizon": horizon}


def fewer(cohort, frame, changes, rng):
    mask = pd.Series(rng.random(len(frame)) < 0.8, frame.index)
    chosen = frame[mask & frame["center"].astype(str).isin(cohort.centers)]
    return cohort.subset(mask.sort_index()), chosen, changes | {"min_center_size": 1}


def patients_alone(cohort, frame, changes, rng):
    mask = rng.random(len(cohort)) < 0.8
    return cohort.subset(mask), frame.loc[cohort.row_labels[mask]], changes | {"min_center_size": 1}


def without(cohort, frame, changes, rng):
    names = [variable.name for variable in cohort.covariates]
    left = [variable for variable in cohort.covariates if variable.name != names[0]]
    return cohort.with_covariate(names[0], None), frame, changes | {"covariates": left}


def other_values(cohort, frame, changes, rng):
    age = frame["age"].clip(upper=90).mask(rng.random(len(frame)) < 0.05)
    return cohort.with_covariate("age", age[::-1]), frame.assign(age=age), changes


def declared(cohort, frame, changes, rng):
    age = al.Variable("age", transform="log")
    covariates = [*cohort.covariates[:-1], age]
    return cohort.with_variables([age]), frame, changes | {"covariates": covariates}


STEPS = [shorter, fewer, patients_alone, without, other_values, declared]


@pytest.mark.parametrize("design", DESIGNS)
@settings(max_examples=8)
@given(seeds, st.lists(st.sampled_from(STEPS), min_size=1, max_size=2))
def test_any_chain_of_derivations_equals_a_fresh_cohort(design, seed, steps):
    frame, changes, rng = untidy(seed, design), {}, np.random.default_rng(seed)
    cohort = build(frame, design)
    for step in steps:
        cohort, frame, changes = step(cohort, frame, changes, rng)
    assert_alike(cohort, build(frame, design, **changes))


@pytest.mark.parametrize("step", STEPS)
def test_each_derivation_equals_a_fresh_cohort(step):
    frame = untidy(0, "plain")
    derived, frame, changes = step(build(frame, "plain"), frame, {}, np.random.default_rng(0))
    assert_alike(derived, build(frame, "plain", **changes))


def test_dropped_late_deaths_are_no_doubt_before_they_happen():
    cohort = build(untidy(0, "plain"), "plain", horizon=25)
    assert "hold more than their share" in al.smr(cohort)["note"]["1"]
    assert "hold more than their share" not in al.smr(cohort.with_horizon(5))["note"]["1"]


def test_a_subset_keeps_a_small_center_and_goes_on_with_the_account(lung):
    women = lung.subset(lung.patients["sex"] == 2, "Men")
    assert women.per_center().min() < 5
    men = (lung.patients["sex"] == 1).sum()
    assert women.exclusions.steps == (*lung.exclusions.steps, ("Men", men, len(lung) - men))


def test_what_a_study_found_in_a_row_goes_with_that_row_or_its_variable(tmp_path):
    frame = registry().assign(height=170.0 + np.arange(len(registry())) % 20, weight=70.0)
    frame.loc[3, "height"] = 999
    more = "variables: {bmi: {derive: {bmi: {height: height, weight: weight}}}}"
    cohort = study_of(write(frame, tmp_path / "d.csv"), more, covariates="bmi").cohort

    def doubted(cohort):
        return al.smr(cohort)["note"].str.contains("'height'").sum()

    assert doubted(cohort) == doubted(cohort.subset(cohort.row_labels != 4)) == 1
    assert doubted(cohort.subset(cohort.row_labels != 5)) == 0
    assert doubted(cohort.with_covariate("bmi", None)) == 0


def test_a_cohort_with_other_outcomes_is_derived_from_its_own():
    rival = build(untidy(0, "competing"), "competing").rival
    early = rival.with_horizon(5)
    assert (early.event == rival.event & (rival.time <= 5)).all()


def test_a_series_that_reads_two_ways_is_taken_by_label_with_a_warning():
    frame = random_frame(1).sample(frac=1, random_state=0)
    cohort = cohort_of(frame)
    mask = pd.Series(cohort.time) > 5
    with pytest.warns(al.DataWarning, match=r"row_labels.*to_numpy") as warned:
        chosen = cohort.subset(mask)
        cohort.with_covariate("x", frame["x"].reset_index(drop=True))
    assert [each.filename for each in warned] == [__file__] * 2
    # Each way to say what is meant is quiet, and so is a mask that has only one reading.
    assert cohort.subset(mask.loc[cohort.row_labels]).row_labels.equals(chosen.row_labels)
    assert (cohort.subset(mask.to_numpy()).time > 5).all()
    assert (cohort.subset(frame["time"] > 5).time > 5).all()
    assert len(cohort.subset(mask | True)) == len(cohort)
