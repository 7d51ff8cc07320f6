from collections import defaultdict
from itertools import product

import numpy as np
import pandas as pd
import pytest
from analysis_lib.display.privacy import Suppression
from hypothesis import assume, given
from hypothesis import strategies as st

import analysis_lib as al
from analysis_lib.app.page.formats import csv_text, escape
from analysis_lib.app.privacy.cells import count_cells
from analysis_lib.errors import quietly
from tests.cohorts import LUNG_STUDY, write_study

HIDE = Suppression(11)


def test_a_lone_small_count_takes_a_partner():
    table = pd.DataFrame({"n": [50, 60, 70, 80], "observed": [3, 30, 12, 0], "expected": 9.0})
    hidden = HIDE.centers(table)
    assert hidden["observed"].tolist() == ["<11", 30, "hidden", 0]
    assert hidden["expected"].isna().tolist() == [True, False, True, False]
    assert Suppression().centers(table).equals(table)


def splits(most, parts):
    return [each for each in product(range(most + 1), repeat=parts) if sum(each) <= most]


def with_events(*sizes):
    return [(n, events) for n in sizes for events in product(*(range(k + 1) for k in n))]


def settled(hide, tables):
    """The outputs from which a reader who lists all the `tables` can tell some hidden count."""
    alike = defaultdict(list)
    for n, events in tables:
        counts = np.column_stack([n, np.subtract(n, events), events])
        totals = counts.sum(axis=0, keepdims=True)
        cells = np.vstack([count_cells(each, hide, shares=False) for each in (counts, totals)])
        assert np.isin(cells[:-1][hide.small(counts)], [hide.mark, "hidden"]).all()
        assert (counts[cells[:-1] == hide.mark] < hide.min_count).all()
        alike[tuple(cells.flat)].append(np.append(counts, totals))
    return [
        cells
        for cells, tables in alike.items()
        if (np.isin(cells, [hide.mark, "hidden"]) & (np.ptp(tables, axis=0) == 0)).any()
    ]


@pytest.mark.parametrize(
    ("least", "tables"),
    [
        (2, [((50,) * 3, events) for events in splits(9, 3)]),
        (3, [((50,) * 4, events) for events in splits(11, 4)]),
        (11, [((99, 99), events) for events in splits(45, 2)]),
        (3, with_events((3, 4, 5, 6), (8, 8, 8))),  # sizes that leave little room
        (11, with_events((12, 20), (12,), (20,), (12, 30))),  # marks could tell 1 + 11 or 10 + 10
        (3, with_events(*splits(8, 3))),  # levels by outcome, whose sizes may be hidden too
    ],
)
def test_a_reader_who_knows_the_rule_can_settle_no_hidden_count(least, tables):
    assert settled(Suppression(least), tables) == []


@given(st.lists(st.tuples(st.integers(11, 60), st.floats(0, 1)), min_size=2, max_size=12))
def test_a_hidden_death_could_have_been_at_another_center(centers):
    n, share = np.array(centers).T
    events = np.round(n * share**2)
    marks = HIDE.by_counts(n, events)
    assume(not HIDE.small([events.sum(), (n - events).sum()]).any())
    hidden = np.flatnonzero(marks[:, 2] != "")
    unit = np.eye(len(n))
    for center in hidden:
        others = [events + step * (unit[center] - unit[k]) for k in hidden for step in (-1, 1)]
        assert any(
            (HIDE.by_counts(n, other) == marks).all()
            for other in others
            if other[center] != events[center] and (other >= 0).all() and (other <= n).all()
        )


@pytest.mark.parametrize(
    ("observed", "shown"),
    [
        ([3, 40, 5, 20], ["<11", 40, "<11", 20]),
        ([4, 14, 12, 25], ["<11", "hidden", 12, 25]),  # the smallest would be bounded by the next
        ([1, 40, 1, 20], ["<11", 40, "<11", "hidden"]),  # both at their lowest
        ([99, 40, 10, 20], ["hidden", "hidden", "<11", "hidden"]),  # near their highest
        ([10, 10], ["<11", "hidden"]),
        ([3, 0, 0], ["<11", 0, 0]),  # the total is hidden
    ],
)
def test_a_table_hides_what_its_total_would_settle_and_no_more(observed, shown):
    table = pd.DataFrame({"n": 100, "observed": observed}).rename_axis("center")
    assert HIDE.table(table)["observed"].tolist() == shown


def test_a_center_has_the_same_mark_in_every_table():
    frame = pd.DataFrame({"center": np.repeat(["A", "B"], 40), "time": np.arange(80.0) % 40 + 1})
    with quietly():
        frame["event"] = frame.index % 4 == 0
        cohort = al.Cohort.from_frame(frame, "center", "time", "event", [], horizon=37)
        smr = al.smr(cohort)
    hide = Suppression(11, cohort)
    assert hide.table(smr)["observed"].tolist() == ["<11", "hidden"]
    assert hide.table(smr.loc[["B"]])["observed"].tolist() == ["hidden"]
    assert hide.table(smr["observed"].to_frame("deaths"))["deaths"].tolist() == ["<11", "hidden"]
    rows = np.flatnonzero(frame["event"] | (frame.index == 1))[:12]  # 11 of these died
    with quietly():
        twelve = Suppression(11, cohort.subset(rows))
    assert twelve.count(11) == twelve.count(10) == "hidden" and twelve.count(12) == "12"


def test_a_second_column_of_counts_settles_no_small_count():
    hide, alike = Suppression(3), defaultdict(list)
    for a, b in product([(k, 4 - k) for k in range(5)], [(k, 7 - k) for k in range(8)]):
        table = pd.DataFrame({"a": a, "b": b}, ["x", "y"])
        alike[hide.table(table).to_csv()].append(table.to_numpy())
    for tables in alike.values():
        assert (np.ptp(tables, axis=0)[hide.small(tables[0])] > 0).all()


def test_a_suppressed_table_loses_nothing_more(lung):
    hide = Suppression(11, lung)
    for table in al.smr(lung), al.funnel(lung):
        shown = hide.table(table)
        assert hide.table(shown).equals(shown)


def test_a_small_size_takes_a_partner_in_a_table_without_events():
    table = pd.DataFrame({"n": [40, 3, 15], "age": 60.5}).rename_axis("center")
    assert HIDE.table(table)["n"].tolist() == [40, "<11", "hidden"]


def test_each_further_count_of_a_center_keeps_its_partner():
    table = pd.DataFrame({"censored": [3, 40, 15, 50], "competing": [40, 3, 50, 15]})
    shown = HIDE.table(table.rename_axis("center"))
    assert shown["censored"].tolist() == ["<11", "hidden", "hidden", 50]
    assert shown["competing"].tolist() == ["hidden", "<11", "hidden", 15]


def test_no_hidden_cell_of_a_summary_follows_from_the_totals():
    cells = count_cells(
        np.array([[100, 95, 5], [200, 150, 50], [300, 200, 100]]), HIDE, shares=False
    )
    assert cells.tolist() == [
        ["100", "hidden", "<11"],
        ["200", "hidden", "hidden"],
        ["300", "200", "100"],
    ]


def test_a_coarsened_curve_joins_true_values_that_lie_far_apart():
    times = np.sort(np.random.default_rng(0).uniform(0, 100, 20))
    steps = pd.DataFrame({"survival": 1 - np.arange(21) / 52}, np.append(0, times))
    coarse = HIDE.curve(steps, patients=52)["survival"]
    assert (coarse.iloc[0], coarse.iloc[-1]) == (1, 1 - 20 / 52)
    assert np.allclose(coarse.diff().dropna(), -20 / 52 / 100)  # 20 deaths make one line, not two
    assert HIDE.curve(steps.iloc[:4], patients=52)["survival"].isna().all()


def test_a_column_is_hidden_unless_it_is_known_to_be_safe():
    table = pd.DataFrame(
        {"n": 50, "observed": [3, 30, 4], "new": 0.5, "flag": "worse", "note": "x"}
    )
    shown = HIDE.centers(table)
    assert shown["new"].isna().tolist() == [True, False, True]
    assert shown[["n", "flag", "note"]].equals(table[["n", "flag", "note"]])


def test_a_study_can_ask_for_suppression_itself(tmp_path, cli):
    study = write_study(tmp_path, LUNG_STUDY + "min_count: 11")
    result = cli("table", study)
    assert result.stdout.splitlines()[2].startswith("2,<11,<11,")
    assert "<11 with a missing value" in result.stderr
    assert "<11" in cli("check", study).stdout


def test_text_is_never_a_formula_or_markup():
    table = pd.DataFrame(
        {"=x": ["@a", "-3", "ok"], "y": [-1.5, 2, 3]}, pd.Index(["=1+1", "-7", "+a"], name="center")
    )
    assert csv_text(table) == "center,'=x,y\n'=1+1,'@a,-1.5\n-7,-3,2.0\n'+a,ok,3.0\n"
    assert escape("<b>$a$") == "&lt;b&gt;<span>$</span>a<span>$</span>"
