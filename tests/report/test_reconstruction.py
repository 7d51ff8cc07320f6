"""Two registries that differ only in hidden counts must look alike wherever those centers appear.

A death moves from one hidden center to another, so everyone's totals stay as they are. Whatever
then differs in a hidden center's row or page would give its count away.
"""

import io
import re

import numpy as np
import pandas as pd
import pytest

from analysis_lib.cli.shared import open_study
from analysis_lib.report.run import COMPANIONS, run_study
from analysis_lib.study.catalog import METRICS
from tests.cohorts import write_study

DEATHS = {"Aston": 20, "Birch": 24, "Cedar": 17, "Dover": 30, "Elgin": 5, "Frome": 6, "Goole": 7}
HIDDEN = ["Elgin", "Frome", "Goole"]
STUDY = """{data: lung.csv, center: center, time: time, event: event, horizon: 10, min_count: 11,
 start: start, covariates: [x, smoker], min_center_size: 5}"""


def registry(moved):
    rng, sizes = np.random.default_rng(0), [70, 85, 60, 100, 22, 24, 26]
    frame = pd.DataFrame({"center": np.repeat(list(DEATHS), sizes)})
    place = frame.groupby("center").cumcount()
    frame["event"] = place < frame["center"].map(DEATHS)
    frame["time"] = np.where(frame["event"], rng.uniform(0, 10, len(frame)), 12).round(2)
    frame["x"] = (rng.normal(size=len(frame)) + 0.3 * frame["event"]).round(2)
    frame["start"] = np.datetime64("2020-01-01") + rng.integers(700, size=len(frame))
    frame["smoker"] = (place % 10 == 1) * 1
    frame.loc[(frame["center"] == "Birch") & (place > 81), "time"] = 4  # a lone small `censored`
    if moved:
        pair = [
            frame.index[frame["center"] == "Elgin"][0],
            frame.index[frame["center"] == "Frome"][-1],
        ]
        frame.loc[pair, "center"] = ["Frome", "Elgin"]
    return frame


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    folders = [tmp_path_factory.mktemp("twin") for _ in range(2)]
    for moved, folder in enumerate(folders):
        study = open_study(write_study(folder, STUDY, registry(moved)), None)
        quick = {"bootstrap": 20, "rank_bootstrap": 20, "shuffles": 1}
        run_study(study, folder / "out", quick, companions=COMPANIONS, center_pages=True)
    return folders


def about_the_hidden(text):
    text = re.sub(r"base64,[^\"]+", "", text)
    return [line for line in re.split(r"\n|<tr", text) if any(name in line for name in HIDDEN)]


def test_no_table_or_sentence_tells_them_apart(twins):
    one, other = (folder / "out" for folder in twins)
    names = [path.relative_to(one) for path in [one / "report.html", *one.glob("tables/*")]]
    found = 0
    for name in names:
        lines = [about_the_hidden((out / name).read_text("utf-8")) for out in (one, other)]
        assert lines[0] == lines[1], name
        found += len(lines[0])
    assert found > 30


def test_their_own_pages_are_the_same(twins):
    for center in HIDDEN:
        one, other = (next(f.glob(f"out/centers/*{center}*")).read_text("utf-8") for f in twins)
        medians = r".*, median</th>.*"  # the moved patient took their covariates along
        assert re.sub(medians, "", one) == re.sub(medians, "", other)


@pytest.mark.parametrize("metric", METRICS)
def test_no_command_tells_them_apart(twins, cli, metric):
    quick = ["--bootstrap", 20, "--workers", 1] if "bootstrap" in METRICS[metric].options else []
    one, other = (cli("table", f / "study.yml", "--metric", metric, *quick).stdout for f in twins)
    assert about_the_hidden(one) == about_the_hidden(other)
    table = pd.read_csv(io.StringIO(one), index_col="center")
    numbers = table.loc[HIDDEN].apply(pd.to_numeric, errors="coerce").drop(columns="n")
    assert not (numbers.fillna(0) != 0).any(axis=None)


def test_calibrate_keeps_no_expected_count(twins, cli):
    out = twins[0] / "calibrated"
    cli("calibrate", twins[0] / "study.yml", "--out", out, "--replicates", 2, "--workers", 1)
    table = pd.read_csv(out / "detectable.csv", index_col="center")
    assert table.loc[HIDDEN].drop(columns="n").isna().all(axis=None)
    assert table["expected"].count() == 4


def test_a_lone_censored_count_takes_a_partner(twins):
    table = pd.read_csv(twins[0] / "out/tables/centers.csv", index_col="center")
    censored = table["risk_standardized_rate_censored"].astype(str)
    assert censored["Birch"] == "<11"
    sizes = table["risk_standardized_rate_n"].astype(str)
    assert sizes["Birch"] == "hidden"  # its size less this would be the count


def test_a_page_gives_no_mean_of_a_covariate_with_a_small_count(twins):
    page = next(twins[0].glob("out/centers/*Aston*")).read_text("utf-8")
    assert re.search(r"smoker: 1</th><td>hidden</td>", page)
