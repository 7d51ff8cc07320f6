"""Runs that end badly, by real signals."""

import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from analysis_lib.app.report.folder import files_in
from analysis_lib.processes import is_alive
from tests.cohorts import write_study
from tests.report.test_folder import OF_A_RUN, contents, run_into

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
KILLED_IN_THE_SWAP = """
import os, signal, sys
from pathlib import Path
import json
from analysis_lib.report.folder import staged

replace, calls = Path.replace, iter(range(100))
def fatal(source, target):
    if next(calls) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(source, target)
Path.replace = fatal
with staged(Path(sys.argv[1])) as (folder, _):
    for name in "bc":
        (folder / name).write_text("unsuppressed")
    (folder / "manifest.json").write_text(json.dumps({"files": ["b", "c"]}))
"""
BUSY_WORKERS = """
import time, joblib
from analysis_lib.processes import workers
with workers(2, return_as="generator") as parallel:
    for _ in parallel(joblib.delayed(time.sleep)(s) for s in (0, 600, 600)):
        print("working", flush=True)
"""


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.usefixtures("every_core")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGHUP"])
def test_a_killed_run_leaves_no_file_and_no_process(tmp_path, name):
    write_study(tmp_path)
    (temporary := tmp_path / "temporary").mkdir()
    run_into(out := tmp_path / "out", ["a"], "old", **OF_A_RUN)
    command = [sys.executable, "-m", "analysis_lib", "run", "study.yml", "--out", "out"]
    settings = {"env": os.environ | {"TMPDIR": str(temporary)}, "stderr": subprocess.PIPE}
    settings["preexec_fn"] = lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)  # as if no nohup
    with subprocess.Popen(command, cwd=tmp_path, text=True, **settings) as process:
        next(line for line in process.stderr if line.startswith("Ran "))
        children = psutil.Process(process.pid).children(recursive=True)
        rights = {path.stat().st_mode & 0o777 for path in temporary.glob("centerprofile-*")}
        assert children
        assert rights == {0o700}
        process.send_signal(getattr(signal, name))
    wait_until(lambda: not any(is_alive(child.pid) for child in children))
    assert contents(out) == {"a": "old"}
    assert not list(temporary.rglob("*.csv")) + list(temporary.rglob("*.pickle"))


@pytest.mark.parametrize("moves", range(6))
def test_the_next_run_recovers_from_a_kill_during_the_swap(tmp_path, moves):
    run_into(tmp_path, ["a", "b"], "old")
    (tmp_path / "notes").write_text("mine")
    killed = subprocess.run([sys.executable, "-c", KILLED_IN_THE_SWAP, tmp_path, str(moves)])
    assert killed.returncode == -signal.SIGKILL
    run_into(tmp_path, ["b", "d"], "new")
    assert contents(tmp_path) == {"b": "new", "d": "new", "notes": "mine"}
    assert json.loads((tmp_path / "manifest.json").read_text())["files"] == ["b", "d"]


def test_what_the_release_left_unfinished_is_removed(tmp_path):
    (left := tmp_path / ".unfinished-k3j2_a9x/new/tables").mkdir(parents=True)
    (left / "smr.csv").write_text("unsuppressed")
    run_into(tmp_path, ["a"], "new")
    assert files_in(tmp_path) == ["a", "manifest.json"]


def test_workers_end_with_their_parent_and_ignore_the_current_folder(tmp_path):
    (tmp_path / "random.py").write_text("open('imported', 'w')")
    command = [sys.executable, "-P", "-c", BUSY_WORKERS]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "working\n"
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()
    assert len(children) >= 2
    wait_until(lambda: not any(is_alive(child.pid) for child in children))
    assert not (tmp_path / "imported").exists()


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_output_that_is_cut_short_is_an_error(tmp_path, unbuffered):
    import resource

    with (tmp_path / "printed").open("wb") as file:
        done = subprocess.run(
            [sys.executable, "-B", "-m", "analysis_lib", "preset", "unos-lung"],
            stdout=file,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)),
        )
    assert done.returncode == 2
    assert "The output is incomplete" in done.stderr
