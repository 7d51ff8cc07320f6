import json
from pathlib import Path

import pytest

import analysis_lib as al
from analysis_lib.report.folder import files_in, staged


def run_into(out, names, text):
    with staged(out) as (folder, _):
        for name in names:
            (folder / name).write_text(text)
        (folder / "manifest.json").write_text(json.dumps({"files": names}))


def contents(out):
    return {name: (out / name).read_text() for name in files_in(out) if name != "manifest.json"}


def test_a_run_replaces_the_last_runs_files_and_no_others(tmp_path):
    run_into(tmp_path, ["a", "b"], "old")
    (tmp_path / "notes").write_text("mine")
    run_into(tmp_path, ["b", "c"], "new")
    assert contents(tmp_path) == {"b": "new", "c": "new", "notes": "mine"}
    with pytest.raises(al.InputError, match="'notes', which no earlier run wrote"):
        run_into(tmp_path, ["notes"], "newer")
    assert contents(tmp_path) == {"b": "new", "c": "new", "notes": "mine"}


@pytest.mark.parametrize("moves", range(6))
def test_an_interrupt_during_the_swap_is_rolled_back(tmp_path, monkeypatch, moves):
    run_into(tmp_path, ["a", "b"], "old")
    replace, calls = Path.replace, iter(range(100))

    def interrupted(source, target):
        if next(calls) == moves:
            raise KeyboardInterrupt
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run_into(tmp_path, ["b", "c"], "new")
    assert contents(tmp_path) == {"a": "old", "b": "old"}


def test_a_manifest_cannot_reach_outside_its_folder(tmp_path):
    (tmp_path / "precious").write_text("mine")
    (out := tmp_path / "out").mkdir()
    (out / "manifest.json").write_text(json.dumps({"files": ["../precious"]}))
    run_into(out, ["a"], "new")
    assert (tmp_path / "precious").exists()
