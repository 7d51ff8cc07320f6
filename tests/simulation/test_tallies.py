"""Counting a simulation's flags, and their Monte Carlo errors."""

import numpy as np
import pandas as pd
import pytest

from analysis_lib.app.validation.tallies import marks, summary
from analysis_lib.replication import Replicates

TABLE = pd.DataFrame(
    [
        ("worse", "", "firm"),
        ("worse", "A note.", "fragile"),
        ("better", "", "fragile"),
        ("better", "A note.", "firm"),
        ("as expected", "", ""),
        ("not evaluable", "A note.", ""),
    ],
    columns=["flag", "note", "verdict"],
)
ROWS_WITH = {
    "centers": [0, 1, 2, 3, 4, 5],
    "judged": [0, 1, 2, 3, 4],
    "not_evaluable": [5],
    "unexpected": [0, 1, 2, 3, 5],
    "better": [2, 3],
    "worse": [0, 1],
    "flagged": [0, 1, 2, 3],
    "firm": [0, 3],
    "firm_better": [3],
    "firm_worse": [0],
    "noted": [1, 3, 5],
    "unnoted_better": [2],
    "unnoted_worse": [0],
}


def test_each_mark_is_on_its_centers():
    found = marks(TABLE, list(ROWS_WITH))
    assert [np.flatnonzero(column).tolist() for column in found.T] == list(ROWS_WITH.values())


def test_a_share_is_of_the_centers_unless_it_has_its_own_denominator():
    results = Replicates([np.array([10.0, 5, 1]), np.array([10.0, 5, 3])], ["No fit."])
    names = ["centers", "judged", "worse"]
    assert summary(results, names).loc[0, "worse"] == 0.2
    row = summary(results, names, {"worse": "judged"}).iloc[0].to_dict()
    assert row == pytest.approx({"worse": 0.4, "worse_error": 0.2, "replicates": 2, "failed": 1})
