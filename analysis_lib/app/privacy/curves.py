"""Coarsened curves, which pass through true values but do not show single events."""

import numpy as np
import pandas as pd

from analysis_lib.arrays import FloatArray

# The times at which a coarsened curve may bend: every hundredth of its span, and both ends.
GRID = 101


def coarsened(
    curves: pd.DataFrame, least: int, patients: int, event_times: FloatArray | None = None
) -> pd.DataFrame:
    """Step functions redrawn as straight lines between some of their points, including the last.

    Each segment spans at least `least` events. These are counted from `event_times` if given, so
    that all curves bend at the same times. Otherwise they are the curve's change times `patients`.
    """
    if curves.empty:
        return curves
    grid = np.linspace(curves.index[0], curves.index[-1], GRID)
    lines = {}
    for name, curve in curves.items():
        values = curve.to_numpy()[
            np.searchsorted(curves.index, grid + 1e-9 * grid[-1], "right") - 1
        ]
        so_far = np.abs(values - values[0]) * patients
        if event_times is not None:
            so_far = np.searchsorted(np.sort(event_times), grid, "right") * 1.0
        # The line may bend where enough events lie since the last bend, and enough are to come.
        knots = [0]
        events_then = 0.0
        for k, events in enumerate(so_far):
            if k and events - events_then >= least and so_far[-1] - events >= least:
                knots = [*knots, k]
                events_then = events
        # A few events at time zero would show in the first value.
        start = values[0] if so_far[0] == 0 or so_far[0] >= least else float(round(values[0]))
        lines[name] = np.interp(grid, grid[[*knots, -1]], [start, *values[knots[1:]], values[-1]])
        if 0 < so_far[-1] < least and patients:  # even its end would give a small count
            lines[name] = np.full(GRID, np.nan)
    result = pd.DataFrame(lines, pd.Index(grid, name=curves.index.name))
    result.attrs = {"coarsened": True, "patients": patients}
    return result
