import numpy as np
import pandas as pd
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
