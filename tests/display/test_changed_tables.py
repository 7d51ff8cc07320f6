"""A table that has been through pandas is drawn as it was before."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import analysis_lib as al
from analysis_lib.metrics.limits import funnel_of
from tests.cohorts import cohort_of, random_frame

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")
REGIONS = pd.Series("North", pd.Index([f"H{k}" for k in range(12)], name="center"), name="region")
CHANGES = {
    "join": lambda table: table.join(REGIONS),
    "merge": lambda table: REGIONS.reset_index().merge(table.reset_index(), on="center"),
    "csv": lambda table: pd.read_csv(io.StringIO(table.to_csv())),
    "reset_index": lambda table: table.reset_index(),
}
METRICS = {
    "smr": al.smr,
    "smr at 1%": lambda cohort: al.smr(cohort, alpha=0.01),
    "published smr": lambda cohort: al.smr(cohort, rule="published"),
    "excess survival": al.excess_survival,
    "published excess": lambda cohort: al.excess_survival(cohort, rule="published"),
    "lifetime": al.excess_lifetime,
    "incidence": al.excess_incidence,
    "srr": al.srr,
    "funnel": al.funnel,
    "stress test": lambda cohort: al.stress_test(cohort, "excess_survival"),
    "pseudo": lambda cohort: al.pseudo_observations(cohort, 400),
    "rate": lambda cohort: al.risk_standardized_rate(cohort, bootstrap=60, workers=1),
}


@pytest.fixture(scope="module")
def cohort():
    frame = random_frame(3, 1800, 12, whole_times=False)
    return cohort_of(frame.assign(center="H" + frame["center"].astype(str)))


def drawn(plot, table):
    axes = plot(table, Figure().subplots())
    names = [text.get_text() for text in [*axes.texts, *axes.get_xticklabels()]]
    return np.concatenate([line.get_xydata() for line in axes.lines]).astype(float), names


@pytest.mark.parametrize("metric", METRICS)
def test_the_points_limits_and_names_are_the_same(cohort, metric):
    table = METRICS[metric](cohort)
    for plot in (al.plot.funnel, al.plot.caterpillar):
        marks, names = drawn(plot, table)
        for change in CHANGES.values():
            again, same_names = drawn(plot, change(table))
            assert np.allclose(again, marks, equal_nan=True)
            assert same_names == names


def test_the_label_and_the_direction_come_back(cohort):
    table = al.excess_survival(cohort)
    read = CHANGES["csv"](table)
    assert al.plot.funnel(read, Figure().subplots()).get_ylabel() == "Corrected excess survival"
    legend = al.plot.funnel(read, Figure().subplots()).get_legend()
    assert "limits" in [text.get_text() for text in legend.texts]  # of unknown coverage
    assert al.compare.ranks({"a": read}).equals(al.compare.ranks({"a": table}))
    assert not al.compare.disagrees(read[::-1], table).any()


def test_a_table_that_cannot_be_told_says_what_to_do(cohort):
    smr, excess, axes = al.smr(cohort), al.excess_survival(cohort), Figure().subplots()
    with pytest.raises(al.InputError, match=r"changed\.attrs = table\.attrs"):
        al.plot.funnel(pd.concat([smr, excess]), axes)
    with pytest.raises(al.InputError, match="suffix"):
        al.plot.funnel(smr.merge(excess, on="center"), axes)
    with pytest.raises(al.InputError, match="set_index"):
        al.plot.funnel(smr.reset_index(drop=True), axes)
    with pytest.raises(al.InputError, match=r"al\.smr\(cohort\)"):
        al.plot.funnel(cohort, axes)


@pytest.mark.parametrize("change", [lambda t: t, lambda t: t.iloc[:, 2:], CHANGES["csv"]])
def test_a_forest_plot_names_its_own_coverage(cohort, change):
    axes = al.plot.forest(change(cohort.stratified_fit.summary(alpha=0.1)), Figure().subplots())
    assert axes.get_xlabel() == "Hazard ratio, with its 90% interval"
    assert axes.get_yticklabels()[0].get_text() == "x"


@pytest.mark.parametrize("method", ["mid-p", "byar", "shmi", "spiegelhalter"])
def test_a_table_of_counts_keeps_limits_that_agree_with_its_flags_after_a_csv(method):
    expected = np.linspace(2, 30, 300)
    observed = np.random.default_rng(0).poisson(expected * np.resize([0.6, 1, 1.5], 300))
    counts = pd.DataFrame({"center": range(300), "o": observed, "e": expected})
    table = al.smr_from_counts(counts, "center", "o", "e", method=method)
    read_back = funnel_of(pd.read_csv(io.StringIO(table.to_csv())))
    points, curves = read_back.points, next(iter(read_back.limits.values()))
    low, high = (np.interp(points["x"], curves.index, curves[side]) for side in curves)
    judged = points["flag"] != "not evaluable"
    assert points["y"].between(low, high)[judged].equals((points["flag"] == "as expected")[judged])
    if method in ("mid-p", "byar"):
        pd.testing.assert_frame_equal(curves, funnel_of(table).limits["95% limits"])


def numbered_centers():
    """Two tables on the centers 1 to 4, in which each center has the same value and flag."""
    table = pd.DataFrame(
        {"estimate": [0.5, 1.0, 1.1, 2.0], "flag": ["better", *["as expected"] * 2, "worse"]},
        pd.Index(list("1234"), name="hospital"),
    )
    return table, table.iloc[[3, 0, 2, 1]]


@pytest.mark.parametrize("kind", ["category", "string", "string[pyarrow]", int, float])
def test_tables_meet_by_center_whatever_the_type_of_their_index(kind):
    table, other = numbered_centers()
    other = other.set_axis(other.index.astype(kind))
    for one, two in [(table, other), (other, table)]:
        plain = al.plot.scatter(one, two["estimate"], Figure().subplots()).lines[0]
        assert plain.get_xdata().tolist() == plain.get_ydata().tolist()
        ax = al.plot.scatter(
            one["estimate"], two["estimate"], Figure().subplots(), flags=two["flag"]
        )
        points = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
        assert (points["better (1)"], points["worse (1)"]) == ([[0.5, 0.5]], [[2, 2]])
        assert al.compare.correlation(one["estimate"], two["estimate"]) == pytest.approx(1)
        assert al.compare.disagrees(one, two).tolist() == [False] * 4
        assert np.trace(al.compare.cross_table(one, two).iloc[:3, :3]) == 4
        scores = al.compare.score_against_truth({"SMR": one}, np.log(two["estimate"]))
        assert scores["SMR"].tolist() == [1, 0, 1, 0, 1, 1]


def test_only_a_column_without_names_is_paired_by_position():
    table, other = numbered_centers()
    ax = al.plot.scatter(table, pd.Series([5, 6, 7, 8]), Figure().subplots())
    assert ax.lines[0].get_ydata().tolist() == [5, 6, 7, 8]
    for index in (list("ABCD"), [4, 1, 3, 2], list("1123")):
        with pytest.raises(al.InputError, match="cannot be matched"):
            al.plot.scatter(table, other.set_axis(index), Figure().subplots())
