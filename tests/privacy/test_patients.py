"""What must not leave: values that single out a patient, and results of a hidden center."""

import json

import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app.cli.shared import open_study
from analysis_lib.app.page.sentences import filled
from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.app.report.run import run_study
from tests.cohorts import write_study

STUDY = """\
data: lung.csv
center: center
time: time
event: event
horizon: 10
min_center_size: 5
covariates: [x]
"""
PRIVATE = """\
draft: true
id: mrn
include:
  mrn: {is_not: [MRN7003, MRN7050, MRN7999]}
  born: {min: 1931-04-17}
  kind: {is: adult}
funnel_benchmark: {mrn: {is_not: [MRN7060]}}
variables:
  x: {real: [3.14159], missing: [2.71828]}
  kind: {recode: {adult: [adult, MRN7070], child: [child]}, same: {MRN7080: [MRN7081]}}
"""
DRAFT = "Draft: the roles of the columns are guesses that nobody has confirmed, so no flag is firm."


def patients(deaths, size=60):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"center": np.repeat(list(deaths), size)})
    frame["event"] = frame.groupby("center").cumcount() < frame["center"].map(deaths)
    frame["time"] = np.where(frame["event"], rng.uniform(1, 9, len(frame)), 12).round(2)
    return frame.assign(
        x=rng.normal(size=len(frame)).round(2),
        mrn=[f"MRN{7000 + k}" for k in frame.index],
        born=np.datetime64("1931-04-16") + np.arange(len(frame)),
        kind=np.where(frame.index % 10 == 9, "child", "adult"),
    )


@pytest.fixture(scope="module")
def draft(tmp_path_factory):
    """A run without `min_count`, of a draft whose file is full of patients' values."""
    folder = tmp_path_factory.mktemp("draft")
    frame = patients({"Ash": 20, "Bay": 25, "Elm": 30})
    frame.loc[[20, 21], "x"] = 9999
    study = open_study(write_study(folder, STUDY + PRIVATE, frame), None)
    run_study(study, folder / "out", {"shuffles": 1}, center_pages=True)
    return folder / "out"


@pytest.fixture(scope="module")
def hide(tmp_path_factory):
    """Ash has a small count, and Bay is its partner."""
    frame = patients({"Ash": 4, "Bay": 17, "Elm": 30, "Fir": 25})
    return Suppression(
        11, open_study(write_study(tmp_path_factory.mktemp("hide"), STUDY, frame), None).cohort
    )


def test_no_output_quotes_a_patients_value_or_line(draft):
    texts = [
        p.read_text("utf-8")
        for p in draft.rglob("*.*")
        if p.suffix in (".html", ".csv", ".json", ".ipynb")
    ]
    texts += [
        t.to_csv() for t in pd.read_excel(draft / "tables.xlsx", None, engine="calamine").values()
    ]
    for secret in (
        "MRN7003",
        "MRN7999",
        "MRN7060",
        "MRN7070",
        "MRN708",
        "1931-04",
        "3.14159",
        "2.71828",
        "lines 22",
    ):
        assert not any(secret in text for text in texts), secret
    report = (draft / "report.html").read_text("utf-8")
    assert "2 with mrn equal to any of 3 listed values; 1 with born before a limit" in report
    assert "with kind other than adult" in report
    assert "Rows affected: 2." in report
    settings = json.loads((draft / "manifest.json").read_text())["study"]
    assert settings["include"]["mrn"] == {"is_not": {"withheld": 3}}


def test_a_rule_on_the_id_is_never_quoted_and_a_round_bound_is(tmp_path):
    frame = patients({"Ash": 20, "Bay": 25}).assign(mrn=np.arange(1, 121), age=np.arange(120))
    rules = (
        "id: mrn\ninclude: {number: {max: 100}, age: {min: 18}}\nvariables: {number: {column: mrn}}"
    )
    steps = open_study(write_study(tmp_path, STUDY + rules, frame), None).cohort.exclusions.steps
    assert [step.reason for step in steps[1:3]] == ["With number over a limit", "With age under 18"]


def test_a_column_that_names_the_patients_is_not_described(tmp_path):
    frame = patients({"Ash": 20, "Bay": 25})
    study = open_study(write_study(tmp_path, STUDY + "describe: [mrn, kind]", frame), None)
    assert [variable.name for variable in study.variables] == ["x", "kind"]
    assert "mrn" not in study.cohort.patients
    assert study.notices == ("'mrn' is not described: its values would single out patients.",)


def test_every_page_of_a_draft_says_so_on_top(draft, cli):
    pages, notebooks = list(draft.rglob("*.html")), list(draft.glob("notebooks/*"))
    assert (len(pages), len(notebooks)) == (4, 6)
    for path in pages:
        assert DRAFT in path.read_text("utf-8").partition("</h1>")[2].splitlines()[1]
    for path in notebooks:
        assert json.loads(path.read_text("utf-8"))["cells"][0]["source"] == [f"**{DRAFT}**"]
    assert (draft / "report.html").read_text("utf-8").count(DRAFT) == 7  # and in each chapter
    assert list(pd.read_excel(draft / "tables.xlsx", engine="calamine")) == [DRAFT]
    assert cli("table", draft.parent / "study.yml").stderr.startswith(DRAFT)


def test_a_confirmed_study_has_no_banner(tmp_path, cli):
    assert "Draft" not in cli("table", write_study(tmp_path)).stderr


@pytest.mark.parametrize(
    "name", ["died_flag", "note", "verdict", "page", "outcome", "level", "n", "total"]
)
@pytest.mark.parametrize("form", [int, float, str, "{} died".format])
def test_no_name_or_form_lets_a_hidden_count_pass(hide, name, form):
    deaths = al.smr(hide.cohort)["observed"].map(form).rename(name)
    tables = [deaths.to_frame(), deaths.reset_index(), deaths.to_frame().T]
    tables.append(deaths.to_frame().assign(other=1.5).set_index(name, append=True))
    tables.append(deaths.to_frame().assign(excluded=0, remaining=60))
    for table in tables:
        text = hide.table(table).to_csv()
        assert "30" in text and "17" not in text and "4" not in text, text


def test_a_hidden_center_keeps_its_verdict_and_not_the_flags_behind_it(hide):
    tested = al.stress_test(hide.cohort)
    shown = hide.table(tested)
    kept = ["n", "flag", "verdict", "note"]
    assert shown[kept].equals(tested[kept])
    assert (tested.loc["Ash", "peers"] != "", shown.loc["Ash", "peers"]) == (True, "hidden")
    alone = hide.table(tested.loc[["Ash"]])  # where no cell of the column is empty
    assert alone.loc["Ash", "false_discoveries"] == "hidden"


def test_a_number_over_all_centers_is_coarse(hide):
    spread = pd.DataFrame({"sd": [0.23456], "centers": [4.0]}, ["SMR"])
    assert hide.table(spread).iloc[0].tolist() == [0.2, 4]
    assert Suppression(3, hide.cohort).table(spread).equals(spread)  # no center is hidden
    values = {"r": -0.8765, "p": 0.0001, "days": 1234.5}
    assert filled("{r:.3f}, {r:.1%}, {p:p}, {days}", values, hide) == "-0.88, -88%, <0.001, 1,200"


def test_missing_values_do_not_follow_from_the_levels_or_their_shares(tmp_path):
    frame = patients({"Ash": 30, "Bay": 30}, 100)
    frame["smoker"] = np.where(frame.index < 3, None, np.where(frame.index % 3, "no", "yes"))
    study = open_study(write_study(tmp_path, STUDY + "describe: [smoker]", frame), None)
    summary = al.describe.summarize(study.cohort, study.variables)
    table = al.tables.summary_table(summary, study.variables, study, Suppression(11))
    assert table.loc["smoker", "All"].tolist() == ["131", "hidden", "<11"]


@pytest.mark.parametrize("deaths", [4, 56])
def test_a_study_of_one_hidden_center_shows_no_result(tmp_path, cli, deaths):
    registry = write_study(tmp_path, STUDY, patients({"Ash": 20, "Bay": 25}))
    cli("model", registry, "--out", tmp_path / "model.json")
    own = STUDY + "benchmark_model: model.json\nmin_count: 11"
    page = al.StudyPage(write_study(tmp_path, own, patients({"Elm": deaths})), None, tmp_path)
    event = page.cohort.event
    text = page.text("{n}, {k}, {share:.1%}", n=len(event), k=event.sum(), share=event.mean())
    assert text == f"60, {'<11' if deaths < 11 else 'hidden'}, hidden"
    assert "56" not in page.study.event_sentence(page.hide.count)
    shares = pd.DataFrame({"share": [event.mean(), 1 - event.mean()]}, ["died", "lived"])
    assert page.hide.table(shares).isna().all(axis=None)
    page.figure(al.plot.curves(al.describe.kaplan_meier(page.cohort)["survival"]), "Ours.", "km")
    assert not (tmp_path / "figures").exists()
