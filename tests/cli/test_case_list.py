"""`centerprofile patients`, the one output that holds patients' rows."""

import io

import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app.resources import EXAMPLE_WITH
from analysis_lib.errors import quietly
from tests.cohorts import LUNG_STUDY, lung_frame, write_study


def listed(cli, *words):
    return pd.read_csv(io.StringIO(cli("patients", *words).stdout), dtype={"id": str})


def test_it_gives_each_patients_id_and_line_with_the_least_expected_events_first(cli, tmp_path):
    frame = lung_frame().assign(code=[f"{k:05d}" for k in range(228)])
    study = write_study(tmp_path, LUNG_STUDY + "id: code\ninclude: {age: {min: 50}}\n", frame)
    before = sorted(tmp_path.iterdir())
    table = listed(cli, study, "--center", "1")
    own = frame.set_index("code").loc[table["id"]]
    assert (own["inst"] == 1).all() and len(own) == len(frame.query("inst == 1 and age >= 50"))
    assert (table["line"] == table["id"].astype(int) + 2).all()
    assert table["follow_up"].tolist() == own["time"].clip(upper=365).tolist()
    assert table["event"].is_monotonic_decreasing
    assert table.groupby("event")["expected"].is_monotonic_increasing.all()
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_line_is_that_of_an_editor_after_cells_with_line_breaks(cli, tmp_path, newline):
    notes = np.resize(["", "seen\nagain", "", "a\n\nb", ""], 228)
    frame = lung_frame().assign(first=notes, second=notes[::-1])
    frame.insert(0, "code", [f"P{k}" for k in range(228)])
    study = write_study(tmp_path, LUNG_STUDY + "id: code\n", frame)
    text = "An export\n\n" + frame.to_csv(index=False, lineterminator="\n") + "Source: ours\n"
    (tmp_path / "lung.csv").write_text(text, newline=newline)
    table = listed(cli, study, "--center", "1")
    lines = text.splitlines()
    assert [lines[number - 1].split(",")[0] for number in table["line"]] == table["id"].tolist()
    assert len(table) == (frame["inst"] == 1).sum()


@pytest.mark.parametrize("feature", EXAMPLE_WITH)
def test_the_rows_add_up_to_the_centers_counts(cli, feature):
    with quietly():
        row = al.smr(al.load_study(EXAMPLE_WITH[feature]).cohort).iloc[-1]
    table = listed(cli, EXAMPLE_WITH[feature], "--center", row.name.upper())
    assert [len(table), *table[["event", "expected"]].sum()] == pytest.approx(
        row[["n", "observed", "expected"]].tolist()
    )


@pytest.mark.parametrize(
    ("more", "words", "message"),
    [
        ("min_count: 11\n", ["1"], "min_count"),
        ("", ["1", "--min-count", 5], "min_count"),
        ("", ["33"], "too few patients"),
        ("", ["111"], "no center '111'"),
    ],
)
def test_it_refuses(cli, tmp_path, more, words, message):
    result = cli("patients", write_study(tmp_path, LUNG_STUDY + more), "--center", *words)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
