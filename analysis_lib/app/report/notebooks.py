"""Running notebooks with papermill, side by side."""

import ast
import logging
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from pathlib import Path
from typing import Any

import nbformat
from nbformat import NotebookNode

from analysis_lib.app.report.kernel import Kernel, Kernels
from analysis_lib.app.resources import NOTEBOOKS
from analysis_lib.errors import InputError, suggestion
from analysis_lib.patients.coding import NO, YES

PLACES = ("study_file", "data_file", "output_dir", "cache_dir")
SET_BY_THE_RUN = (*PLACES, "min_count", "quick")
WANTED = {int: "a whole number", float: "a number", bool: "true or false"}
SWITCHES = dict.fromkeys(YES, True) | dict.fromkeys(NO, False)
THROUGH_THE_PAGE = "centerprofile"
WITHHELD = "An output is withheld: with small counts hidden, results must pass through the page."
# What a kernel does before each notebook.
FRESH = "import analysis_lib.app.report.in_kernel as run; run.begin({folder!r}, {study!r})"
Parameters = dict[str, Any]  # the values of notebooks' parameters, by name
Progress = Callable[[str], None]  # is told a line for the user


class NotebookError(Exception):
    """A notebook stopped. `users_fault` is whether the cause was an `InputError` or their code."""

    def __init__(self, notebook: Path, error: BaseException) -> None:
        kind = getattr(error, "ename", type(error).__name__)
        cause = getattr(error, "evalue", error)
        bad_input = kind in ("InputError", "ModelError", "ConvergenceError")
        self.users_fault = bad_input or not is_built_in(notebook)
        super().__init__(
            f"Notebook {notebook.stem} failed. {cause if bad_input else f'{kind}: {cause}'}"
        )


def is_built_in(notebook: Path) -> bool:
    return notebook.resolve().is_relative_to(NOTEBOOKS)


def read_notebook(path: Path) -> NotebookNode:
    try:
        return nbformat.read(path, as_version=4)
    except (ValueError, AttributeError, nbformat.ValidationError):
        raise InputError(f"{str(path)!r} is not a notebook that can be read.") from None


def defaults(notebook: Path) -> Parameters:
    """The names in a notebook's `parameters` cell whose values are written out."""
    cells = read_notebook(notebook).cells
    sources = [cell.source for cell in cells if "parameters" in cell.metadata.get("tags", [])]
    found = {}
    try:
        lines = ast.parse("\n".join(sources)).body
    except SyntaxError as error:
        raise InputError(
            f"The parameters of {notebook.name} are not plain Python: {error}"
        ) from None
    for line in lines:
        if not isinstance(line, ast.Assign):
            continue
        for name in map(ast.unparse, line.targets):
            try:
                found[name] = ast.literal_eval(line.value)
            except ValueError:
                if name in SET_BY_THE_RUN:
                    found[name] = None
    return found


def settle_parameters(notebooks: Iterable[Path], given: Parameters) -> Parameters:
    """The notebooks' options with `given` applied.

    papermill only warns of a name that no notebook has, and guesses the types of values. Here the
    first is an error, and text is read as the type of its default.
    """
    options = {
        name: value
        for notebook in notebooks
        for name, value in defaults(notebook).items()
        if name not in SET_BY_THE_RUN
    }
    for name, value in given.items():
        if name not in options:
            raise InputError(f"Unknown notebook parameter {name!r}. {suggestion(name, options)}")
        kind = type(options[name])
        if isinstance(value, str) and kind in WANTED:
            try:
                value = SWITCHES[value.lower()] if kind is bool else kind(value)
            except (KeyError, ValueError):
                raise InputError(
                    f"Notebook parameter {name!r} must be {WANTED[kind]}, not {value!r}."
                ) from None
        options[name] = value
    return options


def run_notebooks(
    pool: Kernels,
    notebooks: Sequence[Path],
    folder: Path,
    parameters: Parameters,
    progress: Progress,
    study: Path | None = None,
) -> None:
    """Run each notebook into `folder`. The first failure, or an interrupt, stops them all."""
    wait_for(pool, start_notebooks(pool, notebooks[::-1], folder, parameters, study), progress)


def start_notebooks(
    pool: Kernels,
    notebooks: Sequence[Path],
    folder: Path,
    parameters: Parameters,
    study: Path | None,
) -> dict[Future, Path]:
    """Queue the notebooks in this order.

    Each starts from an empty namespace. A user's own is a kernel's last, since it may change more
    than that.
    """
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    folder.mkdir(parents=True, exist_ok=True)
    running = {}
    for notebook in notebooks:
        own = not is_built_in(notebook)
        home = notebook.parent.absolute() if own else pool.scratch
        fresh = FRESH.format(folder=str(home), study=study and str(study))
        job = partial(_papermill, notebook, folder / notebook.name, parameters, fresh)
        running[pool.submit(job, last=own)] = notebook
    return running


def wait_for(pool: Kernels, running: Mapping[Future, Path], progress: Progress) -> None:
    """Report each notebook as it ends, and stop the kernels after the last one or a failure."""
    left = dict(running)
    try:
        while left:
            # On Windows, a wait without a timeout does not hear Ctrl-C.
            for finished in wait([*left, *pool.threads], 0.2, FIRST_COMPLETED).done:
                error = finished.exception()
                notebook = left.pop(finished, None)
                if not notebook:  # a kernel's thread has ended
                    raise InputError(f"No Jupyter kernel could be started: {error}")
                if error:
                    raise NotebookError(notebook, error) from error
                progress(f"Ran {notebook.stem} in {finished.result():.0f} s, {len(left)} to go")
    finally:
        pool.stop()


def execute(
    notebooks: Sequence[Path],
    folder: Path,
    scratch: Path,
    parameters: Parameters,
    progress: Progress,
) -> None:
    with Kernels(scratch, len(notebooks)) as pool:
        run_notebooks(pool, notebooks, folder, parameters, progress)


def _papermill(
    source: Path, target: Path, parameters: Parameters, fresh: str, kernel: Kernel
) -> None:
    import papermill

    notebook = read_notebook(source)
    known = defaults(source)
    notebook.metadata.setdefault("language_info", {"name": "python"})
    notebook.cells.insert(0, nbformat.v4.new_code_cell(fresh))
    given = {name: value for name, value in parameters.items() if name in known}
    executed = papermill.execute_notebook(
        notebook,
        None,  # papermill would read braces in a path as placeholders
        given,
        kernel_name="python3",
        progress_bar=False,
        km=kernel,
    )
    del executed.cells[0]
    executed.metadata.papermill["input_path"] = source.name
    _make_fit_to_share(executed, parameters, given)
    nbformat.write(executed, target)


def put_on_top(path: Path, banner: str) -> None:
    notebook = read_notebook(path)
    notebook.cells.insert(0, nbformat.v4.new_markdown_cell(f"**{banner}**"))
    if notebook.nbformat_minor < 5:  # its cells have no ids
        del notebook.cells[0]["id"]
    nbformat.write(notebook, path)


def _make_fit_to_share(notebook: NotebookNode, parameters: Parameters, given: Parameters) -> None:
    """Remove this machine's paths, warnings and progress bars, and what the page has not seen."""
    from papermill.translators import PythonTranslator

    # Of the places that the notebook was given, only the names of files are shown.
    shown = dict(given)
    homes = [Path(sys.prefix), NOTEBOOKS.parent, Path.home()]
    for name in parameters.keys() & PLACES:
        place = Path(parameters[name])
        homes.append(place.parent)
        if name in shown:
            shown[name] = place.name if name.endswith("_file") else None
    notebook.metadata.papermill["parameters"] = shown

    # A path may be printed with doubled backslashes. The longest that matches is replaced.
    paths = [str(home) for home in homes if home != home.parent]
    paths += [path.replace("\\", "\\\\") for path in paths]
    paths.sort(key=len, reverse=True)
    pattern = rf"(?<![\w/+])(?:{'|'.join(map(re.escape, paths))})\b"

    hiding = parameters.get("min_count", 0) > 1
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for number, cell in enumerate(code, 1):
        if "injected-parameters" in cell.metadata.get("tags", []):
            cell.source = PythonTranslator.codify(shown)
        cell.execution_count = number
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for k, output in enumerate(cell.outputs):
            if hiding and THROUGH_THE_PAGE not in output.get("metadata", {}):
                cell.outputs[k] = nbformat.v4.new_output("display_data", {"text/plain": WITHHELD})
                continue
            if "execution_count" in output:
                output.execution_count = number
            holder = output.get("data", output)  # printed text has no `data`
            for key in holder.keys() & {"text", "text/plain", "text/html"}:
                holder[key] = re.sub(pattern, ".", holder[key])
