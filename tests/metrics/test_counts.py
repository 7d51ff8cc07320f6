"""Judging centers from a table of observed and expected events."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import analysis_lib as al
from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.errors import quietly
from analysis_lib.metrics.count_tests import METHODS
from analysis_lib.metrics.limits import funnel_of
from analysis_lib.metrics.multiplicity import ADJUSTMENTS
from tests.cohorts import seeds

COLUMNS = "--center", "unit", "--observed", "o", "--expected", "e"


def judged(observed, expected, patients=None, **options):
    frame = pd.DataFrame({"o": observed, "e": expected, "n": patients})
    frame["unit"] = [f"U{k}" for k in range(len(frame))]
    return al.smr_from_counts(frame, "unit", "o", "e", None if patients is None else "n", **options)


def test_it_is_the_smr_of_the_cohort_behind_the_counts(lung):
    smr = al.smr(lung, adjust="empirical-null")
    table = al.smr_from_counts(
        smr.reset_index(), "center", "observed", "expected", "n", adjust="empirical-null"
    )
    pd.testing.assert_frame_equal(table.drop(columns="note"), smr.drop(columns="note"))


def test_byar_by_hand():
    table = judged([9, 0], [4.1, 3.7], method="byar")
    z = stats.norm.isf(0.025)
    assert table["lower"].tolist() == pytest.approx([9 * (80 / 81 - z / 9) ** 3 / 4.1, 0])
    assert table["upper"]["U1"] == pytest.approx((8 / 9 + z / 3) ** 3 / 3.7)
    assert table["flag"].tolist() == ["worse", "better"]
    assert judged([9, 0], [4.11, 3.66], method="byar")["flag"].eq("as expected").all()


@pytest.mark.parametrize(
    ("method", "phi", "between"), [("shmi", 4, 25 / 700), ("spiegelhalter", 4.658, 37.58 / 900)]
)
def test_overdispersion_by_hand(method, phi, between):
    """As in docs/worked-example.md."""
    z = np.array([-9, -2, -2, -2, -2, 2, 2, 2, 2, 9])
    table = judged(100 * np.exp(z / 10), 100, method=method)
    assert table.attrs["dispersion"] == pytest.approx(phi)
    assert table.attrs["between_variance"] == pytest.approx(between)
    reach = np.exp(stats.norm.isf(0.025) * np.sqrt(0.01 + between))
    assert table["upper"].to_numpy() == pytest.approx(np.exp(z / 10) * reach)
    assert table["flag"].tolist() == ["better", *["as expected"] * 8, "worse"]


@pytest.mark.parametrize("method", METHODS)
@given(seeds, st.sampled_from(ADJUSTMENTS))
def test_flags_agree_with_the_intervals_and_with_the_funnel(method, seed, adjust):
    rng = np.random.default_rng(seed)
    expected = rng.lognormal(2.5, 1.3, 40)
    observed = rng.poisson(expected * rng.lognormal(0, 0.4, 40)) * rng.choice([1, 1.07])
    table = judged(observed, expected, method=method, adjust=adjust)
    assert ((table["lower"] > 1) == (table["flag"] == "worse")).all()
    assert ((table["upper"] < 1) == (table["flag"] == "better")).all()
    points, limits, *_ = funnel_of(table)
    low, high = (np.interp(points["x"], c.index, c) for _, c in next(iter(limits.values())).items())
    assert (points["y"] > high * 0.999)[points["flag"] == "worse"].all()
    assert (points["y"] < low * 1.001)[points["flag"] == "better"].all()
    if adjust != "empirical-null":
        inside = points["y"].between(low * 0.999, high * 1.001)
        assert inside[points["flag"] == "as expected"].all()


@pytest.mark.parametrize("method", METHODS)
def test_rows_that_cannot_be_judged_do_not_move_the_others(method):
    observed, expected = [10, 31, 18, 52, 7, 25], [14, 20, 19, 30, 15, 24]
    alone = judged(observed, expected, method=method)
    with pytest.warns(al.DataWarning, match=r"'<5', '\*' in rows 6, 7"):
        table = judged(
            [*observed, "<5", "*", None, 1, 146], [*expected, 1, 1, 1, 0, 125], method=method
        )
    assert table["p_value"][:6].tolist() == pytest.approx(alone["p_value"].tolist())
    assert (table["flag"][6:] == "not evaluable").all()
    assert [note[-8:] for note in table["note"][8:]] == ["withheld", "expected", "e others"]
    assert al.srtr_hazard_ratio(table)["tier"][6:9].isna().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"o": [1, -2, 3]}, "'o' has negative counts: '-2' in row 1"),
        ({"e": [1, 2, np.inf]}, "'e' has infinite values: 'inf' in row 2"),
        ({"unit": ["a", "b", "A "]}, "more than once: 'a', 'A' in rows 0, 2"),
        ({"unit": ["a", None, "c"]}, "no name.* row 1"),
        ({"n": [9, 1, 9]}, "more events than there are patients in 'n': '2' in row 1"),
        ({"o": ["x", "y", "z"]}, "'o' has no numbers"),
    ],
)
def test_bad_tables_name_their_rows(change, message):
    frame = pd.DataFrame({"unit": list("abc"), "o": [1, 2, 3], "e": 2.0, "n": 9} | change)
    with pytest.raises(al.InputError, match=message):
        al.smr_from_counts(frame, "unit", "o", "e", "n")


def test_small_counts_are_hidden_without_sizes_and_beside_a_missing_count():
    shown = Suppression(5).table(judged([3, 20, 40, np.nan, 60.5], [4, 22, 30, 5, 50]))
    assert shown["estimate"].isna().tolist() == [True, True, False, True, False]
    assert not (pd.to_numeric(shown["observed"], errors="coerce") < 40).any()


def test_the_command_reads_a_file_as_people_save_it_and_writes_a_page(cli, tmp_path):
    rows = ["Deaths by unit", "", "unit;year;o;e", "007;2024;1.000;800,5", "<b>Sør;2024;<5;3,5"]
    rows += ["=1+1;2024;3;4,5", "D;2024;12;14,5", "E;2024;30;28,0", "007;2023;9;9,5"]
    (path := tmp_path / "t.csv").write_bytes("\r\n".join(rows).encode("cp1252"))
    assert "lines 4, 9" in cli("counts", path, *COLUMNS).stderr
    options = "--where", "year", 2024, "--read", "decimal", ",", "--regulators", "--min-count", 5
    for _ in range(2):  # the second replaces the first
        result = cli("counts", path, *COLUMNS, *options, "--out", tmp_path / "out")
    table = pd.read_csv(io.StringIO(result.stdout), dtype={"center": str}).set_index("center")
    assert table.loc["007", ["estimate", "flag", "tier"]].tolist() == [
        1000 / 800.5,
        "worse",
        1,
    ]
    assert table["flag"]["<b>Sør"] == "not evaluable" and "'<5' in line 5" in result.stderr
    assert table.loc["'=1+1", "observed"] == "<5" and np.isnan(table.loc["'=1+1", "srtr_score"])
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert page.count('class="point"') == 2 and "&lt;b&gt;Sør" in page and ">0.67" not in page
    assert (tmp_path / "out/tables/centers.csv").read_text("utf-8") == result.stdout
    assert json.loads((tmp_path / "out/manifest.json").read_bytes())["data"][0]["file"] == "t.csv"


def test_a_published_ratio_stands_in_for_rounded_counts(cli, tmp_path):
    (path := tmp_path / "t.csv").write_text("unit,r,e\na,1.2345,100\nb,0.9,200\n")
    result = cli("counts", path, "--center", "unit", "--ratio", "r", "--expected", "e")
    assert pd.read_csv(io.StringIO(result.stdout))["observed"].tolist() == pytest.approx(
        [123.45, 180]
    )


def test_the_classrooms_download_needs_no_setting(tmp_path):
    trusts = al.examples.trust_counts()
    download = trusts.rename(columns=str.upper).rename(columns={"TRUST": "PROVIDER_CODE"})
    download.insert(0, "INDICATOR_CODE", "I00699")
    download.to_csv(tmp_path / "shmi.csv", index=False)
    with quietly():
        read = al.examples.trust_counts(tmp_path / "shmi.csv")
    assert read.astype(object).to_numpy().tolist() == trusts.to_numpy().tolist()
