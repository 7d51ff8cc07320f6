"""Figures of results: each function takes a table and an optional `ax`, and returns the Axes.

The axis label and the null value are taken from a metric's table, also after a join or a trip
through CSV. Of a table, a figure shows the number that was tested, which may be `corrected`.
Without `ax` the figure belongs to pyplot, and Jupyter shows it once. `Page.figure` adds a caption,
saves the figure, and applies small-count suppression to it.
"""

from analysis_lib.plot.centers import Values as Values
from analysis_lib.plot.centers import caterpillar, histogram, rank_paths, scatter, shrinkage
from analysis_lib.plot.event_rates import incidence, rates, scenarios
from analysis_lib.plot.funnels import funnel
from analysis_lib.plot.lines import curves, cusum, spline
from analysis_lib.plot.rows import dots, forest

__all__ = [
    "caterpillar", "curves", "cusum", "dots", "forest", "funnel", "histogram", "incidence",
    "rank_paths", "rates", "scatter", "scenarios", "shrinkage", "spline",
]  # fmt: skip
