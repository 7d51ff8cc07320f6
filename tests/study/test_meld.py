import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import analysis_lib as al
from analysis_lib.app.study.derived import derive
from analysis_lib.app.study.spec import Derive
from tests.studies import registry, study_of, write

FORMULAS = ("meld", "meld-na", "meld-3.0")
WELL = {"bilirubin": 1, "inr": 1, "creatinine": 1, "sodium": 137, "albumin": 3.5}
WELL |= {"dialysis": "No", "sex": "M"}
EXAMPLE = {"bilirubin": 6, "inr": 1.5, "creatinine": 1.5, "sodium": 131, "albumin": 2.2}


def scores(**changes):
    patient = {name: pd.Series([value], name=name) for name, value in (WELL | changes).items()}
    roles = {name: name for name in patient}
    return [derive(Derive(meld=roles | {"formula": f}), patient).item() for f in FORMULAS]


@pytest.mark.parametrize(
    ("changes", "by_hand"),
    [
        (EXAMPLE, [22, 26, 26]),  # 21.62, 25.56, 26.15
        (EXAMPLE | {"sex": "Female"}, [22, 26, 27]),  # 27.48
        (EXAMPLE | {"age_at_listing": 17}, [22, 26, 27]),
        (EXAMPLE | {"age_at_listing": 17, "sex": "F"}, [22, 26, 27]),
        (EXAMPLE | {"age_at_listing": 18}, [22, 26, 26]),
        ({}, [6, 6, 6]),
        # Each floor, beside a term that keeps the score above 6.
        ({"bilirubin": 0.2, "creatinine": 0.3, "inr": 3}, [19, 19, 16]),  # 18.73, 15.99
        ({"inr": 0.7, "bilirubin": 20}, [18, 18, 20]),  # 17.75, 19.66
        # Creatinine stops at 4, or at 3, and dialysis sets it there.
        ({"creatinine": 3.5}, [18, 18, 18]),  # 18.42, 18.24
        ({"creatinine": 9}, [20, 20, 18]),  # 19.70
        ({"creatinine": 0.8, "dialysis": "Yes"}, [20, 20, 18]),
        # Sodium is held to 125-137, and albumin to 1.5-3.5.
        ({"creatinine": 4, "sodium": 110}, [20, 28, 28]),  # 27.92, 28.08
        ({"creatinine": 4, "sodium": 150}, [20, 20, 18]),
        ({"albumin": 0.8}, [6, 6, 10]),  # 9.70
        ({"inr": 3, "albumin": 5}, [19, 19, 16]),
        # Sodium counts from a rounded MELD of 12.
        ({"inr": 1.55, "sodium": 125}, [11, 11, 20]),  # 11.34, 19.82
        ({"inr": 1.6, "sodium": 125}, [12, 23, 20]),  # 11.69, 23.09, 20.11
        ({"bilirubin": 40, "inr": 6, "creatinine": 5, "sodium": 125}, [40, 40, 40]),
    ],
)
def test_scores_worked_by_hand(changes, by_hand):
    assert scores(**changes) == by_hand


def test_a_half_rounds_up():
    assert scores(sodium=137 - 2.5 / 0.82 - 1e-9)[2] == 9
    assert scores(inr=np.nan, otherwise=8.5) == [9, 9, 9]


@pytest.mark.parametrize("name", WELL)
def test_a_missing_input_gives_a_missing_score_in_each_formula_that_needs_it(name):
    first = {"sodium": 1, "albumin": 2, "sex": 2}.get(name, 0)
    assert np.isnan(scores(**{name: np.nan})).tolist() == [k >= first for k in range(3)]


def test_a_stored_score_serves_only_for_a_gap():
    assert scores(**EXAMPLE, otherwise=15) == [22, 26, 26]
    assert scores(**EXAMPLE | {"albumin": np.nan}, otherwise=52) == [22, 26, 40]


@pytest.mark.parametrize(
    "changes",
    [
        *({name: -1} for name in EXAMPLE),
        {"creatinine": 88},  # µmol/L
        {"albumin": 35},  # g/L
        {"otherwise": 6222},
        {"sex": "2"},
        {"dialysis": "Twice"},
    ],
)
def test_an_impossible_value_is_refused_with_its_column_and_row(changes):
    with pytest.raises(al.InputError, match=f"Column '{next(iter(changes))}' has .* in row 0"):
        scores(**changes)


@given(
    st.fixed_dictionaries(
        {name: st.floats(0.1, 12) for name in ("bilirubin", "inr", "creatinine", "albumin")}
        | {"sodium": st.floats(110, 160), "dialysis": st.sampled_from(["Y", "N"])}
    )
)
def test_scores_are_whole_from_6_to_40_and_never_fall_as_the_liver_fails(patient):
    before = np.array(scores(**patient))
    assert set(before) <= set(range(6, 41)) and before[1] >= before[0]
    for name in ("bilirubin", "inr", "creatinine"):
        assert (scores(**patient | {name: 2 * patient[name]}) >= before).all()


def test_in_a_study_file(tmp_path):
    frame = registry().assign(**EXAMPLE, dialysed=lambda frame: frame.index % 2)
    data = write(frame, tmp_path / "liver.csv")
    keys = "bilirubin: bilirubin, inr: inr, creatinine: creatinine, dialysis: dialysed"
    more = "variables: {score: {derive: {meld: {formula: meld-na, " + keys + "}}}}"
    with pytest.raises(al.InputError, match="meld-na also needs `sodium`"):
        study_of(data, more, covariates="score")
    study = study_of(data, more.replace("inr,", "inr, sodium: sodium,"), covariates="score")
    assert study.cohort.patients["score"].tolist()[:2] == [26, 33]  # 31.01, then 32.78
