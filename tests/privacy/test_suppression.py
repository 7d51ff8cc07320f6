from collections import defaultdict
from itertools import product

import numpy as np
import pandas as pd
import pytest
from analysis_lib.display.privacy import Suppression

from analysis_lib.app.page.formats import csv_text, escape
from analysis_lib.app.privacy.cells import count_cells
from tests.cohorts import LUNG_STUDY, write_study

HIDE = Suppression(11)


def test_a_lone_small_count_takes_a_partner():
    table = pd.DataFrame({"n": [50, 60, 70, 80], "observed": [3, 30, 12, 0], "expected": 9.0})
    hidden = HIDE.centers(table)
    assert hidden["observed"].tolist() == ["<11", 30, "hidden", 0]
    assert hidden["expected"].isna().tolist() == [True, False, True, False]
    assert Suppression().centers(table).equals(table)


def readings(hide, tables, sizes):
    """The tables, grouped by all that a reader sees of them: the total, and each cell or mark."""
    seen = defaultdict(list)
    for counts in tables:
        hidden, _ = hide.by_counts(np.array(sizes), np.array(counts))
        marks = np.where(hide.small(counts), hide.mark, "hidden")
        seen[sum(counts), *np.where(hidden, marks, np.array(counts, str)).tolist()].append(counts)
    return seen


@pytest.mark.parametrize(
    ("least", "centers", "most", "size"),
    [(3, 4, 16, np.nan), (4, 3, 22, 100), (5, 3, 22, np.nan), (3, 3, 36, 12)],
)
def test_a_reader_who_knows_the_rule_can_settle_no_hidden_count(least, centers, most, size):
    """With a `size` of 12 the tables include those in which nearly everyone had the event."""
    counts = range(1, int(np.fmin(most, size - 1)) + 1)
    tables = [each for each in product(counts, repeat=centers) if sum(each) <= most]
    hide = Suppression(least)
    protected = 0
    for (total, *cells), alike in readings(hide, tables, [size] * centers).items():
        hidden = [not cell.isdigit() for cell in cells]
        if (np.ptp(alike, axis=0)[hidden] > 0).all():
            protected += any(hidden)
        else:  # as docs/limits.md says, there must be nothing left to hide
            assert all(hidden), (total, cells, alike)
    assert protected > 100


@pytest.mark.parametrize(
    ("observed", "shown"),
    [
        ([30, 7, 11, 40, 11], [30, "<11", "hidden", 40, "hidden"]),  # no room under the next count
        ([40, 10, 20, 20, 50], ["hidden", "<11", "hidden", 20, 50]),  # both at their highest
        ([1, 40, 1, 20, 50], ["<11", "hidden", "<11", 20, 50]),  # both at their lowest
        ([99, 40, 10, 20, 50], ["hidden", "hidden", "<11", 20, 50]),  # one survivor
        ([3, 40, 5, 20, 50], ["<11", 40, "<11", 20, 50]),
    ],
)
def test_a_table_hides_what_its_total_would_settle_and_no_more(observed, shown):
    table = pd.DataFrame({"n": 100, "observed": observed}).rename_axis("center")
    assert HIDE.table(table)["observed"].tolist() == shown


def test_no_hidden_cell_of_a_summary_follows_from_the_totals():
    cells = count_cells(
        np.array([[100, 95, 5], [200, 150, 50], [300, 200, 100]]), HIDE, shares=False
    )
    assert cells.tolist() == [
        ["100", "hidden", "<11"],
        ["200", "hidden", "hidden"],
        ["300", "200", "100"],
    ]


@pytest.mark.parametrize("level", [[12, 11, 1], [12, 1, 11], [12, 6, 6], [20, 10, 10], [20, 15, 5]])
def test_a_levels_own_total_does_not_settle_its_parts(level):
    cells = count_cells(np.array([level, [200, 150, 50], [300, 200, 100]]), HIDE, shares=False)
    assert cells[0].tolist() == [str(level[0]), "hidden", "hidden"]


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
