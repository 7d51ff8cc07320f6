"""Running notebooks with papermill, side by side."""

import ast
import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from threading import Event
from typing import Any

import joblib
import nbformat
import papermill

from analysis_lib.errors import InputError, suggestion
from analysis_lib.report.kernel import Kernel

SET_BY_THE_RUN = ("study_file", "data_file", "output_dir", "min_count", "cache_dir", "quick")


class NotebookError(Exception):
    """A notebook stopped. `users_fault` is whether the cause was an `InputError`."""

    def __init__(self, notebook: Path, error: BaseException) -> None:
        kind, cause = getattr(error, "ename", type(error).__name__), getattr(error, "evalue", error)
        self.users_fault = kind in ("InputError", "ConvergenceError")
        cause = cause if self.users_fault else f"{kind}: {cause}"
        super().__init__(f"Notebook {notebook.stem} failed. {cause}")


def defaults(notebook: Path) -> dict[str, Any]:
    """The names and values in a notebook's `parameters` cell."""
    cells = nbformat.read(notebook, as_version=4).cells
    sources = [cell.source for cell in cells if "parameters" in cell.metadata.get("tags", [])]
    lines = [line for line in ast.parse("\n".join(sources)).body if isinstance(line, ast.Assign)]
    return {ast.unparse(line.targets[0]): ast.literal_eval(line.value) for line in lines}


def settle_parameters(notebooks: Iterable[Path], given: Mapping[str, Any]) -> dict[str, Any]:
    """The notebooks' options with `given` applied.

    papermill only warns of a name that no notebook has, and guesses the types of values. Here the
    first is an error, and text is read as the type of its default.
    """
    options = {name: value for notebook in notebooks for name, value in defaults(notebook).items()}
    options = {name: value for name, value in options.items() if name not in SET_BY_THE_RUN}
    for name, value in given.items():
        if name not in options:
            raise InputError(f"Unknown notebook parameter {name!r}. {suggestion(name, options)}")
        kind = type(options[name])
        try:
            options[name] = (
                kind(value) if kind in (int, float) and isinstance(value, str) else value
            )
        except ValueError:
            wanted = "a whole number" if kind is int else "a number"
            raise InputError(
                f"Notebook parameter {name!r} must be {wanted}, not {value!r}."
            ) from None
    return options


def execute(
    notebooks: Sequence[Path],
    folder: Path,
    scratch: Path,
    parameters: Mapping[str, Any],
    progress: Callable[[str], None],
) -> None:
    """Run each notebook into `folder`. The first failure, or an interrupt, stops them all."""
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    folder.mkdir(parents=True, exist_ok=True)
    kernels: dict[Path, Kernel] = {}
    stopping = Event()

    def run_one(notebook: Path) -> float:
        started = time.perf_counter()
        kernel = Kernel.launch(notebook.stem, scratch)
        kernels[notebook] = kernel
        try:
            if not stopping.is_set():
                _papermill(notebook, folder / notebook.name, parameters, kernel)
        finally:
            del kernels[notebook]
            kernel.close()
        return time.perf_counter() - started

    with ThreadPoolExecutor(min(joblib.cpu_count(), 4)) as pool:
        try:
            running = {pool.submit(run_one, notebook): notebook for notebook in notebooks}
            for count, finished in enumerate(as_completed(running), 1):
                if error := finished.exception():
                    raise NotebookError(running[finished], error) from error
                progress(
                    f"[{count}/{len(notebooks)}] {running[finished].stem} ({finished.result():.0f} "
                    "s)"
                )
        finally:
            stopping.set()
            pool.shutdown(wait=False, cancel_futures=True)
            for kernel in list(kernels.values()):
                kernel.abort()


def _papermill(source: Path, target: Path, parameters: Mapping[str, Any], kernel: Kernel) -> None:
    known = defaults(source)
    executed = papermill.execute_notebook(
        nbformat.read(source, as_version=4),
        None,  # papermill would read braces in a path as placeholders
        {name: value for name, value in parameters.items() if name in known},
        kernel_name="python3",
        progress_bar=False,
        km=kernel,
    )
    nbformat.write(executed, target)
