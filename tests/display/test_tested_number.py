"""Tables and figures show the number that was tested, and no more than it can say."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import analysis_lib as al
from analysis_lib.app.page import page
from analysis_lib.app.page.formats import formatted
from tests.cohorts import cohort_of

METRICS = [al.excess_survival, al.excess_incidence, al.excess_lifetime]


@pytest.fixture(scope="module")
def cohort():
    """Center 0 loses its sickest patients early."""
    rng = np.random.default_rng(0)
    center = np.repeat(np.arange(8), 400)
    x = rng.normal(size=len(center))
    failure = rng.exponential(20 * np.exp(-x))
    end = np.where((center == 0) & (x > 0.3), rng.uniform(0, 5, len(x)), 12)
    columns = {"center": center, "time": np.minimum(failure, end), "event": failure < end, "x": x}
    return cohort_of(pd.DataFrame(columns), ["x"])


@pytest.fixture
def shown(monkeypatch):
    outputs = []
    monkeypatch.setattr(page, "display", lambda bundle, **_: outputs.append(bundle))
    return outputs


@pytest.mark.parametrize("metric", METRICS)
def test_figures_ranks_and_notes_follow_the_test(cohort, metric):
    table = metric(cohort)
    ax = al.plot.scatter(table["n"], table, Figure().subplots())
    assert ax.lines[0].get_ydata() == pytest.approx(table["corrected"].to_numpy())
    assert ax.get_ylabel().startswith("Corrected")
    ranks = al.compare.ranks({"it": table.assign(estimate=0)})["it"]
    assert abs(ranks.corr(table["corrected"], "spearman")) == pytest.approx(1)
    assert "read `corrected`" in table["note"]["0"]
    assert "track" in al.smr(cohort)["note"]["0"] and "corrected" not in al.smr(cohort)["note"]["0"]


def test_a_table_of_centers_has_both_numbers_and_says_why(cohort, shown):
    for rule in ("calibrated", "published"):
        al.Page().centers(al.excess_survival(cohort, rule=rule), "Excess.", "excess")
    calibrated, published = (" ".join(each["text/plain"].split()) for each in shown)
    assert "estimate corrected lower" in calibrated and "belong to the corrected" in calibrated
    assert "estimate lower" in published and "belong" not in published


@pytest.mark.parametrize(("replicates", "least"), [(60, "<0.034"), (1000, "<0.002")])
def test_a_bootstraps_p_value_is_printed_no_smaller_than_it_can_show(replicates, least):
    center = np.repeat(np.arange(4), 150)
    event = np.arange(600) % 150 < np.where(center == 0, 120, 30)
    frame = pd.DataFrame({"center": center, "time": np.where(event, 5, 12), "event": event})
    table = al.pseudo_observations(cohort_of(frame, []), replicates)
    assert table["p_value"]["0"] == 0
    assert formatted(table)["p_value"]["0"] == least


def test_backticks_make_code_but_not_inside_names(shown):
    al.Page().say("The table `<b>` has {names}.", names=["St John`s", "St Mary`s"])
    assert "The table <code>&lt;b&gt;</code> has St John`s, St Mary`s." in shown[0]["text/html"]
