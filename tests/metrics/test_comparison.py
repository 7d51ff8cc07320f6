import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from analysis_lib.metrics import comparison

WORDS = {"b": "better", "e": "as expected", "w": "worse", "n": "not evaluable"}


def flags(letters):
    return pd.DataFrame({"flag": [WORDS[letter] for letter in letters]})


def test_tables_by_hand():
    first, second = flags("beeww"), flags("bbeen")
    table = comparison.cross_table(first, second)
    assert table.loc["as expected"].tolist() == [1, 1, 0, 0, 2]
    assert table.loc["total"].tolist() == [2, 2, 0, 1, 5]
    assert comparison.disagrees(first, second).tolist() == [False, True, False, True]
    medians = comparison.cell_medians(
        first, second, pd.DataFrame({"u": range(5), "v": range(5, 10)})
    )
    assert medians.loc[("worse", "v"), "as expected"] == 8
    assert np.isnan(medians.loc[("better", "u"), "worse"])


def test_the_odds_ratio_of_a_two_by_two_table():
    traits = pd.DataFrame({"large": [0] * 4 + [1] * 4})
    model = comparison.disagreement_model(flags("e" * 8), flags("weeewwwe"), traits)
    assert model.table.loc["large", "odds_ratio"] == pytest.approx(9)


def test_agrees_with_statsmodels_own_fit():
    rng = np.random.default_rng(0)
    traits, differs = (
        pd.DataFrame(rng.normal(size=(80, 2)), columns=["u", "v"]),
        rng.random(80) < 0.3,
    )
    model = comparison.disagreement_model(
        flags("e" * 80), flags(np.where(differs, "w", "e")), traits
    )
    peer = sm.Logit(differs.astype(float), sm.add_constant(traits)).fit(disp=False)
    assert_allclose(model.table[["lower", "upper"]], np.exp(peer.conf_int()[1:]), rtol=1e-6)


@pytest.mark.parametrize(
    ("second", "size", "note"),
    [
        ("eeeeee", [1, 2, 3, 4, 5, 6], "No center disagrees"),
        ("eeewww", [1, 2, 3, 4, 5, 6], "separation"),
        ("eeewww", [1, 2, 3, 3, 5, 6], "separation"),
        ("nnnnnn", [1, 2, 3, 4, 5, 6], "No center is evaluable"),
    ],
)
def test_a_model_that_cannot_be_fitted_says_why(second, size, note):
    model = comparison.disagreement_model(
        flags("eeeeee"), flags(second), pd.DataFrame({"size": size})
    )
    assert model.table.empty
    assert note in model.note
