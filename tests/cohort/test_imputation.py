"""The chained equations, on a table alone."""

import numpy as np
import pandas as pd

import analysis_lib as al


def test_two_values_that_are_missing_together_are_imputed_to_agree():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    table = pd.DataFrame({"x": x, "y": x + rng.normal(0, 0.2, 400)})
    table.iloc[:80] = np.nan
    for each in al.Imputation(2).complete(table, rng.exponential(size=400), rng.random(400) < 0.5):
        assert each[:80].corr().loc["x", "y"] > 0.8
