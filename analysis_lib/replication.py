"""The one runner behind every bootstrap and simulation."""

import gc
import hashlib
import io
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

from analysis_lib import processes
from analysis_lib.arrays import FloatArray, chunks, one_thread, ratio
from analysis_lib.errors import InputError, require_count
from analysis_lib.files import write_whole

Task = Callable[[np.random.Generator], np.ndarray]
Batch = dict[int, np.ndarray]
MOST_PER_BATCH = 25  # a worker is sent the task's data anew with each batch
WORTH_WORKERS = 8.0  # seconds of work, below which starting processes costs more than it saves
MOMENT = 2.0  # seconds, within which nobody wonders whether a job is still running


class Replicates(NamedTuple):
    """The results in the order of their seeds, and the cause of each replicate that failed."""

    values: list[FloatArray]
    failures: list[str]

    def stacked(self) -> FloatArray:
        if not self.values:
            raise InputError(f"Every replicate failed. The first: {self.failures[0]}")
        return np.stack(self.values)


@dataclass(frozen=True)
class Runner:
    """A runner says where and how replicates run. None of this changes a result.

    Parameters
    ----------
    workers : int, optional
        The number of processes, or -1 for every core. By default it is every core, unless the job
        is short.
    scheduler : str, optional
        A Dask scheduler's address, to run there instead. Its workers need this package.
    checkpoint : path, optional
        A folder for finished replicates. The same job, started again, skips them.
    progress : bool
        Whether a job that takes more than a moment reports on standard error: with a bar on a
        terminal, and elsewhere with a line for each quarter.

    Examples
    --------
    >>> import analysis_lib as al
    >>> means = al.Runner(workers=1).run(lambda rng: rng.normal(size=(50, 2)).mean(axis=0), 200)
    >>> means.stacked().shape, means.failures
    ((200, 2), [])
    """

    workers: int | None = None
    scheduler: str | None = None
    checkpoint: str | PathLike[str] | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        if self.workers not in (None, -1):
            require_count("workers", self.workers, 1)

    def run(
        self, task: Task, replicates: int, seed: int = 0, label: str = "Replicates"
    ) -> Replicates:
        """Call `task` with a generator of its own for each replicate.

        Parameters
        ----------
        task : callable
            It takes a NumPy generator and returns an array. If it raises an `InputError`, as a fit
            that does not converge does, the replicate counts as failed.
        replicates : int
            How often to call it.
        seed : int
            Replicate k's generator depends on the seed and k alone.
        label : str
            The job's name in reports of progress.

        Returns
        -------
        Replicates
            The `values` in the order of their seeds, and the cause of each of the `failures`.
        """
        require_count("The number of replicates", replicates, 1)
        require_count("seed", seed, 0)
        folder = None
        if self.checkpoint is not None:
            folder = Path(self.checkpoint) / str(joblib.hash((task, seed, _source_digest())))
        done = _load(folder) if folder else {}
        waiting = [k for k in range(replicates) if k not in done]
        # About forty batches keep the workers busy, and the reports of progress fine enough.
        size = min(max(replicates // 40, 1), MOST_PER_BATCH)
        batches = [waiting[part] for part in chunks(len(waiting), size)]
        with _progress(label, replicates - len(waiting), replicates, self.progress) as advance:
            for batch in self._results(task, seed, batches):
                if folder:
                    _save(folder, batch)
                done |= batch
                advance(len(batch))
        # A failure is kept as its message, in an array of text.
        results = [done[k] for k in range(replicates)]
        return Replicates(
            [result for result in results if result.dtype.kind != "U"],
            [str(result) for result in results if result.dtype.kind == "U"],
        )

    def _results(self, task: Task, seed: int, batches: list[list[int]]) -> Iterator[Batch]:
        if not batches:
            return
        if self.scheduler:
            yield from _on_cluster(self.scheduler, task, seed, batches)
            return
        workers = self.workers
        if workers is None:
            # Time the first batch, to learn whether the rest are worth starting processes for.
            started = time.perf_counter()
            yield _run_batch(task, seed, batches.pop(0))
            workers = -1 if (time.perf_counter() - started) * len(batches) > WORTH_WORKERS else 1
        with processes.workers(workers, return_as="generator_unordered") as parallel:
            yield from parallel(joblib.delayed(_run_batch)(task, seed, b) for b in batches)


@contextmanager
def _progress(label: str, done: int, total: int, shown: bool) -> Iterator[Callable[[int], object]]:
    """A function to call with each count of finished items, which reports on standard error."""
    started = time.perf_counter()

    def tell_each_quarter(count: int) -> None:
        nonlocal done
        quarters_before = 4 * done // total
        done += count
        if 4 * done // total > quarters_before and time.perf_counter() - started >= MOMENT:
            with suppress(OSError):  # the reader is gone
                print(f"{label}: {done:,} of {total:,}", file=sys.stderr, flush=True)

    if not (shown and sys.stderr):
        yield lambda count: None
    elif sys.stderr.isatty():
        with tqdm(
            None, label, total, leave=False, mininterval=1, initial=done, delay=MOMENT
        ) as bar:
            yield bar.update
    else:
        yield tell_each_quarter


@one_thread
def _run_batch(task: Task, seed: int, numbers: Sequence[int]) -> Batch:
    results = {}
    for k in numbers:
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(k,)))
        try:
            results[k] = np.asarray(task(rng), dtype=float)
        except InputError as error:
            results[k] = np.array(str(error))
        gc.collect(0)  # the command collects seldom, and pandas leaves whole columns in cycles
    return results


def _on_cluster(address: str, task: Task, seed: int, batches: list[list[int]]) -> Iterator[Batch]:
    try:
        from dask import delayed
        from distributed import Client, as_completed
    except ImportError:
        raise InputError(
            "A scheduler needs Dask: install this package with its `dask` extra."
        ) from None
    with Client(address, set_as_default=False) as client:
        # Part of the graph, not scattered: the scheduler can then replace a lost worker's copy.
        shared = client.compute(delayed(lambda: task)())
        futures = [client.submit(_run_batch, shared, seed, batch, pure=False) for batch in batches]
        for future in as_completed(futures, loop=client.loop):
            yield future.result()


@cache
def _source_digest() -> str:
    """Changes with the library's code, so that replicates of older code are never resumed."""
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _load(folder: Path) -> Batch:
    done: Batch = {}
    for file in folder.glob("*.npz"):
        with np.load(file, allow_pickle=False) as saved:
            done |= {int(k): saved[k] for k in saved.files}
    return done


def _save(folder: Path, batch: Batch) -> None:
    """Write the file whole, so that a kill leaves no half of one to be loaded."""
    folder.mkdir(parents=True, exist_ok=True)
    arrays: dict[str, Any] = {str(k): value for k, value in batch.items()}
    content = io.BytesIO()
    np.savez(content, **arrays)
    write_whole(folder / f"{min(batch)}.npz", content.getvalue())


def monte_carlo(
    totals: FloatArray, counts: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """A mean over replicates (axis 0) and its Monte Carlo standard error.

    With `counts`, each replicate gives a total over that many centers. The error treats the
    replicate as the unit, because centers within one share a benchmark.
    """
    counts = np.ones_like(totals) if counts is None else counts
    mean = ratio(totals.sum(axis=0), counts.sum(axis=0))
    spread = ((totals - mean * counts) ** 2).sum(axis=0) * ratio(len(totals), len(totals) - 1)
    return mean, ratio(np.sqrt(spread), counts.sum(axis=0))


def by_condition(tables: Mapping[Any, pd.DataFrame], *names: str) -> pd.DataFrame:
    """The conditions' tables one under another, after columns with `names` that hold their keys."""
    return pd.concat(tables, names=names).droplevel(-1).reset_index()
