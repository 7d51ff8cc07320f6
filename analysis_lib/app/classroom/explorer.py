"""Sliders for center size, event rate and case mix."""

import ipywidgets as widgets
from matplotlib.figure import Figure

from analysis_lib.app.classroom.hospitals import as_cohort, patients
from analysis_lib.app.page.formats import escape
from analysis_lib.errors import InputError, listing
from analysis_lib.metrics.flags import WORSE
from analysis_lib.metrics.smr import smr
from analysis_lib.plot import caterpillar
from analysis_lib.plot.drawings import whole
from analysis_lib.plot.panels import new_panel
from analysis_lib.plot.style import render


def one_year(size: int, event_rate: float, case_mix: float, seed: int = 0) -> tuple[Figure, str]:
    """The SMRs of one simulated year, and who is flagged as worse with and without adjustment."""
    table = patients(size, event_rate, case_mix, seed=seed)
    crude = smr(as_cohort(table, adjusted=False))
    adjusted = smr(as_cohort(table))
    names = [listing(t.index[t["flag"] == WORSE], 12) or "nobody" for t in (crude, adjusted)]
    sentence = (
        f"With {size} patients each, {event_rate:.0%} deaths and a case-mix gap of {case_mix:g}, "
        f"the crude comparison flags {names[0]} as worse, and the SMR flags {names[1]}."
    )
    return whole(caterpillar(adjusted, new_panel())), sentence


def sliders() -> widgets.VBox:
    common = {
        "continuous_update": False,
        "style": {"description_width": "11em"},
        "layout": {"width": "30em"},
    }
    controls = [
        widgets.IntSlider(300, 20, 2000, 20, description="Patients per hospital", **common),
        widgets.FloatSlider(
            value=0.2,
            min=0.02,
            max=0.5,
            step=0.02,
            description="Death rate",
            readout_format=".0%",
            **common,
        ),
        widgets.FloatSlider(
            value=1.0, min=0, max=1.5, step=0.25, description="Case-mix gap", **common
        ),
        widgets.IntSlider(0, 0, 20, description="Another year", **common),
    ]
    sentence = widgets.HTML()
    image = widgets.Image(format="png", layout={"max_width": "720px"})

    def redraw(change: object = None) -> None:
        try:
            figure, text = one_year(*(control.value for control in controls))
            image.value = render(figure, dpi=100)
            image.layout.display = None
        except InputError:
            text = "Too few deaths to fit a model. Move a slider up."
            image.layout.display = "none"
        sentence.value = escape(text)

    for control in controls:
        control.observe(redraw, "value")
    redraw()
    return widgets.VBox([*controls, sentence, image])
