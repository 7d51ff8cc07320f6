import numpy as np
import pytest

from analysis_lib.app.cli.shared import open_study
from analysis_lib.app.report.run import COMPANIONS, run_study
from tests.cohorts import AWKWARD, random_frame, write_study

STUDY = """\
{data: lung.csv, center: center, time: time, event: event, horizon: 10, min_center_size: 12,
 covariates: [x, group], title: <script>throw 1</script>, words: {center: <i>unit</i>},
 variables: {x: {label: '=cmd() $x^$ <u>'}}}
"""


@pytest.fixture(scope="module")
def every_core():
    """For tests of kernels that run side by side."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("LOKY_MAX_CPU_COUNT", raising=False)
        yield


@pytest.fixture(scope="session")
def awkward(tmp_path_factory):
    """A run of everything, on names that look like markup and with counts under 11 suppressed."""
    folder = tmp_path_factory.mktemp("awkward")
    frame = random_frame(4, n=640, centers=8)
    frame.loc[frame["center"] == 0, "time"] //= 4
    frame = frame[(frame["center"] < 6) | (frame.index < 110)]
    frame.loc[:6, "x"] = np.nan
    frame.loc[frame.index[frame["center"] == 1][-1], "time"] = 9999
    frame["center"], frame["group"] = (
        np.array(AWKWARD)[frame["center"]],
        frame["group"].replace("c", "_$c$<br>"),
    )
    study = open_study(write_study(folder, STUDY, frame), None, min_count=11)
    run_study(
        study,
        folder / "out",
        {"bootstrap": 20, "rank_bootstrap": 5, "shuffles": 1},
        companions=COMPANIONS,
        center_pages=True,
    )
    return study, folder / "out"
