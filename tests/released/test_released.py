"""A program written against an earlier release keeps working, also if it reached inside."""

import dataclasses
import inspect
import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pandas as pd
import pytest
from analysis_lib.data import coding
from analysis_lib.data.readers import dialect, typed
from analysis_lib.data.readers.options import ReadOptions
from analysis_lib.data.study import derived, fields
from analysis_lib.data.study.spec import Dates, VariableSpec

import analysis_lib as al

NAMES = [
    line
    for release in sorted(Path(__file__).parent.glob("names_*.txt"))
    for line in release.read_text().splitlines()[1:]
]


def unless_private(name):
    return name[0] == "_" or name


def test_every_released_name_takes_its_released_arguments():
    assert len(NAMES) > 1800
    for line in NAMES:
        placed, _, named = (part.split() for part in line.partition(" * "))
        found, placed = resolve_name(f"analysis_lib.{placed[0]}"), placed[1:]
        if placed or named:
            own = inspect.signature(found).parameters.values()
            own = [p for p in own if p.name != "self" and p.kind != p.VAR_KEYWORD]
            by_place = [p.name for p in own if p.kind == p.POSITIONAL_OR_KEYWORD]
            assert list(map(unless_private, by_place[: len(placed)])) == list(
                map(unless_private, placed)
            ), line
            assert set(named) <= {p.name for p in own}, line
            needed = {p.name for p in own if p.default is p.empty and p.kind != p.VAR_POSITIONAL}
            assert needed <= {*placed, *named}, line


def test_a_cohort_takes_the_fields_that_it_had(lung):
    arrays = lung.centers, lung.center, lung.full_time, lung.full_event
    rest = "efron", lung.covariates, (), lung.exclusions, lung.patients
    earlier = al.smr(lung.with_horizon(200))
    for cohort in al.Cohort(*arrays, 200, *rest), dataclasses.replace(lung, horizon=200):
        pd.testing.assert_frame_equal(al.smr(cohort), earlier)
    assert dataclasses.replace(lung, ties="breslow").ties == "breslow"
    assert lung.expected_under(lung.stratified_fit.risk) == pytest.approx(al.expected_events(lung))


def test_a_released_metric_of_ones_own_still_makes_its_table(lung):
    from analysis_lib.metrics import flags, smr

    each = smr.expected_each(lung)
    observed, expected = lung.per_center(lung.event), lung.per_center(each[0])
    wider, notes = smr.extra_variance(lung, each)
    test = flags.ratio_test(observed / wider, expected / wider)
    measure = flags.Measure("mine", "Mine at {horizon}", 1)
    table = flags.center_table(
        lung, observed / expected, expected**-0.5, test, 0.05, "none", {}, None, notes, measure
    )
    pd.testing.assert_frame_equal(table, al.smr(lung)[table.columns])
    assert table.attrs["label"] == "Mine at time 365"


def test_the_released_readers_take_paths(tmp_path):
    (tmp_path / "k.dat").write_text("1\tA\n")
    (tmp_path / "k.htm").write_text("<table><tr><th>LABEL<tr><td>ID<tr><td>CTR</table>")
    layout = dialect.layout_of(tmp_path / "k.dat", ReadOptions())
    assert layout == tmp_path / "k.htm"
    assert dialect.read_layout(layout) == ["ID", "CTR"]
    assert dialect.sniff(tmp_path / "k.dat", None, ReadOptions()).delimiter == "\t"
    with dialect.open_bytes(tmp_path / "k.dat") as stream:
        assert stream.read(1) == b"1"
    frame = pd.DataFrame({"sex": pd.Categorical(["f", "m"])})
    frame.to_stata(tmp_path / "k.dta", write_index=False)
    table = typed.read_statistical(tmp_path / "k.dta", None, ReadOptions())
    assert table.labels == {"sex": {"0": "f", "1": "m"}}


def test_the_released_coders_give_what_they_gave():
    codes, labels = pd.Series([1.0, 2.0], name="status"), {"1": "Alive", "2": "Dead"}
    assert coding.events(codes, [2]).tolist() == [0, 1]
    assert fields.inferred_kind(codes, labels) == "category"
    assert fields.category(codes, VariableSpec(), labels, False, []).tolist() == ["Alive", "Dead"]
    days = {"a": ["2020-01-01"] * 2, "b": ["2020-01-03", None], "c": ["2020-01-09"] * 2}
    columns = {name: pd.to_datetime(pd.Series(dates)) for name, dates in days.items()}
    time, event = derived.follow_up(Dates(start="a", events=["b"], last_follow_up="c"), columns, [])
    assert time[event].tolist() == [2]
    with pytest.raises(AttributeError, match="no attribute 'follow'"):
        _ = derived.follow


@pytest.mark.parametrize(
    "code",
    [
        "import analysis_lib.data.study.study as old; assert old.Study is al.Study",
        "from analysis_lib.data import kdri, coding; coding.events, kdri.kdri",
        "from analysis_lib.data.readers import codebook; codebook.Codebook",
        "from analysis_lib.plot import *; assert funnel is al.plot.funnel",
        "from analysis_lib.display import checkup, privacy; checkup.checkup, privacy.HIDDEN",
        "assert al.data.cohort.Cohort is al.Cohort and al.names.shorten",
        "al.srr; from analysis_lib.metrics.srr import rank_intervals",
    ],
)
def test_an_old_import_works_as_a_programs_first(code):
    command = [sys.executable, "-W", "error", "-c", f"import analysis_lib as al; {code}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_path_that_never_was_is_not_found():
    with pytest.raises(ModuleNotFoundError, match=r"data\.nothing"):
        import_module("analysis_lib.data.nothing")


@pytest.mark.parametrize("old", [b"errors\nCaution", b"_findings\nFinding"])
def test_a_pickled_table_that_names_an_old_path_opens(lung, old):
    table = al.excess_survival(lung)
    stored = pickle.dumps(table, protocol=2)
    assert b"analysis_lib.findings\nFinding" in stored
    opened = pickle.loads(stored.replace(b"findings\nFinding", old))
    assert opened.equals(table)
    assert opened.attrs["findings"][0].centers == table.attrs["findings"][0].centers
