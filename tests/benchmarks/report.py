import subprocess
import sys
import tempfile
import time

from analysis_lib.app.resources import ROOT
from tests.benchmarks.timing import show

JOBS = {
    "`--help`": ["--help"],
    "Lung, 228 patients": ["run", "examples/lung.yml"],
    "The thesis": ["run"],
    "The thesis, with 201 center pages": ["run", "--center-pages"],
    "The thesis, with `--all`": ["run", "--all"],
}


def seconds(words):
    """One run's time on the clock."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "analysis_lib", *words]
        command += ["--out", out] if words[0] == "run" else []
        started = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, cwd=ROOT)
        return time.perf_counter() - started


def report():
    rows = [
        {"Job": job, "Seconds": f"{min(seconds(words), seconds(words)):.1f}"}
        for job, words in JOBS.items()
    ]
    show("The command", rows)
