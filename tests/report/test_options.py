"""The report's own pages follow the run's parameters and the study's words."""

import re
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.app.report import center_pages, charts
from analysis_lib.app.report.cautions import worded
from analysis_lib.app.report.notebooks import settle_parameters
from analysis_lib.app.report.pages import write_page
from analysis_lib.app.report.plan import companion
from analysis_lib.app.report.summary import summary
from analysis_lib.app.report.workbook import write_workbook
from analysis_lib.app.resources import EXAMPLE_WITH, SYNTHETIC
from analysis_lib.errors import quietly
from analysis_lib.patients.benchmark import Benchmark
from tests.cohorts import LUNG_STUDY, write_study


def loaded(path):
    with quietly():
        return al.load_study(path)


@pytest.fixture(scope="module")
def liver():
    return loaded(SYNTHETIC / "liver.yml")


def overview(study, names, **options):
    tables = al.metric_tables(study, names, options)
    return summary(study, tables, {"alpha": 0.05} | options, Suppression(0, study.cohort)), tables


def pages(study, folder, names=("smr",), **options):
    tables = al.metric_tables(study, names, options)
    center_pages.write_center_pages(study, tables, options, Suppression(0, study.cohort), folder)
    return [path.read_text("utf-8") for path in sorted(folder.glob("*.html"))]


@pytest.mark.parametrize(
    ("rule", "column"), [("published", "estimate"), ("calibrated", "corrected")]
)
def test_an_interval_stands_beside_its_own_estimate_which_also_sorts(liver, rule, column):
    shown, tables = overview(liver, ("smr", "excess_survival"), rule=rule)
    cells = [center["results"]["excess_survival"] for center in shown["centers"].values()]
    values = tables["excess_survival"][column]
    assert [cell["text"] for cell in cells] == [f"{100 * v:z.1f} points" for v in values]
    assert [cell["value"] for cell in cells] == list(values)


def test_a_page_says_why_its_curves_end_apart_from_the_tested_number(tmp_path):
    study = loaded(write_study(tmp_path, LUNG_STUDY))
    row = al.excess_survival(study.cohort).iloc[0]
    plain, corrected = (f"{100 * row[name]:.1f} points" for name in ("estimate", "corrected"))
    assert plain != corrected
    text = pages(study, tmp_path, ("smr", "excess_survival"))[0]
    assert f'Excess survival, corrected</th><td class="number">{corrected}' in text
    assert f"curves, {plain}, is the plain estimate. The interval and the flag belong" in text
    published = pages(study, tmp_path, ("smr", "excess_survival"), rule="published")[0]
    assert f">{plain}<small>" in published and "corrected" not in published


@pytest.mark.parametrize("min_count", [0, 11])
def test_a_covariate_in_another_unit_is_named_once_with_what_to_do(tmp_path, min_count):
    rng = np.random.default_rng(1)
    clinic = np.repeat(np.arange(24), 250)
    hb = rng.normal(130, 15, len(clinic))
    days = rng.exponential(2000 * np.exp(0.015 * (hb - 130)))
    frame = pd.DataFrame(
        {"clinic": clinic, "days": np.ceil(days.clip(max=400)), "died": days < 400}
    )
    frame["hb"] = np.where(clinic == 0, hb / 10, hb)
    settings = """{data: lung.csv, center: clinic, time: days, event: died, horizon: 365,
        covariates: [hb], variables: {hb: {label: Haemoglobin}}, words: {center: clinic}}"""
    study = loaded(write_study(tmp_path, settings, frame))
    tables = al.metric_tables(study, ("smr", "stress_test"))
    hide = Suppression(min_count, study.cohort)
    center_pages.write_center_pages(study, tables, {}, hide, tmp_path)
    values = summary(study, tables, {"alpha": 0.05}, hide)
    rest = {"title": "", "draft": "", "synthetic": False, "chapters": [], "left_out": []}
    write_page(tmp_path / "report.html", "report.html", summary=values, pages={}, **rest)
    report = (tmp_path / "report.html").read_text("utf-8").split('id="chance"')[0]
    assert "Fragile does not clear any clinic" in report
    assert "It records a covariate unlike" not in report
    row = report.split('<th scope="row">0</th>')[1].split("</tr>")[0]
    for text in (row, (tmp_path / "001-0.html").read_text("utf-8")):
        assert text.count("“Haemoglobin”") == text.count("flag depends on that") == 1
        assert "check how it records that, and in what unit" in text


def test_a_note_takes_the_studys_words_but_a_level_keeps_its_own(liver):
    note = "many of its patients' centers have the level 'day center'"
    assert worded(note, liver) == ("many of its patients' hospitals have the level 'day center'")


def test_the_first_funnel_has_what_decides_a_verdict(kidney):
    table = al.stress_test(kidney.cohort)
    chart = charts.funnel(table, "SMR")
    assert [style for _, style in chart["ends"]] == ["peers", "limit", "limit", "peers"]
    assert len(chart["lines"]) == 5
    for names in chart["labels"].values():
        assert {name for name, *_ in names} == set(table.index[table["verdict"] == "firm"])


def test_a_cusum_cannot_agree_that_a_center_is_better(liver):
    shown, _ = overview(liver, ("smr", "cusum"))
    assert {row["others"] for row in shown["flagged"] if row["flag"] == "better"} == {
        "None applies"
    }


def test_an_adjustment_is_claimed_only_for_a_measure_that_has_it(liver):
    assert overview(liver, ("smr",), adjust="bonferroni")[0]["adjust"] == "bonferroni"
    rate = "risk_standardized_rate"
    study = replace(liver, spec=liver.spec.model_copy(update={"primary": rate}))
    assert overview(study, ("smr", rate), adjust="bonferroni", bootstrap=0)[0]["adjust"] == "none"


def test_a_pages_chart_has_the_hazard_ratio_of_its_threshold(liver, tmp_path, monkeypatch):
    peaks, over_dates = [], charts.over_dates

    def noted(chart, label, guide):
        if label == "CUSUM":
            peaks.append(chart.max())
        return over_dates(chart, label, guide)

    monkeypatch.setattr(charts, "over_dates", noted)
    texts = pages(liver, tmp_path, hazard_ratio=3)
    assert peaks == pytest.approx(list(al.cusum(liver.cohort, 3)["peak"]))
    assert all("hazard 3 times" in text and "doubled" not in text for text in texts)


def test_another_measures_doubt_is_not_laid_on_the_primary_one(liver, tmp_path):
    texts = pages(liver, tmp_path, ("smr", "risk_standardized_rate"), bootstrap=0)
    assert all("Note: no bootstrap (Standardized rate only)." in text for text in texts)
    assert sum("over 10% of its rows.</li>" in text for text in texts) == 1


def test_a_studys_words_keep_their_capitals(tmp_path):
    words = "words: {center: ICU, event: MACE}\n"
    study = loaded(write_study(tmp_path, LUNG_STUDY + words))
    assert study.title == "ICU profiles: lung.csv"
    text = pages(study, tmp_path)[0]
    assert "<h1>ICU 1</h1>" in text
    assert not re.search("Icu|Mace", text)


def test_any_tables_name_gets_a_sheet(tmp_path):
    names = ["about", "by [age]", "x" * 31 + "1", "x" * 31 + "2", "'quoted'"]
    for k, name in enumerate(names):
        (tmp_path / f"{name}.csv").write_text(f"k\n{k}\n")
    write_workbook(tmp_path, tmp_path / "tables.xlsx", ["A title"])
    *tables, about = pd.read_excel(tmp_path / "tables.xlsx", None, engine="calamine").values()
    assert sorted(table["k"][0] for table in tables) == list(range(len(names)))
    assert list(about) == ["A title"]
    assert about["A title"].str.contains("belong to the corrected estimate").any()


def test_a_mistyped_switch_is_not_taken_for_off(tmp_path):
    mine = tmp_path / "mine.ipynb"
    mine.write_text(companion("cusum").read_text("utf-8").replace("seed = 0", "wide = True"))
    assert settle_parameters([mine], {"wide": "No"})["wide"] is False
    with pytest.raises(al.InputError, match="'wide' must be true or false, not 'ture'"):
        settle_parameters([mine], {"wide": "ture"})


def test_the_smr_stands_in_when_the_primary_measure_cannot_be_stress_tested():
    with quietly():
        study = al.load_study(EXAMPLE_WITH["binary outcome"])
    study = replace(study, spec=study.spec.model_copy(update={"primary": None}))
    names = "smr", "funnel", "risk_standardized_rate", "stress_test"
    shown, tables = overview(study, names, bootstrap=100, runner=al.Runner(1, progress=False))
    verdicts = {row["name"]: row["verdict"] for row in shown["flagged"]}
    assert [name for name in verdicts if verdicts[name] == "firm"] == ["H13", "H25", "H28"]
    for row in shown["flagged"]:
        assert ("Not by the SMR" in row["failed"]) == (
            tables["smr"]["flag"][row["name"]] != row["flag"]
        )
    assert "Not by the SMR" in shown["key"]
    assert [metric["label"] for metric in shown["metrics"].values()] == ["SMR", "Standardized rate"]


def test_a_run_computes_its_primary_measure_and_the_daily_events_once(liver, tmp_path, monkeypatch):
    study = replace(liver, cohort=liver.cohort.with_horizon(3))
    spreads = Mock(wraps=Benchmark.hazard_at_exit)  # only the daily events need it
    monkeypatch.setattr(Benchmark, "hazard_at_exit", lambda self: spreads(self))
    ratios = Mock(wraps=al.estimators.smr_z)  # only the SMR needs it
    monkeypatch.setattr(al.estimators, "smr_z", ratios)
    monkeypatch.setattr(al.Cohort, "other_handlings", lambda self: [])
    assert len(pages(study, tmp_path, ("smr", "cusum", "stress_test"))) == 13
    assert (spreads.call_count, ratios.call_count) == (1, 1)
    table = al.metric_tables(study, ("smr", "stress_test"))["smr"]
    pd.testing.assert_frame_equal(table, al.smr(study.cohort))
