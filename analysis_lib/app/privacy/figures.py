"""Small-count suppression for figures, which are redrawn from the data that may be shown."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from analysis_lib.app.privacy.curves import coarsened
from analysis_lib.app.privacy.suppression import Suppression

WITHHELD = (
    "It is not shown: with small counts hidden, a figure must come from `al.plot` or be declared "
    "safe."
)
COARSENED = "Curves are coarsened: they join true values by straight lines."
LEFT_OUT = "Those with a small count, and any that would give one away, are not drawn."


def make_safe(figure: Figure, hide: Suppression) -> tuple[Figure | None, str]:
    """The figure to show, if any, and what its caption must add."""
    if hide.hides_total:
        return None, "It is not shown, because it would give away a small count."
    drawings = getattr(figure, "drawings", {})
    if not drawings or any(drawing.was_added_to() for drawing in drawings.values()):
        return None, WITHHELD
    if set(figure.axes) - drawings.keys():
        return None, WITHHELD
    additions: dict[str, None] = {}

    def shown(value: Any, is_curve: bool) -> Any:
        if is_curve:
            return _as_curves(value, hide, additions)
        safe = hide.visible(value)
        if isinstance(value, pd.Series | pd.DataFrame) and np.sum(safe.count()) < np.sum(
            value.count()
        ):
            additions[LEFT_OUT] = None
        return safe

    for drawing in list(drawings.values()):
        drawing.again(shown)
    return figure, " ".join(additions)


def _as_curves(value: Any, hide: Suppression, additions: dict[str, None]) -> Any:
    """Coarsen the cohort's curves, and drop each center's own, whose steps show its events."""
    if isinstance(value, dict):
        centers = hide.cohort.centers if hide.cohort else ()
        return {k: _as_curves(v, hide, additions) for k, v in value.items() if k not in centers}
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    additions[COARSENED] = None
    table = pd.DataFrame(value)
    cohort = hide.cohort
    if cohort is not None:
        if table.columns.name == "center" or (
            table.shape[1] > 1 and table.columns.isin(cohort.centers).all()
        ):
            return table.iloc[:, :0]
        table = coarsened(table, hide.min_count, len(cohort), cohort.full_time[cohort.full_event])
    else:  # without a number of patients, only the curve's two ends are known to be safe
        table = coarsened(table, hide.min_count, value.attrs.get("patients", 0))
    return table.iloc[:, 0] if isinstance(value, pd.Series) else table
