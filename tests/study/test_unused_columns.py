"""`centerprofile check` on the columns that the risk model leaves out."""

import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app.study.unused import unused_columns
from analysis_lib.errors import quietly
from tests.studies import write

STUDY = "center: center\ncovariates: [age]\ninclude: {adult: {is: [1]}}\n"
TIMED, SIZE = "time: days\nevent: died\nhorizon: 365\n", 4000


def patients(seed=0, effect=0.7):
    """Center 0 has the frail. `even` matters as much, but is the same in every center."""
    rng, center = np.random.default_rng(seed), np.arange(SIZE) % 10
    age, frailty, even = rng.normal(size=(3, SIZE))
    frailty += center == 0
    even = np.repeat(even[: SIZE // 10], 10)
    days = np.ceil(rng.exponential(1500 / np.exp(0.3 * age + effect * frailty + effect / 4 * even)))
    columns = {"center": center, "age": age, "frailty": frailty, "even": even}
    columns |= {"days": days.clip(max=500), "died": (days <= 365) * 1, "adult": 1}
    columns |= {"size": center * 3.0, "key": [f"P{k}" for k in range(SIZE)]}
    frame = pd.DataFrame(columns | {f"noise{k}": rng.normal(center) for k in range(5)})
    frame.loc[rng.choice(SIZE, 200), "adult"] = 0
    frame.loc[rng.choice(SIZE, 50), "age"] = np.nan
    return frame


def unused(folder, frame, more=TIMED, name="d.csv"):
    write(frame, folder / name)
    (folder / "study.yml").write_text(f"data: {name}\n{STUDY}{more}")
    with quietly():
        return unused_columns(al.load_study(folder / "study.yml"))


@pytest.mark.parametrize("name", ["d.csv", "d.parquet"])
def test_the_column_that_would_change_a_verdict_comes_first_with_its_effect(tmp_path, name):
    frame = patients()
    found = unused(tmp_path, frame.assign(cause=np.where(frame["died"], "heart", "")), name=name)
    assert [each.name for each in found.weighty] == ["frailty"] and found.outcomes == ["cause"]
    with quietly():
        both = [
            al.smr(al.Cohort.from_frame(frame.query("adult == 1"), "center", "days", "died", names))
            for names in (["age"], ["age", "frailty"])
        ]
    first = found.weighty[0]
    assert first.center == "0" and first.flags > 0
    assert first.factor == pytest.approx(both[1]["expected"]["0"] / both[0]["expected"]["0"], 0.03)


@pytest.mark.parametrize(
    "written",
    [
        lambda x: pd.Timestamp("1960-01-01") - pd.to_timedelta((x * 3650).round(), "D"),
        lambda x: pd.cut(x, [-9, -1, 0, 1, 9], labels=list("abcd")).astype(str),
        lambda x: x.mask(x.index % 400 == 7, 9999).mask(x.index % 9 == 0),
        lambda x: np.where(x > 0.5, "Y", ""),
    ],
    ids=["a date", "a category", "with gaps and a code", "a tick"],
)
def test_however_it_is_written(tmp_path, written):
    frame = patients()
    found = unused(tmp_path, frame.assign(frailty=written(frame["frailty"])))
    assert found.weighty[0].name == "frailty"


@pytest.mark.parametrize("more", ["outcome: died\n", TIMED + "describe: [frailty]\n"])
def test_a_binary_outcome_and_a_described_variable(tmp_path, more):
    frame = patients() if "days" in more else patients().drop(columns="days")
    assert [each.name for each in unused(tmp_path, frame, more).weighty] == ["frailty"]


def test_reading_in_parts_changes_nothing(tmp_path, monkeypatch):
    whole = unused(tmp_path, patients())
    monkeypatch.setattr("analysis_lib.app.readers.text.BLOCK", 20_000)
    monkeypatch.setattr("analysis_lib.app.readers.some_rows.CELLS", 3 * SIZE)
    lines = (tmp_path / "d.csv").read_text().splitlines()
    (tmp_path / "d.csv").write_text("\n".join(["Title", *lines[:900], "", " ", *lines[900:]]))
    with quietly():
        assert unused_columns(al.load_study(tmp_path / "study.yml")) == whole


def test_a_column_of_the_joined_file(tmp_path):
    frame = patients()
    write(frame[["key", "frailty"]].sample(frac=0.9, random_state=0), tmp_path / "j.csv")
    found = unused(tmp_path, frame.drop(columns="frailty"), TIMED + "join: {data: j.csv, key: key}")
    assert found.weighty[0].name == "frailty"


@pytest.mark.parametrize("seed", range(3))
def test_columns_that_only_differ_between_centers_are_not_named(tmp_path, seed):
    assert unused(tmp_path, patients(seed, effect=0)) == (10, [], [])


def test_it_is_advice_for_the_analyst_and_no_note(tmp_path, cli):
    unused(tmp_path, patients())
    said = cli("check", tmp_path / "study.yml").stdout
    assert "'frailty' predicts the event within" in said and "known at time 0" in said
    assert "frailty" not in cli("table", tmp_path / "study.yml", "--metric", "stress_test").output


def test_a_covariate_that_is_a_second_outcome_is_named(tmp_path, cli):
    frame = patients()
    frame["relapsed"] = frame["died"].mask(frame.index % 20 == 0, 1 - frame["died"])
    write(frame, tmp_path / "d.csv")
    for covariate, is_named in [("relapsed", True), ("frailty", False)]:
        text = f"data: d.csv\n{STUDY}{TIMED}".replace("[age]", f"[age, {covariate}]")
        (tmp_path / "study.yml").write_text(text)
        said = cli("check", tmp_path / "study.yml").output
        assert ("covariates nearly give away the event or its time: 'relapsed'" in said) == is_named
