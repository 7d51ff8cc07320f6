import json
import os
from pathlib import Path

import pytest

import analysis_lib as al
from analysis_lib.app.report.folder import files_in, staged
from analysis_lib.processes import signature
from tests.cohorts import LUNG_STUDY, write_study

# What tells the manifests of every release apart.
OF_COUNTS = {"versions": {"centerprofile": "0.1.0"}}
OF_A_RUN = OF_COUNTS | {"study_file": {"file": "study.yml"}}
COLUMNS = ["--center", "center", "--observed", "observed", "--expected", "expected"]
TABLE = "center,observed,expected\nA,12,10.5\nB,20,21.5\nC,9,9.1\n"


def run_into(out, names, text, **facts):
    with staged(out) as (folder, _):
        for name in names:
            (folder / name).write_text(text)
        (folder / "manifest.json").write_text(json.dumps({"files": names} | facts))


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


@pytest.mark.parametrize(
    ("command", "facts", "named"),
    [
        ("counts", OF_A_RUN, "`centerprofile run`"),
        ("run", OF_COUNTS, "`centerprofile counts`"),
        ("counts", {}, "another program"),
    ],
)
def test_no_command_replaces_what_another_wrote(tmp_path, cli, command, facts, named):
    run_into(tmp_path / "out", ["report.html", "a"], "old", **facts)
    (tmp_path / "table.csv").write_text(TABLE)
    words = [tmp_path / "table.csv", *COLUMNS] if command == "counts" else ["never_read.yml"]
    result = cli(command, *words, "--out", tmp_path / "out")
    assert (result.exit_code, result.stdout) == (2, "")
    assert f"holds the results of {named}" in result.stderr
    assert contents(tmp_path / "out") == {"report.html": "old", "a": "old"}


def test_nor_what_another_wrote_in_the_meantime(tmp_path):
    with pytest.raises(al.InputError, match="holds the results"), staged(tmp_path) as (folder, _):
        (folder / "manifest.json").write_text(json.dumps({"files": []} | OF_COUNTS))
        run_into(tmp_path, ["a"], "old", **OF_A_RUN)
    assert contents(tmp_path) == {"a": "old"}


def test_counts_replaces_its_own_results_unless_it_reads_them(tmp_path, cli):
    out = tmp_path / "out"
    (tmp_path / "table.csv").write_text(TABLE)
    for _ in range(2):
        assert cli("counts", tmp_path / "table.csv", *COLUMNS, "--out", out).exit_code == 0
    before = contents(out)
    result = cli("counts", out / "../out/tables/centers.csv", *COLUMNS, "--out", out)
    assert "would replace that file" in result.stderr
    assert contents(out) == before


@pytest.mark.parametrize(("command", "name"), [("run", "a.csv"), ("calibrate", "detectable.csv")])
def test_a_studys_data_are_never_replaced(tmp_path, cli, command, name):
    study = write_study(tmp_path)
    data = (tmp_path / "lung.csv").read_text()
    run_into(tmp_path / "out", [name], data, **OF_A_RUN)
    result = cli(command, study, "--data", tmp_path / "out" / name, "--out", tmp_path / "out")
    assert "would replace that file" in result.stderr
    assert contents(tmp_path / "out") == {name: data}


def test_a_model_does_not_replace_the_studys_benchmark(tmp_path, cli):
    cli("model", write_study(tmp_path), "--out", tmp_path / "model.json")
    study = write_study(tmp_path, LUNG_STUDY + "benchmark_model: model.json")
    assert "would replace that file" in cli("model", study, "--out", tmp_path / "model.json").stderr


def test_synthetic_data_do_not_replace_real_ones(tmp_path, cli):
    (tmp_path / "kidney.csv.gz").write_text("mine")
    assert cli("synthesize", tmp_path).exit_code == 2
    assert contents(tmp_path) == {"kidney.csv.gz": "mine"}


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
    def refuse(path, **settings):
        raise PermissionError(13, "Permission denied")

    if obstacle == "file":
        (tmp_path / "a").touch()
    else:
        monkeypatch.setattr(Path, "mkdir", refuse)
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
