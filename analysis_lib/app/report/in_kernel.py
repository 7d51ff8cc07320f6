"""What a run's kernel does when it starts, and before each notebook."""

import gc
import os
from importlib import import_module

from analysis_lib.processes import collect_seldom, end_with, remove_abandoned_last

# A kernel imports these while the run is still reading its data.
_USUALLY_NEEDED = (
    "analysis_lib.app.page.page",
    "analysis_lib.plot",
    "analysis_lib.app.page.tables",
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_pdf",
    "scipy.stats",
)


def start(parent: int) -> None:
    """If the run is killed, its private folders go with its kernels."""
    end_with(parent, remove_abandoned_last)
    collect_seldom()
    for name in _USUALLY_NEEDED:
        import_module(name)
    gc.freeze()


def begin(folder: str, study: str | None) -> None:
    """Empty the namespace, and open the run's study to the next notebook."""
    from IPython import get_ipython

    from analysis_lib.app.study import choice

    get_ipython().reset(new_session=False)
    os.chdir(folder)
    if study:
        choice.receive(study)
