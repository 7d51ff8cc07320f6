import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import analysis_lib as al
from analysis_lib.synthetic.draws import center_sizes
from analysis_lib.synthetic.kidney import kidney_cohort


def best_of(function, repeats=5):
    """The shortest of several runs, which is the one least disturbed by other work."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def in_own_process(setup, job, repeats=1):
    """The best time of `job`, and the peak memory in GB of a fresh Python's first run of it."""
    script = f"""
import warnings; warnings.simplefilter('ignore')
import analysis_lib as al
from pathlib import Path
from timeit import timeit
{setup}
first = timeit(lambda: {job}, number=1)
peak = Path('/proc/self/status').read_text().split('VmHWM:')[1].split()[0]
print(min([first] + [timeit(lambda: {job}, number=1) for _ in range({repeats} - 1)]), peak)
"""
    output = subprocess.run(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, check=True
    ).stdout
    seconds, kilobytes = map(float, output.split())
    return seconds, kilobytes * 1024 / 1e9


def in_turns(setups, job, repeats):
    """Each setup's best time and peak memory. They take turns, so a slow spell falls on all."""
    rounds = [[in_own_process(setup, job, repeats) for setup in setups] for _ in range(3)]
    return np.min(rounds, axis=0)[:, 0], np.max(rounds, axis=0)[:, 1]


def show(title, rows):
    table = pd.DataFrame(rows).fillna("")
    print(f"\n## {title}\n\n| {' | '.join(table.columns)} |\n{'|---' * table.shape[1]}|")
    for row in table.itertuples(index=False):
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def thesis_frame(patients=65_000, centers=201):
    return kidney_cohort(patients, centers, small_centers=0).patients


def thesis_covariates():
    """The thesis's model without the year, which leaves 23 coefficients."""
    return [variable for variable in al.load_study().cohort.covariates if variable.name != "year"]


def numeric_frame(covariates=23):
    """The same centers with normal covariates and a right model, so the search finds nothing."""
    center, rng = thesis_frame()["center"].to_numpy(), np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(len(center), covariates))).add_prefix("x")
    days = np.ceil(rng.exponential(20 * 365 / np.exp(0.5 * frame.sum(axis=1) / covariates**0.5)))
    outcome = {"graft_days": np.minimum(days, 900), "graft_failed": days <= 900}
    return frame.assign(center=center, **outcome), list(frame)


def binary_frame(patients, centers, covariates=23):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(patients, covariates))).add_prefix("x")
    chance = special.expit(-3 + 0.5 * frame.sum(axis=1) / covariates**0.5)
    center = np.repeat(np.arange(centers), center_sizes(patients, centers))
    return frame.assign(center=center, died=(rng.random(patients) < chance) * 1), list(frame)


def build(frame, covariates):
    return al.Cohort.from_frame(frame, "center", "graft_days", "graft_failed", covariates, 365)


def as_numbers(cohort):
    """The cohort as the peers want it: coded, and cut at the horizon."""
    data = pd.DataFrame(cohort.design.matrix).add_prefix("x")
    return data.assign(time=cohort.time, event=cohort.event.astype(int), center=cohort.center)


def time_in_r(data, package, call, repeats):
    """R's best time for `call` on the data frame `d`, where `xs` is the covariates' formula."""
    if not shutil.which("Rscript"):
        sys.exit("The benchmark needs R with the packages survival and lme4.")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "d.csv", index=False)
        script = (
            f"suppressMessages(library({package})); d <- read.csv('d.csv');"
            "xs <- paste(grep('^x', names(d), value = TRUE), collapse = '+');"
            f"cat(min(replicate({repeats}, system.time({call})[['elapsed']])))"
        )
        done = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True, check=True
        )
    return float(done.stdout)


def r_coxph(data, repeats=5):
    call = "coxph(as.formula(paste('Surv(time, event) ~ strata(center) +', xs)), d)"
    return time_in_r(data, "survival", call, repeats)
