import numpy as np
import pytest

from analysis_lib.models.piecewise import Columns, Piecewise


def test_a_score_test_allows_for_a_fit_that_stopped_short_of_the_maximum():
    """The added column is nearly the fitted one, and must not inherit what is left of its score."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 2000, 1))
    events = 1.0 * (rng.random((2000, 1)) < 0.2)
    model = Piecewise(np.ones((2000, 1)), events, np.arange(2000) % 4)
    fitted = Columns.time_constant(x)
    means = model.fitted(model.risk(fitted, np.array([0.05])))
    offers = [Columns.time_constant(noise), Columns.time_constant(x + noise / 10)]
    alone, mixed = model.score_tests(fitted, means, offers)
    assert mixed == pytest.approx(alone)
