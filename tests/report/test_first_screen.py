"""The report's first screen and a center's page, on the liver examples."""

import re

import pytest

import analysis_lib as al
from analysis_lib.app.report.run import COMPANIONS, run_study
from analysis_lib.app.resources import EXAMPLE_WITH, SYNTHETIC
from analysis_lib.errors import quietly
from tests.browser import chromium


def run(path, out, **settings):
    with quietly():
        study = al.load_study(path)
    run_study(study, out, center_pages=True, **settings)
    return out


@pytest.fixture(scope="module")
def liver(tmp_path_factory):
    return run(SYNTHETIC / "liver.yml", tmp_path_factory.mktemp("liver"))


def pages_in(pdf):
    return len(re.findall(rb"/Type\s*/Page\b", pdf))


def test_it_answers_on_one_screen_without_scripts(liver):
    with chromium() as browser:
        screen = {"viewport": {"width": 1280, "height": 900}, "has_touch": True}
        page = browser.new_page(java_script_enabled=False, **screen)
        page.goto((liver / "report.html").as_uri())
        rows = page.locator("#flagged-table tbody tr:not(.group)")
        assert rows.locator("th").all_inner_texts() == ["Westmoor", "012", "Sør"]
        assert rows.first.bounding_box()["y"] < 850
        last = rows.last.inner_text()
        assert re.search(r"22\s+36.5.*fragile.*Like its peers\s+Missing values cost it", last, re.S)
        assert "SMR (standardized mortality ratio)" in page.inner_text("#measure")
        assert page.locator(".firm th").all_inner_texts() == ["Westmoor"]
        assert page.locator("#reasons dt").all_inner_texts() == ["Like its peers"]
        assert page.locator(".lead svg .fragile").count() == 2
        assert page.locator(".lead .end").all_text_contents() == ["95% limits"] * 2
        whole = page.locator("#centers .wide")
        assert whole.evaluate("box => box.scrollHeight == box.clientHeight")  # all 13 rows show
        assert page.locator(".names.wide text:visible").count() == 13

        point = page.locator(".point[aria-label^='Bergsjö']")
        for act in (point.locator("circle").hover, point.locator("circle").tap, point.focus):
            page.locator("h1").click()
            assert page.locator(".tip:visible").count() == 0
            act()
            assert page.locator(".tip:visible").text_content().startswith("Bergsjö")

        assert page.locator("details img:visible").count() == 0
        assert pages_in(page.pdf()) > 12  # in print the chapters are open
        page.locator("nav a").nth(-2).click()
        assert page.locator("details[open]").count() == 1
        assert page.locator("nav a").first.bounding_box()["y"] >= 0
        rows.last.locator("a").click()
        assert page.inner_text("h1") == "Hospital Sør"
        assert pages_in(page.pdf()) <= 2


def test_a_centers_page_has_its_doubts_its_excluded_rows_and_its_gaps(liver):
    text = next(liver.glob("centers/*-Sor.html")).read_text("utf-8")
    for part in (
        "22, where 36.5 were expected",
        "Note: missing values cost it over 10% of its rows.",
        "with Age under 18: 9",
        "with a missing value: 37",
        "gave no signal",
    ):
        assert part in text
    for table in re.findall(r"<th scope=\"col\">(?:Risk|Time|Started)<.*?</table>", text, re.S):
        cells = re.findall(r"<td>(\d+)</td><td>([\d.]+)</td>", table)
        assert sum(int(seen) for seen, _ in cells) == 22
        assert sum(float(usual) for _, usual in cells) == pytest.approx(36.5, abs=0.2)
    assert text.count("<table>") == text.count("<thead>") == 5
    assert '<th scope="col">This hospital</th><th scope="col">All</th>' in text


def test_readers_get_words_and_the_analyst_gets_the_remedies(liver):
    report = (liver / "report.html").read_text("utf-8")
    first, for_analyst = (
        report.split('<details class="chapter"')[0],
        report.split('id="analyst"')[1],
    )
    for text in [first, *(page.read_text("utf-8") for page in liver.glob("centers/*"))]:
        text = re.sub(r"<(style|script)>.*?</\1>|<[^>]*>", " ", text, flags=re.S)
        assert not re.search(r"`|\w_\w|1252|UTF", text)
    assert "Over the whole follow-up there were 629 graft losses." in first
    assert "<code>missing_covariates: impute-neutral</code>" in for_analyst
    assert f"centerprofile {al.__version__}" in for_analyst
    others = next(liver.glob("centers/*Westmoor*")).read_text("utf-8")
    assert "Missing values cost" not in others  # that is about another hospital


@pytest.mark.parametrize("feature", ["competing events", "delayed entry"])
def test_other_outcomes_get_a_report_of_what_applies(tmp_path, feature):
    out = run(EXAMPLE_WITH[feature], tmp_path, companions=COMPANIONS, parameters={"alpha": 0.1})
    report = (out / "report.html").read_text("utf-8")
    assert "Not in this report: <code>excess_survival</code>" in report
    assert (out / "tables/cusum.csv").exists()
    assert (out / "tables/excess_incidence.csv").exists() == (feature == "competing events")
    assert (out / "figures/kaplan_meier.png").exists() != (feature == "competing events")
