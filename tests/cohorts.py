"""Small data sets that several test modules share."""

import warnings

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import analysis_lib as al
from analysis_lib.app.study.source import resolve

seeds = st.integers(0, 10_000)
AWKWARD = ["<b>St. Mary's</b>", "=1+1", "$a_b$", "../x", "_$\\frac$", "東京", "010001", "@home"]
LUNG_STUDY = """\
data: lung.csv
center: inst
time: time
event: status
horizon: 365
min_center_size: 5
covariates: [age, sex, ph_ecog]
"""


def lung_frame():
    return pd.read_csv(resolve("lifelines:lung", None)).rename(columns={"ph.ecog": "ph_ecog"})


def lung_cohort(frame=None, **changes):
    settings = {"covariates": ["age", "sex", "ph_ecog"], "horizon": 365, "min_center_size": 5}
    frame = lung_frame() if frame is None else frame
    return al.Cohort.from_frame(frame, "inst", "time", "status", **settings | changes)


def random_frame(seed, n=240, centers=6, whole_times=True):
    rng = np.random.default_rng(seed)
    center = rng.permutation(np.arange(n) % centers)
    x, group = rng.normal(center / centers), rng.choice(list("abc"), n)
    risk = np.exp(0.6 * x + 0.4 * (group == "b") + rng.normal(0, 0.3, centers)[center])
    failure, loss = rng.exponential(20 / risk), rng.exponential(40, n)
    time = np.minimum(failure, loss)
    time = np.floor(time) if whole_times else time
    return pd.DataFrame(
        {"center": center, "time": time, "event": failure <= loss, "x": x, "group": group}
    )


def cohort_of(frame, covariates=("x", "group"), horizon=10, **settings):
    settings.setdefault("min_center_size", 1)
    return al.Cohort.from_frame(frame, "center", "time", "event", covariates, horizon, **settings)


def worked_cohort(ties="breslow"):
    """The example of docs/worked-example.md: unsorted, tied, and with a missing value."""
    rows = [
        ("B", 2, 1, 0), ("A", 1, 1, 1), ("B", 6, 1, 0), ("A", 4, 0, 0), ("A", 3, 1, None),
        ("B", 2, 1, 1), ("A", 1, 0, 0), ("A", 2, 0, 0), ("A", 3, 1, 0), ("B", 1, 0, 1),
        ("A", 5, 0, 1),
    ]  # fmt: skip
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", al.DataWarning)
        frame = pd.DataFrame(rows, columns=["center", "time", "event", "x"])
        return cohort_of(frame, ["x"], horizon=4, ties=ties)


def write_study(folder, text=LUNG_STUDY, frame=None):
    (lung_frame() if frame is None else frame).to_csv(folder / "lung.csv", index=False)
    (folder / "study.yml").write_text(text, encoding="utf-8")
    return folder / "study.yml"


def five_patients():
    """The second example of docs/worked-example.md: no covariates, a tie and a missing time."""
    rows = [("B", 4, 0), ("A", 3, 1), ("B", 1, 0), ("B", None, 1), ("A", 1, 1), ("B", 4, 1)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", al.DataWarning)
        return cohort_of(pd.DataFrame(rows, columns=["center", "time", "event"]), [], horizon=4)


def further_lung():
    """With invented start dates and entry times, and every third row's death as a competing one."""
    frame = lung_frame()
    k = frame.index.to_numpy()
    return frame.assign(
        start=np.datetime64("2020-01-01") + 173 * k % 731,
        entry=np.where(k % 3 == 0, 0, 37 * k % 120),
        kind=np.where(k % 3 == 0, 2, 1) * frame["status"],
    )
