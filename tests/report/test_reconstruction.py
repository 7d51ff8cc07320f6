"""Two registries that differ only in hidden counts must look alike.

A death moves from one hidden center to another, so everyone's totals stay as they are. Whatever
then differs in a hidden center's row or page would give its count away. Whatever differs elsewhere
must be coarse, or be named in docs/limits.md.
"""

import base64
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from analysis_lib.app.cli.shared import open_study
from analysis_lib.app.privacy.figures import COARSENED, LEFT_OUT
from analysis_lib.app.report.folder import files_in
from analysis_lib.app.report.run import COMPANIONS, run_study
from analysis_lib.metrics.metric import all_metrics
from tests.cohorts import write_study

DEATHS = {"Aston": 20, "Birch": 24, "Cedar": 17, "Dover": 30, "Elgin": 5, "Frome": 6, "Goole": 7}
HIDDEN = ["Elgin", "Frome", "Goole"]
SHOWN = [name for name in DEATHS if name not in HIDDEN]
NAMED = set(re.findall(r"`(\w+)`", (Path(__file__).parents[2] / "docs/limits.md").read_text()))
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e-?\d+)?")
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
    pair = [frame.query("center == 'Elgin'").index[0], frame.query("center == 'Frome'").index[-1]]
    for name in ("x", "start", "smoker"):  # only the outcome tells the two patients apart
        frame.loc[pair[1], name] = frame.loc[pair[0], name]
    if moved:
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


def lines_of(path):
    """All that a file says, but for its pictures and what any two runs differ in."""
    if path.suffix == ".xlsx":
        sheets = pd.read_excel(path, None, header=None, dtype=str, engine="calamine")
        return [line for t in sheets.values() for line in t.to_csv(index=False).splitlines()]
    text = path.read_text("utf-8")
    if path.suffix == ".ipynb":
        by_run = {"id", "papermill", "execution", "image/png"}
        kept = json.loads(text, object_hook=lambda d: {k: d[k] for k in d if k not in by_run})
        text = json.dumps(kept, indent=0).replace("\\n", "")
    if path.name == "manifest.json":
        manifest = json.loads(text)
        del manifest["created"]
        text = json.dumps(manifest, indent=0)
    return re.split(r"\n|<tr>", re.sub(r'base64,[^"]+', "", text))


def words_of(line):
    return " ".join(re.sub(r'<[^>]*>|[",]', " ", line).split())


def digits(number):
    return len(re.sub(r"e.*|\D", "", number).strip("0"))


def test_whatever_moves_is_coarse_or_is_named_in_the_limits(twins):
    one, other = (folder / "out" for folder in twins)
    assert files_in(one) == files_in(other)
    named = [path for path in one.glob("tables/*") if path.stem in NAMED]
    labels = {row.split(",")[0] + " " for path in named for row in lines_of(path)[1:] if row}
    moved, unexplained = 0, []
    for name in files_in(one):
        if name.startswith("figures/"):
            continue
        is_own_page = name.startswith("centers/") and any(center in name for center in SHOWN)
        for pair in zip(lines_of(one / name), lines_of(other / name), strict=True):
            if pair[0] == pair[1]:
                continue
            moved, words = moved + 1, words_of(pair[0])
            assert not any(center in name + pair[0] for center in HIDDEN), (name, pair)
            if is_own_page or any(center in pair[0] for center in SHOWN):
                continue
            if re.match(r"<(polyline|circle)", pair[0]) or "among those shown" in words:
                continue
            if words.startswith(tuple(labels)) and (name[-3:] != "csv" or one / name in named):
                continue
            numbers = zip(*map(NUMBER.findall, pair), strict=True)
            same_words = len({" ".join(NUMBER.sub("", line).split()) for line in pair}) == 1
            if not same_words or any(a != b and max(digits(a), digits(b)) > 2 for a, b in numbers):
                unexplained.append((name, *pair))
    assert unexplained == []
    assert moved > 30


def test_a_figure_that_moves_was_drawn_without_them_or_is_named_in_the_limits(twins):
    one, other = (folder / "out" for folder in twins)
    captions = {}
    for path in one.glob("notebooks/*"):
        pictures = [
            [
                o
                for cell in json.loads(file.read_text("utf-8"))["cells"]
                for o in cell.get("outputs", [])
                if "image/png" in o["data"]
            ]
            for file in (path, other / "notebooks" / path.name)
        ]
        for ours, theirs in zip(*pictures, strict=True):
            png = base64.b64decode(ours["data"]["image/png"])
            captions[png] = ours["metadata"]["image/png"]["alt"]
            assert ours == theirs or png in map(Path.read_bytes, one.glob("figures/*.png"))
    moved = {
        path.stem
        for path in one.glob("figures/*")
        if path.read_bytes() != (other / "figures" / path.name).read_bytes()
    }
    assert moved
    for name in moved - NAMED:
        assert captions[(one / f"figures/{name}.png").read_bytes()].endswith((LEFT_OUT, COARSENED))


def test_no_file_has_more_digits_than_a_page_prints(twins):
    table = pd.read_csv(twins[0] / "out/tables/excess_survival.csv", index_col="center")
    survival = table.loc[SHOWN, "survival"]
    assert survival.notna().all() and survival.equals(survival.round(3))


def test_the_first_page_tells_the_spread_of_the_centers_that_are_shown(twins):
    assert "variation in the SMR among those shown" in (twins[0] / "out/report.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize("metric", [*all_metrics(), "stress_test"])
def test_no_command_tells_them_apart(twins, cli, metric):
    quick = (
        ["--bootstrap", 20, "--workers", 1]
        if metric in ("risk_standardized_rate", "pseudo_observations")
        else []
    )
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
