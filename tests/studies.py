"""Writing one table in many formats, and loading a study of it."""

import numpy as np
import pandas as pd
import pyreadstat

import analysis_lib as al
from analysis_lib.errors import quietly

TIMES = "time: days\nevent: status\n"
DATES = "dates: {start: start, events: [died], last_follow_up: seen}\n"


def registry(seed=0, n=360):
    rng = np.random.default_rng(seed)
    age, center = rng.integers(20, 81, n), np.arange(n) % 6
    failure = rng.exponential(900 / np.exp(0.03 * (age - 50) + 0.9 * (center == 0)))
    loss = rng.uniform(200, 1500, n)
    days, start = np.ceil(np.minimum(failure, loss)), rng.integers(0, 1200, n)
    frame = pd.DataFrame(
        {
            "center": np.array(["Nord", "Süd", "East", "West", "Bay", "Hill"])[center],
            "days": days,
            "status": (failure <= loss) * 1,
            "age": age,
            "urea": rng.lognormal(1.5, 0.3, n).round(2),
            "donor": rng.integers(1, 4, n),
            "start": pd.Timestamp("2015-01-01") + pd.to_timedelta(start, "D"),
        }
    )
    frame["seen"] = frame["start"] + pd.to_timedelta(days, "D")
    return frame.assign(died=frame["seen"].where(frame["status"] == 1))


def write(frame, path, **settings):
    if path.suffix == ".csv":
        frame.to_csv(path, index=False, **settings)
    elif path.suffix == ".parquet":
        frame.to_parquet(path, **settings)
    elif path.suffix == ".xlsx":
        frame.to_excel(path, index=False, **settings)
    else:
        writer = {".dta": "write_dta", ".sav": "write_sav", ".xpt": "write_xport"}[path.suffix]
        getattr(pyreadstat, writer)(frame, str(path), **settings)
    return path


def study_of(data, more="", outcome=TIMES, covariates="age, urea"):
    text = f"data: {data.name}\ncenter: center\nhorizon: 365\nmin_center_size: 5\n{outcome}"
    (path := data.parent / "study.yml").write_text(
        f"{text}covariates: [{covariates}]\n{more}", encoding="utf-8"
    )
    with quietly():
        return al.load_study(path)


def cohort_from(frame, covariates=("age", "urea"), **settings):
    with quietly():
        return al.Cohort.from_frame(
            frame, "center", "days", "status", covariates, 365, 5, **settings
        )


def assert_same(study, frame, covariates=("age", "urea")):
    """The start goes along if the study has one, since the search tries calendar time too."""
    start = "start" if study.cohort.calendar and "start" in frame else None
    expected = al.smr(cohort_from(frame, covariates, start=start))
    pd.testing.assert_frame_equal(al.smr(study.cohort), expected, rtol=1e-7)
