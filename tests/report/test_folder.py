import json
import os
import tempfile
from pathlib import Path

import pytest

import analysis_lib as al
from analysis_lib.app.report.folder import files_in, staged
from analysis_lib.processes import signature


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


@pytest.mark.parametrize("command", ["run", "model", "calibrate", "simulate"])
@pytest.mark.parametrize("obstacle", ["file", "rights"])
def test_an_out_that_cannot_be_written_is_refused_first(
    tmp_path, cli, monkeypatch, command, obstacle
):
    def refuse(**settings):
        raise PermissionError(13, "Permission denied")

    if obstacle == "file":
        (tmp_path / "a").touch()
    else:
        monkeypatch.setattr(tempfile, "mkdtemp", refuse)
    before = list(tmp_path.iterdir())
    work = ["putter", "--quick"] if command == "simulate" else [tmp_path / "never_read.yml"]
    result = cli(command, *work, "--out", tmp_path / "a/b/c")
    assert result.exit_code == 2
    assert "cannot be written" in result.stderr
    assert list(tmp_path.iterdir()) == before


def test_only_the_process_that_signed_a_folder_holds_it(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "getpid", os.getppid)
        living = signature()
    (held := tmp_path / f".unfinished-{living}").mkdir()
    with pytest.raises(al.InputError, match="Another run is writing"):
        run_into(tmp_path, ["a"], "new")
    by_id, _, started = held.name.partition("-since.")
    held.rename(tmp_path / f"{by_id}-since.{int(started) + 500}")  # another process with that id
    (tmp_path / by_id).mkdir()  # as the release signed it
    run_into(tmp_path, ["a"], "new")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "manifest.json"]
