"""The released `figures` keep their labels, and hide small counts."""

from analysis_lib.display import figures
from analysis_lib.privacy.figures import COARSENED, make_safe
from analysis_lib.privacy.suppression import Suppression
from matplotlib.figure import Figure

import analysis_lib as al


def test_a_released_curve_is_coarsened_and_keeps_its_labels(lung):
    survival = al.describe.kaplan_meier(lung)["survival"]
    drawn = figures.curves({"All": survival}, "Days", "Alive")
    assert isinstance(drawn, Figure) and drawn.canvas.manager is None
    figure, addition = make_safe(drawn, Suppression(11, lung))
    (ax,) = figure.axes
    assert (addition, ax.get_xlabel(), ax.get_ylabel()) == (COARSENED, "Days", "Alive")
    todays = al.plot.curves(survival, Figure().subplots())
    make_safe(todays.figure, Suppression(11, lung))
    assert ax.lines[0].get_xydata().tolist() == todays.lines[0].get_xydata().tolist()


def test_any_number_of_released_curves_keep_their_names(lung):
    survival = al.describe.kaplan_meier(lung)["survival"]
    (ax,) = figures.curves(dict.fromkeys("abcdefghi", survival), "", "").axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list("abcdefghi")
