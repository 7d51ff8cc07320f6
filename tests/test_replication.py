import doctest
import os
import signal
import sys
import time
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import analysis_lib as al
from analysis_lib import replication
from analysis_lib.app.validation.he_schaubel import Setting
from analysis_lib.replication import monte_carlo

CALLS = []


def draw(rng):
    CALLS.append(1)
    if len(CALLS) == 25:
        raise KeyboardInterrupt
    return rng.random(2)


def sometimes_fails(rng):
    if (value := rng.random()) < 0.3:
        raise al.ConvergenceError("no estimate")
    return np.array([value])


def dies_once(flag, task, rng):
    """Kills the worker that runs it, the first time that its draw is small."""
    result = task(rng)
    time.sleep(0.02)
    if rng.random() < 0.2 and not flag.exists():
        flag.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return result


def test_the_result_depends_on_the_seed_alone():
    one = al.Runner(workers=1).run(Setting(), 12, seed=4).stacked()
    assert_array_equal(one, al.Runner(workers=2).run(Setting(), 12, seed=4).stacked())
    assert_array_equal(one[:5], al.Runner().run(Setting(), 5, seed=4).stacked())
    assert (one != al.Runner().run(Setting(), 12, seed=5).stacked()).all()


def test_an_interrupted_job_resumes(tmp_path):
    runner = al.Runner(workers=1, checkpoint=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        runner.run(draw, 40)
    resumed = runner.run(draw, 40).stacked()
    assert len(CALLS) == 25 + 16
    assert_array_equal(resumed, al.Runner(workers=1).run(draw, 40).stacked())
    assert (resumed != runner.run(draw, 40, seed=1).stacked()).all()


def test_failures_are_counted_also_after_resuming(tmp_path):
    first, second = (al.Runner(checkpoint=tmp_path).run(sometimes_fails, 50) for _ in range(2))
    assert first.failures == second.failures == ["no estimate"] * (50 - len(first.values))
    assert 5 < len(first.failures) < 25


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_gives_the_same_result_though_a_worker_is_killed(tmp_path):
    from distributed import LocalCluster

    task = partial(dies_once, tmp_path / "killed", Setting())
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "local_directory": str(tmp_path),
    }
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        **settings,
    ) as cluster:
        on_cluster = al.Runner(scheduler=cluster.scheduler_address).run(task, 40, seed=2)
    assert (tmp_path / "killed").exists()
    assert_array_equal(
        on_cluster.stacked(), al.Runner(workers=1).run(Setting(), 40, seed=2).stacked()
    )


def test_progress_is_a_bar_only_on_a_terminal(capsys, monkeypatch):
    def told(**settings):
        al.Runner(workers=1, **settings).run(sometimes_fails, 200, label="Draws")
        return capsys.readouterr().err

    monkeypatch.setattr(replication, "MOMENT", 1e6)
    assert told() == ""
    monkeypatch.setattr(replication, "MOMENT", 0)
    assert told() == "".join(f"Draws: {k} of 200\n" for k in (50, 100, 150, 200))
    assert told(progress=False) == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert told().startswith("\rDraws:   0%")
    assert told(progress=False) == ""


def test_the_example_is_true():
    failed, attempted = doctest.testmod(replication)
    assert attempted and not failed


def test_monte_carlo_errors_by_hand():
    assert_allclose(monte_carlo(np.array([1.0, 2, 3, 6])), [3, np.sqrt(14 / 3 / 4)])
    assert_allclose(monte_carlo(np.array([1.0, 3]), np.array([10.0, 10])), [0.2, 0.1])
