"""What a pandas user would try gives the right result, or a message that says what to do."""

import datetime
import inspect
import types

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import analysis_lib as al
from tests.cohorts import cohort_of, further_lung, lung_cohort, lung_frame, random_frame

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")


def assert_same_smr(one, other):
    pd.testing.assert_frame_equal(al.smr(one), al.smr(other), rtol=1e-9)


@pytest.mark.parametrize(
    "mask",
    [
        lambda frame, cohort: frame["sex"] == 2,
        lambda frame, cohort: (frame["sex"] == 2).sort_index(),
        lambda frame, cohort: (frame["sex"] == 2).to_numpy(),
        lambda frame, cohort: (frame["sex"] == 2).astype("boolean"),
        lambda frame, cohort: frame["sex"] - 1,
        lambda frame, cohort: list(frame["sex"] - 1.0),
        lambda frame, cohort: cohort.patients["sex"][::-1] - 1,
        lambda frame, cohort: cohort.patients["sex"].to_numpy() == 2,
        lambda frame, cohort: cohort.frame()["sex"] > 0,
        lambda frame, cohort: np.flatnonzero(cohort.patients["sex"] == 2),
    ],
)
@pytest.mark.parametrize("complete", [False, True])
def test_a_subset_has_the_patients_that_were_meant(mask, complete):
    frame = lung_frame()
    if complete:  # no row is dropped, so only the index tells labels from positions
        frame = frame.loc[lung_cohort().row_labels].reset_index(drop=True)
    cohort = lung_cohort(frame := frame.sample(frac=1, random_state=0))
    women = cohort.row_labels[cohort.patients["sex"] == 2]
    assert cohort.subset(mask(frame, cohort)).row_labels.equals(women)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (lambda frame: frame["sex"], "Compare it first"),
        (lambda frame: (frame["sex"] == 2)[:50], "does not match the 216 patients"),
        (lambda frame: np.ones(50, dtype=bool), "50 values for the 216 patients"),
        (
            lambda frame: (frame["meal.cal"] > 900).mask(frame["meal.cal"].isna()),
            "no value in rows",
        ),
        (lambda frame: frame.index[frame["age"] > 0][:100], "labels or patients' positions"),
        (lambda frame: [3, 216], "under 216"),
        (lambda frame: "sex == 2", "one mask"),
        (lambda frame: ["1", "3"], "a mask of true and false"),
        (lambda frame: [], "No patient"),
    ],
)
def test_an_unclear_subset_is_refused(lung, rows, message):
    with pytest.raises(al.InputError, match=message):
        lung.subset(rows(lung_frame()))


def test_pandas_rows_are_not_taken_for_a_files_lines():
    cohort = al.load_study(al.resources.EXAMPLES / "lung.yml").cohort
    with pytest.raises(al.InputError, match=r"index of `cohort\.patients`"):
        cohort.subset(pd.Series(np.arange(400) % 2 == 0))


def test_a_new_covariate_joins_the_model_and_an_unknown_one_is_named(lung):
    frame, names = lung_frame(), ["age", "sex", "ph_ecog", "wt.loss"]
    assert_same_smr(lung.with_covariate("wt.loss", frame["wt.loss"]), lung_cohort(covariates=names))
    with pytest.raises(al.InputError, match="Did you mean 'age'"):
        lung.with_variables([al.Variable("agee", spline=3)])


@pytest.mark.parametrize(
    "period", [(2020, 2021), ("2020", "2021-12"), {"from": 2020, "to": 2021.0}]
)
def test_a_year_in_a_period_counts_whole(period):
    whole = lung_cohort(further_lung(), start="start", period=("2020-01-01", "2021-12-31"))
    assert_same_smr(lung_cohort(further_lung(), start="start", period=period), whole)


def test_a_month_as_the_data_cut_ends_on_its_last_day():
    cohort = lung_cohort(further_lung(), start="start", data_cut="2024-02")
    assert np.datetime64(int(cohort.calendar.cut), "D") == np.datetime64("2024-02-29")


def test_missing_values_that_became_text_are_missing_again():
    frame = random_frame(0).astype({"center": float})
    frame.loc[:29, "center"] = frame.loc[40:49, "group"] = np.nan
    text = frame.astype({"center": str, "group": str})
    assert_same_smr(cohort := cohort_of(text), cohort_of(frame))
    assert sum("the text 'nan'" in caution for caution in cohort.cautions) == 2
    assert "nan" in cohort_of(text, real={"center": "nan"}).centers


@pytest.mark.parametrize("reference", [0, 1.0, np.int64(2)])
def test_a_number_as_the_reference_makes_a_category(reference):
    cohort = lung_cohort(covariates=[al.Variable("ph_ecog", reference=reference)])
    assert cohort.design.references == {"ph_ecog": str(int(reference))}


def test_a_stray_word_among_a_few_numbers_is_named():
    frame = lung_frame().astype({"ph_ecog": "string"})
    frame.loc[7, "ph_ecog"] = "?"
    with pytest.raises(al.InputError, match=r"'ph_ecog' has text .* '\?' in row 7"):
        lung_cohort(frame)
    assert "?" in lung_cohort(frame.astype({"ph_ecog": "category"})).design.levels["ph_ecog"]


def test_columns_may_be_named_by_numbers():
    frame = random_frame(0)
    numbered = frame.set_axis(range(5), axis=1)
    cohort = al.Cohort.from_frame(numbered, 0, 1, 2, [3, 4], 10, 1, interactions=[(3, 4)])
    assert_same_smr(cohort, cohort_of(frame, interactions=[("x", "group")]))
    assert list(numbered) == list(range(5))


def test_one_code_needs_no_list():
    frame = further_lung()
    words = frame.assign(status=frame["kind"].map({0: "alive", 1: "failed", 2: "died"}))
    one = lung_cohort(words, event_values="failed", competing_values="died")
    assert_same_smr(one, lung_cohort(frame.assign(status=frame["kind"]), competing_values=2))
    assert one.competing.any()


@pytest.mark.parametrize("form", [str, pd.Timestamp])
def test_a_time_has_the_date_of_its_own_clock(form):
    frame = further_lung()
    clocks = np.where(frame.index % 2, "T23:30:00-05:00", "T00:30:00+02:00")
    stamps = [
        form(day + clock) for day, clock in zip(frame["start"].astype(str), clocks, strict=True)
    ]
    mixed = lung_cohort(frame.assign(start=stamps), start="start")
    assert (mixed.calendar.start == lung_cohort(frame, start="start").calendar.start).all()


@pytest.mark.parametrize("dtype", ["timedelta64[ns]", object, pd.ArrowDtype(pa.duration("s"))])
def test_durations_are_days_or_the_unit_that_is_given(dtype):
    frame = further_lung()
    spans = {k: pd.to_timedelta(frame[k], unit="D").astype(dtype) for k in ("time", "entry", "age")}
    plain, year = lung_cohort(frame, entry="entry"), datetime.timedelta(365)
    assert_same_smr(lung_cohort(frame.assign(**spans), entry="entry"), plain)
    weeks = lung_cohort(frame.assign(**spans), entry="entry", horizon=year, time_unit="weeks")
    assert weeks.horizon == 365 / 7
    assert_same_smr(weeks.with_horizon(year / 2), plain.with_horizon(182.5))
    with pytest.raises(al.InputError, match="time_unit"):
        lung_cohort(horizon=year)


def test_another_librarys_table_converts_itself(lung):
    assert_same_smr(lung_cohort(pa.Table.from_pandas(lung_frame())), lung)
    with pytest.raises(al.InputError, match="must be a DataFrame"):
        lung_cohort("lung.csv")


def public_functions():
    for found in map(al.__getattr__, al.__all__):
        if isinstance(found, types.ModuleType):
            own = [v for k, v in vars(found).items() if k[0] != "_" and inspect.isfunction(v)]
            yield from (function for function in own if function.__module__ == found.__name__)
        elif inspect.isfunction(found):
            yield found


def test_every_function_of_a_cohort_says_how_to_get_one(kidney):
    tried = 0
    for function in public_functions():
        for name, parameter in inspect.signature(function).parameters.items():
            for wrong in (kidney, lung_frame()) if parameter.annotation is al.Cohort else ():
                with pytest.raises(al.InputError, match=r"needs a (Cohort|DataFrame)"):
                    function(**{name: wrong})
                tried += 1
    assert tried > 60


@pytest.mark.parametrize("function", [al.event_chance, al.funnel, al.follow_up_funnel])
def test_an_unknown_rule_is_refused(lung, function):
    with pytest.raises(al.InputError, match="rule must be one of"):
        function(lung, rule="calibrate")


def test_expectations_add_up_to_the_tables_after_a_neutral_imputation():
    cohort = lung_cohort(covariates=["age", "meal.cal"], imputation=al.Imputation(neutral=True))
    chance = al.event_chance(cohort, rule="calibrated")
    assert np.allclose(cohort.per_center(al.expected_events(cohort)), al.smr(cohort)["expected"])
    assert np.allclose(cohort.per_center(chance), al.funnel(cohort)["expected"])
    each = [al.expected_survival(data) for data in cohort.completed]
    assert np.allclose(al.expected_survival(cohort), np.mean(each, axis=0))
    by_hand = al.estimators.expected_events(
        cohort.time, cohort.event, cohort.stratified_fit.risk, "breslow"
    )
    assert np.allclose(al.expected_events(cohort, ties="breslow"), by_hand)  # as notebook 3 asserts
