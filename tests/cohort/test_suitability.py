"""A saved model knows where it applies."""

import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from tests.studies import cohort_from

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")
NUMBERS = ["age", "weight", "urea", "female", "dose"]


def patients(seed=0, n=3000, factor=1.0, spread=0.0):
    rng, center = np.random.default_rng(seed), np.arange(n) % 10
    frame = pd.DataFrame({"center": center, "age": rng.normal(60 + spread * (center - 4.5), 12)})
    frame["weight"], frame["urea"] = rng.normal(80, 15, n), rng.lognormal(1.5, 0.6, n)
    frame["female"], frame["dose"] = (
        rng.integers(2, size=n),
        (rng.random(n) < 0.2) * rng.lognormal(0, 1, n),
    )
    days = rng.exponential(
        1200 / factor / np.exp(0.06 * (frame["age"] - 60) + 0.04 * frame["urea"])
    )
    return frame.assign(days=days.clip(max=400), status=(days < 400) * 1)


@pytest.fixture(scope="module")
def model():
    return al.saved_model(cohort_from(patients(), NUMBERS))


def judged(frame, model):
    return cohort_from(frame, [], benchmark_model=model)


def undescribed(model):
    content = model.model_dump()
    for coding in content["covariates"].values():
        coding.update(typical=None, codes=[])
    return al.SavedModel.model_validate(content)


def test_the_file_holds_no_patients_value(model):
    for name in ("age", "weight", "urea", "dose"):
        usual = model.covariates[name].typical
        assert not np.isclose(
            patients()[name].to_numpy()[:, None], [usual.middle, usual.spread], 1e-7
        ).any()
    age = model.covariates["age"].typical
    assert (age.middle, age.spread) == (round(patients()["age"].median()), 12)


@pytest.mark.parametrize(
    "change",
    [
        "age = age * 12",
        "age = 2020 - age",
        "age = (age - 60) / 12",
        "weight = weight * 2.2",
        "urea = urea * 6",
        "urea = urea / 6",
        "female = female + 1",
        "dose = dose * 1000",
    ],
)
def test_another_unit_or_coding_is_an_error_that_names_the_covariate(model, change):
    with pytest.raises(
        al.InputError, match=f"'{change.split()[0]}'.* coding than in the saved model"
    ):
        judged(patients(1, 120).eval(change), model)


def test_like_patients_pass_however_few_and_whatever_their_case_mix(model):
    for seed in range(40):
        cohort = judged(
            patients(seed, 60 + 40 * seed, spread=4).query(f"center == {seed % 10}"), model
        )
        assert cohort.diagnostics.suitability.findings == ()
        assert al.smr(cohort)["flag"].item() != "not evaluable"


def test_one_center_in_another_unit_gets_no_verdict_and_the_rest_keep_theirs(model):
    frame = patients(1)
    table = al.smr(
        judged(frame.assign(urea=frame["urea"] / np.where(frame["center"] == 3, 18, 1)), model)
    )
    assert list(table.index[table["flag"] == "not evaluable"]) == ["3"]
    assert "'urea'" in table["note"]["3"]


def test_no_regulators_rule_judges_a_center_that_the_smr_cannot(model):
    frame = patients(1, factor=np.where(np.arange(3000) % 10 == 5, 4, 1))
    cohort = judged(frame.assign(age=frame["age"] / np.where(frame["center"] == 3, 12, 1)), model)
    table = al.smr(cohort)
    assert table["estimate"]["3"] > 10
    for flagged in al.optn_2014(table), al.cms_2007(table), al.optn_2022(cohort)["flagged"]:
        assert list(table.index[flagged]) == ["5"]
    assert list(table.index[al.srtr_hazard_ratio(table)["tier"].isna()]) == ["3"]


@pytest.mark.parametrize("change", ["urea = urea * 88", "age = age / 12", "age = age * 3"])
def test_with_an_old_model_an_absurd_total_gives_no_verdict(model, change):
    cohort = judged(patients(1, 600).eval(change), undescribed(model))
    assert (al.smr(cohort)["flag"] == "not evaluable").all()
    assert any("absurd" in caution for caution in cohort.cautions)


def test_a_disaster_is_still_flagged_if_the_units_are_known_to_be_right(model):
    assert (
        al.smr(judged(patients(1, 600, factor=15).query("center == 0"), model))["flag"].item()
        == "worse"
    )


def test_a_baseline_of_one_step_cannot_judge_earlier_events():
    frame = patients().eval("status = days < 365").assign(days=365)
    one_step = al.saved_model(cohort_from(frame, ["age"]))
    assert not al.smr(judged(frame, one_step))["note"].any()
    with pytest.raises(al.InputError, match=r"one step, at time 365.* rows "):
        judged(patients(1), one_step)


def test_times_of_another_resolution_are_a_doubt_and_like_ones_are_none():
    def rounded(seed, step):
        return patients(seed, factor=2).assign(days=lambda f: np.ceil(f["days"] / step) * step)

    models = {step: al.saved_model(cohort_from(rounded(0, step), ["age"])) for step in (1, 365 / 4)}
    for theirs, model in models.items():
        for ours in models:
            notes = al.smr(judged(rounded(1, ours), model))["note"]
            assert (notes != "").tolist() == [ours != theirs] * 10


def test_deaths_on_day_zero_raise_no_doubt():
    frame = patients(n=1500).assign(days=lambda f: np.floor(f["days"]), start="2020-01-01")
    frame.loc[(frame["status"] == 1) & (frame.index % 7 < 3), "days"] = 0
    own = cohort_from(frame, ["age"], start="start")
    late = cohort_from(frame.assign(entry=frame.index % 3 * 9.0), ["age"], entry="entry")
    for table in (al.cusum(own), al.smr(judged(frame, al.saved_model(own))), al.smr(late)):
        assert not table["note"].any()


def test_very_coarse_times_are_mended_with_late_entry_and_a_doubt_against_a_saved_model():
    frame = patients(n=100_000, factor=2, spread=4).assign(
        days=lambda f: np.ceil(f["days"] / 182.5) * 182.5
    )
    late = al.smr(
        cohort_from(
            frame.assign(entry=(frame.index % 3 == 0) * 182.5), ["age", "urea"], entry="entry"
        )
    )
    saved = al.smr(judged(frame, al.saved_model(cohort_from(frame, ["age", "urea"]))))
    assert (late["flag"] != "as expected").sum() <= 1 < (saved["flag"] != "as expected").sum()
    assert saved.query("flag != 'as expected'")["note"].str.contains("too coarse").all()


def test_drift_is_said_once_and_peers_decide_what_is_firm(model):
    frame = pd.concat(
        [patients(1, factor=1.5).query("center > 0"), patients(2, factor=3.5).query("center == 0")]
    )
    table = al.stress_test(cohort := judged(frame, model))
    (caution,) = cohort.cautions
    assert (
        f"have {table['observed'].sum() / table['expected'].sum():.1f} times the events" in caution
    )
    assert not table["note"].any()
    assert (table["flag"] == "worse").sum() > 6
    assert list(table.index[table["verdict"] == "firm"]) == ["0"]
    alone = al.stress_test(judged(frame.query("center == 0"), model))
    assert "no peers here" in alone["reason"].item()
