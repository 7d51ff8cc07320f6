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
from analysis_lib.metrics.sums import Table
from tests import published_tables as invented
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
    with quietly():  # once in a few hundred tables, a row adds up by chance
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
    with pytest.warns(al.DataWarning) as caught:
        table = judged(
            [*observed, "<5", "*", None, 1, 146], [*expected, 1, 1, 1, 0, 125], method=method
        )
    assert "'<5', '*' in rows 6, 7" in str(caught[0].message)
    assert table["p_value"][:6].tolist() == pytest.approx(alone["p_value"].tolist())
    assert (table["flag"][6:] == "not evaluable").all()
    assert [note[-8:] for note in table["note"][8:]] == ["withheld", "expected", "f others"]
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
    shown = Suppression(5).table(judged([3, 20, 40, np.nan, 60.5], [4, 22, 30, 5, 70]))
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


def published(n=12, seed=0):
    """A table of ordinary centers, with their expected events as a count and as a percentage."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"unit": [f"U{k}" for k in range(n)], "n": rng.integers(20, 400, n)})
    frame["rate"] = rng.uniform(4, 6, n).round(2)
    frame["e"] = (frame["n"] * frame["rate"] / 100).round(2)
    return frame.assign(o=rng.poisson(frame["e"]))


def counted(cli, folder, frame, *options, columns=COLUMNS):
    frame.to_csv(folder / "t.csv", index=False)
    result = cli("counts", folder / "t.csv", *columns, *options)
    table = pd.read_csv(io.StringIO(result.stdout), index_col=0) if result.stdout else None
    return table, result.stderr


def summed(rows, name):
    return pd.DataFrame([{**rows[["o", "e", "n"]].sum().round(2), "unit": name}])


def laid_out(frame, layout):
    """The table with totals, whose names start with S."""
    groups = [frame[:2], frame[2:3], frame[3:8], frame[8:]]
    subtotals = [summed(group, f"S{k}") for k, group in enumerate(groups)]
    total = summed(frame, "S")
    below = [rows for pair in zip(groups, subtotals, strict=True) for rows in pair]
    above = [rows for pair in zip(subtotals, groups, strict=True) for rows in pair]
    parts = {
        "total in the middle": [frame[:5], total, frame[5:]],
        "subtotals below": [total, *below],
        "subtotals above": [*above, total],
        "pooled": [summed(frame[::2], "S0"), summed(frame[1::2], "S1"), frame],
        "two levels": [
            frame.sample(frac=1, random_state=0),
            *subtotals[2:],
            summed(frame[:3], "S0"),
            total,
        ],
    }
    return pd.concat(parts[layout], ignore_index=True)


@pytest.mark.parametrize("withheld", [False, True])
@pytest.mark.parametrize(
    "layout",
    ["total in the middle", "subtotals below", "subtotals above", "pooled", "two levels"],
)
def test_sums_of_other_rows_are_no_centers(layout, withheld):
    frame = laid_out(published(), layout)
    frame["o"] = frame["o"].mask((frame["o"] < 5) & withheld)
    with pytest.warns(al.DataWarning, match="totals of others"):
        table = al.smr_from_counts(frame, "unit", "o", "e")
    sums = table.index[table.index.str.startswith("S")]
    assert table.attrs["totals"] == tuple(sums)
    assert (table["flag"][sums] == "not evaluable").all()


def test_a_total_of_centers_that_are_not_all_listed():
    frame = published()
    frame.loc[0, "unit"] = "Total Care Hospital"
    for name, listed in {"Grand total": frame[:6], "Subtotal North": frame[:6], "S": frame}.items():
        total = summed(frame, name).eval("e = e * 1.005").round(2)
        with quietly():
            table = al.smr_from_counts(pd.concat([listed, total]), "unit", "o", "e")
        assert table.attrs["totals"] == (name,)


def test_a_row_that_adds_up_by_chance_is_judged():
    frame = published(40)
    frame.loc[9:11, ["o", "e"]] = [[3, 3.5], [4, 4.0], [7, 7.5]]
    table = al.smr_from_counts(frame.round(1), "unit", "o", "e")
    assert table["p_value"].notna().all()
    frame.loc[9:11, ["o", "e"]] = [[11, 9.5], [8, 11.0], [19, 20.5]]
    table = al.smr_from_counts(frame.round(1), "unit", "o", "e")
    assert table["p_value"].notna().all() and "may be the total" in table["note"]["U11"]


def test_the_evidence_for_a_sum_by_hand():
    """A row of 37 and 30.5 after two that add up to it, with expected events to one decimal."""
    table = Table.of(np.array([[16, 10.2, np.nan], [21, 20.3, np.nan], [37, 30.5, np.nan]]))
    # The events agree exactly, or are one of the 2.48 values within 2%. Three rounding errors have
    # an SD of 0.05, so the last digit agrees in 68.3% of sums. With 0.3% more the SD is 0.104.
    last_digit = 0.85 * 0.6827 + 0.15 * 0.3684
    if_total = (0.95 + 0.05 / 2.48) * (0.95 * last_digit + 0.05 * 0.1 / 1.32)
    if_ordinary = 1 / np.sqrt(2 * np.pi * 37) * 0.1 / 90
    evidence = table.evidence(table.counts[2], table.between(0, 2), np.array(90.0))
    assert np.exp(evidence) == pytest.approx(if_total / if_ordinary, rel=1e-4)


def totals_in(frame, patients="n"):
    with quietly():
        facts = al.smr_from_counts(frame, "unit", "o", "e", patients).attrs
    return frame["unit"].isin(facts["totals"])


@pytest.mark.parametrize("lay_out", invented.LAYOUTS)
@pytest.mark.parametrize("withheld", ["nothing", "counts under 5"])
def test_totals_are_found_in_every_layout(lay_out, withheld):
    rng = np.random.default_rng(3)
    frames = [lay_out(invented.centers(rng, 9), rng) for _ in range(10)]
    frames = [invented.printed(parts, 2, withheld) for parts in frames]
    assert sum(totals_in(frame).equals(frame["is_total"]) for frame in frames) >= 9


def test_subtotals_are_found_when_the_expected_events_come_from_rounded_rates():
    rng = np.random.default_rng(0)
    frame = invented.printed(invented.regions_on_top(invented.centers(rng, 40), rng), 4)
    frame["e"] = (frame["e"] / frame["n"]).round(4) * frame["n"]
    assert totals_in(frame, None).equals(frame["is_total"])


def test_subtotals_are_found_beside_rows_that_are_withheld_whole():
    rng = np.random.default_rng(0)
    frame = invented.printed(
        invented.subtotals(invented.centers(rng, 60, 9), rng), 1, "their whole rows"
    )
    assert frame["e"].isna().sum() > 5
    assert totals_in(frame, None).equals(frame["is_total"] & frame["e"].notna())


@pytest.mark.parametrize("order", invented.ORDERS)
@pytest.mark.parametrize("withheld", invented.WITHHELD)
def test_ordinary_tables_lose_no_center(order, withheld):
    rng = np.random.default_rng(0)
    for count in 5, 12, 30, 200:
        frame = invented.printed([invented.centers(rng, count, order=order)], 1, withheld)
        assert not totals_in(frame).any() and not totals_in(frame, None).any()


@pytest.mark.parametrize("counts", [[5.0] * 10, range(1, 9), [10, 20, 30, 40, 50], [1e300, 3, 5]])
def test_round_or_repeated_numbers_are_no_sign_of_a_total(counts):
    assert judged(counts, counts).attrs["totals"] == ()


def test_many_equal_rows_are_not_regions_of_one_center():
    facts = judged([23] * 8 + [7], [21.3] * 8 + [6.2]).attrs
    assert facts["totals"] == facts["possible_totals"] == ()


def test_a_page_hides_totals_and_rows_that_may_be_totals(tmp_path):
    frame = published(40).eval("o = o + 11").round(1)
    frame.loc[9:11, ["o", "e"]] = [[3, 9.5], [16, 11.0], [19, 20.5]]
    frame["o"] = frame["o"].mask(frame["o"].between(11, 21) & ~frame.index.isin([10, 11]), 30)
    with quietly():
        table = al.smr_from_counts(pd.concat([frame, summed(frame, "S")]), "unit", "o", "e")
    assert (table.attrs["totals"], table.attrs["possible_totals"]) == (("S",), ("U11",))
    page = al.Page(output_dir=tmp_path, min_count=11)
    page.table(table, "All.", "all")
    page.centers(table, "Some.", "some")
    for name in "all", "some":
        shown = pd.read_csv(tmp_path / f"tables/{name}.csv", index_col=0)
        # The row that may be a total is no partner, so the small count has another.
        assert shown["observed"][["U9", "U10", "U11"]].tolist() == ["<11", "hidden", "hidden"]
        assert "S" not in shown.index and shown["flag"]["U11"] == "as expected"
    assert Suppression(3).table(table)["observed"]["U11"] == 19  # nothing is small


def test_nothing_in_the_output_tests_a_guess_at_a_hidden_count(cli, tmp_path):
    frame = published(20, 1).eval("o = o * 3 + 3").eval("e = e * 3")
    frame.loc[[0, 4], "o"] = [3, 9]
    frame.loc[10:, "o"] *= 2
    frame.loc[10:, "e"] *= 1.5
    options = "--min-count", 11, "--method", "shmi", "--out", tmp_path / "out"
    table, said = counted(cli, tmp_path, laid_out(frame, "subtotals below"), *options)
    assert table.index.tolist() == frame["unit"].tolist() and "τ² = " in said
    assert table["upper"].dropna().tolist() == table["upper"].dropna().round(3).tolist()
    manifest = json.loads((tmp_path / "out/manifest.json").read_bytes())
    assert manifest["data"] == [{"file": "t.csv", "bytes": None, "sha256": None}]
    assert "judges 20 centers" in (tmp_path / "out/report.html").read_text("utf-8")


def test_the_page_and_the_manifest_say_which_rows_were_judged(cli, tmp_path):
    frame = pd.concat([published().assign(year=year) for year in (2022, 2023)])
    options = "--where", "year", 2023, "--without", "unit", "U1", "--without", "unit", "U2"
    table, _ = counted(cli, tmp_path, frame, *options, "--out", tmp_path / "out")
    manifest = json.loads((tmp_path / "out/manifest.json").read_bytes())
    assert manifest["centers"] == table.index.tolist() == ["U0", *frame["unit"][3:12]]
    assert manifest["parameters"]["where"] == [["year", "2023"]] and manifest["data"][0]["sha256"]
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "only the rows with year = 2023" in page and "unit = U1, unit = U2" in page


def test_small_counts_of_even_size_are_not_taken_for_rates():
    rng = np.random.default_rng(0)
    for _ in range(40):
        frame = invented.centers(rng, 200, middle=3, spread=0.4)
        assert "may not hold" not in str(judged(frame["o"], frame["e"]).attrs)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("patients", [None, "n"])
def test_a_rate_is_not_taken_for_a_count(method, patients):
    frame = published(40)
    for per in (1, 2, 20):  # at 2 the sums agree
        with pytest.warns(al.DataWarning, match="'rate' may not hold.*--expected-per 100"):
            rates = frame.assign(rate=frame["rate"] * per)
            table = al.smr_from_counts(rates, "unit", "o", "rate", patients, method=method)
        assert table["note"][table["p_value"].notna()].str.contains("not be counts").all()
    table = al.smr_from_counts(frame, "unit", "o", "rate", "n", method=method, expected_per=100)
    assert table["expected"].tolist() == pytest.approx(frame["e"].tolist(), abs=0.006)


def test_cells_as_publishers_write_them(cli, tmp_path):
    frame = published()
    cells = frame.assign(o=frame["o"].map("{} (7.3%)".format), e=frame["rate"].map("{}%".format))
    cells.loc[0, "o"] = f"{frame['o'][0]}¹"
    assert "percentages where counts" in counted(cli, tmp_path, cells)[1]
    table, said = counted(cli, tmp_path, cells, "--patients", "n", "--expected-per", 100)
    with pytest.warns(al.DataWarning, match="footnote"):
        in_python = al.smr_from_counts(cells, "unit", "o", "e", "n", expected_per=100)
    assert table["observed"].tolist() == frame["o"].tolist() and "footnote" in said
    assert table["p_value"].tolist() == pytest.approx(in_python["p_value"].tolist())


def test_a_decimal_comma_in_a_frame_is_read_as_in_a_file():
    with pytest.raises(al.InputError, match="ambiguous numbers"):
        judged([12, 30], ["11,532", "24,118"])
    assert judged([12, 30], ["11,5", "24,25"])["expected"].tolist() == [11.5, 24.25]


def test_a_ratio_per_100(cli, tmp_path):
    frame = published()
    frame["r"] = (100 * frame["o"] / frame["e"]).map("{:.1f}%".format)
    columns = "--center", "unit", "--ratio", "r", "--expected", "rate", "--patients", "n"
    columns += "--expected-per", 100
    assert "--ratio-per 100" in counted(cli, tmp_path, frame, columns=columns)[1]
    table, _ = counted(cli, tmp_path, frame, "--ratio-per", 100, columns=columns)
    assert table["observed"].tolist() == pytest.approx(frame["o"].tolist(), abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--expected", "o"], "separate rows"),
        (["--expected-per", 100], "needs the column of patients"),
        (["--expected-per", 0, "--patients", "n"], "must be a number above 0"),
        (["--expected-per", 1, "--patients", "n"], "rates over 1"),
        (["--ratio-per", 100], "goes with --ratio"),
        (["--where", "unit", "U1", "--without", "unit", "U1"], "leaves out all"),
    ],
)
def test_options_that_do_not_fit(cli, tmp_path, options, message):
    assert message in counted(cli, tmp_path, published(), *options)[1]


@pytest.mark.parametrize("title", ["A title\n", "A title,,\n"])
def test_a_header_under_too_long_a_title(cli, tmp_path, title):
    (path := tmp_path / "t.csv").write_text(title * 200 + "unit,o,e\na,1,2\n")
    assert "first 200 lines" in cli("counts", path, *COLUMNS).stderr


def test_notes_where_a_method_does_not_hold(cli, tmp_path):
    counts = [1, 7, 30, 41, 1, 0], [3.2, 2.0, 31, 40, 0.01, 0.5]
    for method in METHODS:
        note = judged(*counts, method=method)["note"]
        small = method in ("shmi", "spiegelhalter")
        assert note.str.contains("lean towards better").tolist() == [small, small, 0, 0, small, 0]
    assert judged(*counts)["note"].str.contains("under one").tolist() == [0, 0, 0, 0, 1, 0]
    even = published().eval("o = e")
    assert "widened" not in counted(cli, tmp_path, even, "--method", "shmi")[1]


@pytest.mark.parametrize("method", ["mid-p", "shmi"])
def test_the_commands_rules_are_those_of_python(cli, tmp_path, method):
    frame = published().astype({"o": float})
    frame.loc[:2, ["o", "e"]] = [[0, 6], [2, 0], [np.nan, 3]]
    frame = laid_out(frame, "total in the middle")
    table, _ = counted(cli, tmp_path, frame, "--regulators", "--method", method)
    with quietly():
        smr = al.smr_from_counts(frame, "unit", "o", "e", method=method)
    srtr = al.srtr_hazard_ratio(smr)
    assert np.allclose(table["tier"], srtr["tier"], equal_nan=True)
    assert table["tier"].isna().tolist() == table.index.isin(["U2", "S"]).tolist()
    assert table["optn_2014"].tolist() == al.optn_2014(smr).tolist()
    assert table["cms_2007"].tolist() == al.cms_2007(smr).tolist()


def test_the_classrooms_download_needs_no_setting(tmp_path):
    trusts = al.examples.trust_counts()
    download = trusts.rename(columns=str.upper).rename(columns={"TRUST": "PROVIDER_CODE"})
    download.insert(0, "INDICATOR_CODE", "I00699")
    download.to_csv(tmp_path / "shmi.csv", index=False)
    with quietly():
        read = al.examples.trust_counts(tmp_path / "shmi.csv")
    assert read.astype(object).to_numpy().tolist() == trusts.to_numpy().tolist()
