"""The figures of `al.plot`, and the notebooks' style."""

import nbformat
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import analysis_lib as al
from analysis_lib.app.report.notebooks import execute
from analysis_lib.app.resources import NOTEBOOKS
from analysis_lib.metrics.limits import funnel_of
from tests.cohorts import cohort_of, random_frame

METRICS = [al.smr, al.excess_survival, al.srr, al.funnel]


@pytest.fixture(autouse=True)
def no_figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("draw", [al.plot.caterpillar, al.plot.funnel, al.plot.histogram])
def test_a_plot_makes_one_figure_or_uses_the_given_axes(lung, draw):
    table = al.smr(lung)
    axes = draw(table)
    assert "SMR" in axes.get_xlabel() + axes.get_ylabel()
    assert len(pyplot.get_fignums()) == 1
    al.Page().figure(axes, "The page takes it over.")
    assert pyplot.get_fignums() == []
    _, (left, right) = pyplot.subplots(1, 2)
    assert draw(table, right) is right
    assert (left.has_data(), right.has_data(), len(pyplot.get_fignums())) == (False, True, 1)


def test_in_jupyter_each_plot_shows_once_without_a_page(tmp_path):
    cohort = (
        "al.Cohort.from_frame(al.examples.five_patients(), 'center', 'time', 'event', [], 4, 1)"
    )
    sources = [f"import analysis_lib as al; smr = al.smr({cohort})"]
    sources += ["al.plot.funnel(smr)", "al.plot.caterpillar(smr);"]
    cells = list(map(nbformat.v4.new_code_cell, sources))
    nbformat.write(nbformat.v4.new_notebook(cells=cells), path := tmp_path / "mine.ipynb")
    execute([path], tmp_path / "out", tmp_path, {}, print)
    ran = nbformat.read(tmp_path / "out/mine.ipynb", 4).cells
    assert [sum("image/png" in out.get("data", {}) for out in c.outputs) for c in ran] == [0, 1, 1]


@pytest.mark.parametrize("settings", [{}, {"rule": "published"}, {"adjust": "bonferroni"}])
@pytest.mark.parametrize("metric", METRICS)
def test_a_funnels_limits_agree_with_its_flags(kidney, metric, settings):
    points, limits, *_ = funnel_of(metric(kidney.cohort, **settings))
    points, curves = points[points["flag"] != "not evaluable"], next(iter(limits.values()))
    low, high = (np.interp(points["x"], curves.index, curves[side]) for side in curves)
    outside = (points["y"] < low) | (points["y"] > high)
    assert len(points) > 150
    assert outside.equals(points["flag"] != "as expected")


def test_results_display_as_text_that_is_safe_and_worth_reading(kidney):
    assert "65,266 in 201 centers" in kidney._repr_html_()
    assert "hazard_ratio" in kidney.cohort.stratified_fit._repr_html_()


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.rglob("*.ipynb")), ids=lambda path: path.stem)
def test_cells_are_short(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    cells = [cell for cell in cells if "parameters" not in cell.metadata.get("tags", [])]
    lines = [cell.source.count("\n") + 1 for cell in cells]
    assert np.median(lines) <= 5
    assert max(lines) <= 15


def test_a_splines_curve_is_drawn_with_its_band():
    cohort = cohort_of(random_frame(1, n=900), [al.Variable("x", spline=3)])
    curve = al.checks.spline_curves(cohort)["x"]
    axes = al.plot.spline(curve)
    assert axes.lines[0].get_ydata() == pytest.approx(curve["hazard_ratio"].to_numpy())
    assert len(axes.collections) == 1


def test_a_scatter_plot_pairs_the_centers_by_name(lung):
    smr = al.smr(lung)
    other = smr.sort_values("estimate")[2:]
    ax = al.plot.scatter(smr, other, Figure().subplots(), flags=other["flag"])
    x, y = np.concatenate([line.get_xydata() for line in ax.lines if line.get_marker() != "None"]).T
    assert len(x) == len(other) and x == pytest.approx(y)


def test_a_plot_sets_the_height_of_its_own_figure_only(lung):
    table = al.smr(lung)
    assert al.plot.histogram(table).figure.get_figheight() == 3.4
    assert al.plot.histogram(table, Figure((5, 9)).subplots()).figure.get_figheight() == 9


def test_a_funnels_axes_hold_every_point(lung):
    table = al.smr(lung)
    ax = al.plot.funnel(table, named=False)
    points = funnel_of(table).points
    assert points["x"].between(*ax.get_xlim(), "neither").all()
    assert points["y"].between(*ax.get_ylim(), "neither").all()
