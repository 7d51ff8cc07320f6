"""What a committee and a center receive."""

import csv
import html
import re
import zipfile

import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app.report.center_pages import page_name
from analysis_lib.app.report.folder import files_in
from tests.browser import chromium
from tests.cohorts import AWKWARD

COUNTS = r"(^|_)(n|observed|censored|excluded|missing|dropped|patients|has)$"


@pytest.mark.parametrize("width", [1280, 360])
def test_pages_in_a_browser(awkward, width):
    _, out = awkward
    with chromium() as browser:
        page, trouble = browser.new_page(viewport={"width": width, "height": 800}), []
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on(
            "request",
            lambda r: (
                r.is_navigation_request() or r.url.startswith("data:") or trouble.append(r.url)
            ),
        )
        for file in [next((out / "centers").iterdir()), out / "report.html"]:
            page.goto(file.as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate(
                "[...document.images].every(i => i.alt.length > 15 && i.naturalWidth > 0)"
            )
            assert page.locator("b, i, u, br, pre").count() == 0
        assert page.inner_text("h1") == "<script>throw 1</script>"
        for link in page.evaluate("[...document.links].map(a => a.getAttribute('href'))"):
            assert page.locator(link).count() if link[0] == "#" else (out / link).is_file()
        assert page.locator("math").count() > 10
        assert "St. Mary's" in page.inner_text("#summary")

        names = page.locator("#center-table tbody tr:visible th")
        assert sorted(names.all_inner_texts()) == sorted(AWKWARD)
        assert "<b>St. Mary's</b>" in page.locator(".names.wide text").all_text_contents()
        shown = al.smr(awkward[0].cohort).query("observed > 10")
        by_smr = list(shown["estimate"].sort_values().index)
        for expected in (by_smr, by_smr[::-1]):
            page.get_by_role("button", name="SMR").click()
            assert names.all_inner_texts()[: len(shown)] == expected
        page.fill("#search", "mary")
        assert names.all_inner_texts() == ["<b>St. Mary's</b>"]
        assert trouble == []


def test_names_stay_text_in_spreadsheets_and_file_names(awkward):
    _, out = awkward
    sheets = pd.read_excel(
        out / "tables.xlsx", None, engine="calamine", keep_default_na=False, dtype=object
    )
    assert set(sheets) == {path.stem for path in (out / "tables").iterdir()} | {"about"}
    assert sorted(sheets["centers"]["center"]) == sorted(AWKWARD)
    with zipfile.ZipFile(out / "tables.xlsx") as book:
        assert not any(b"<f>" in book.read(name) for name in book.namelist())
    for path in (out / "tables").iterdir():
        cells = [cell for row in csv.reader(path.read_text("utf-8").splitlines()) for cell in row]
        assert not [cell for cell in cells if cell.startswith(("=", "@"))], path
    assert all(re.fullmatch(r"(\w+/)?[\w-]+\.\w+", name, re.ASCII) for name in files_in(out))
    assert {path.stem for path in out.glob("figures/*.png")} == {
        path.stem for path in out.glob("figures/*.pdf")
    }
    assert [page_name(1, "../x"), page_name(2, "東京"), page_name(3, "Sør-Å")] == [
        "001-x.html",
        "002-DongJing.html",
        "003-Sor-A.html",
    ]


def test_a_centers_page_names_no_other(awkward):
    _, out = awkward
    assert len(list((out / "centers").iterdir())) == len(AWKWARD)
    text = re.sub(r"base64,[^\"]+", "", next(out.glob("centers/*Mary*")).read_text("utf-8"))
    assert text.count('<div class="chart') == 2
    assert "A result this poor is unlikely by chance alone" in text
    assert not [name for name in AWKWARD[1:] if name in text]


def test_small_counts_appear_nowhere(awkward):
    study, out = awkward
    truth = al.smr(study.cohort)
    small = truth.index[truth["observed"].between(1, 10)]
    assert len(small) == 2
    for name, sheet in pd.read_excel(out / "tables.xlsx", None, engine="calamine").items():
        counts = sheet.filter(regex=COUNTS).apply(pd.to_numeric, errors="coerce")
        assert not ((counts > 0) & (counts < 11)).any(axis=None), name
    centers = pd.read_excel(
        out / "tables.xlsx", engine="calamine", dtype={"center": str}
    ).set_index("center")
    assert (centers.loc[small, "observed"] == "<11").all()
    assert (
        centers.loc[small, ["smr_expected", "smr_se", "smr_upper", "funnel_z"]]
        .isna()
        .all(axis=None)
    )
    assert centers["smr_expected"].count() == len(AWKWARD) - 2
    assert "&lt;11 with a missing value" in (out / "report.html").read_text("utf-8")
    for center in small:
        page = out / "centers" / page_name(truth.index.get_loc(center) + 1, center)
        assert "<svg" not in page.read_text("utf-8")


def test_the_event_and_the_cautions_reach_the_report_and_the_pages(awkward):
    _, out = awkward
    report, page = (
        path.read_text("utf-8") for path in (out / "report.html", out / "centers/001-010001.html")
    )
    first, for_analyst = report.split('<section id="centers">')[0], report.split('id="analyst"')[1]
    assert "The column 'event' marks them with True" in html.unescape(for_analyst)
    assert "has 9999, which is apart" in first and "real: [9999]" in for_analyst
    assert "real: [9999]" not in first + page
    assert not re.search(r"missing code: line", report + page)  # rows can be counted
