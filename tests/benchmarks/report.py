import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from analysis_lib.app.resources import ROOT
from tests.benchmarks.timing import show

# For each release, the jobs to compare with it: their arguments, and how many turns each gets.
JOBS = {
    "aebdde0": {
        "`--help`": (["--help"], 5),
        "Lung, 228 patients": (["run", "examples/lung.yml"], 2),
        "The thesis": (["run"], 2),
        "The thesis, with 201 center pages": (["run", "--center-pages"], 1),
    },
    "02c4a89": {"The thesis": (["run"], 5), "The thesis, with `--all`": (["run", "--all"], 3)},
}


def seconds(home, words):
    """One run's time on the clock."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "analysis_lib", *words]
        command += ["--out", out] if words[0] == "run" else []
        settings = {"cwd": home, "env": {"PYTHONPATH": str(home), "HOME": str(Path.home())}}
        started = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, **settings)
        return time.perf_counter() - started


def compare(release):
    """The command, beside that of a release, which git supplies. They take turns."""
    archive = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True, check=True)
    rows = []
    with tempfile.TemporaryDirectory() as old:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=old, check=True)
        for job, (words, turns) in JOBS[release].items():
            runs = [[seconds(home, words) for home in (old, ROOT)] for _ in range(turns)]
            then, now = np.min(runs, axis=0)
            times = {f"Seconds at {release}": then, "Seconds": now, "Ratio": now / then}
            rows.append({"Job": job} | {name: f"{value:.2f}" for name, value in times.items()})
    show(f"`centerprofile`, against {release}", rows)


def report():
    for release in JOBS:
        compare(release)
