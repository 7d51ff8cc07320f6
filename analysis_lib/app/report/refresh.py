"""Rerun the notebooks on the command line in place, with their defaults, for `make notebooks`.

The committed outputs are what nbval compares against, so this is how they are updated.
"""

import sys
from pathlib import Path

import nbformat

from analysis_lib.app.report.chapters import WIDGET
from analysis_lib.app.report.notebooks import execute, read_notebook
from analysis_lib.files import write_whole
from analysis_lib.processes import private_folder


def refresh(notebooks: list[Path]) -> None:
    with private_folder() as scratch:
        execute(notebooks, scratch, scratch, {}, print)
        for path in notebooks:
            notebook = read_notebook(path)
            executed = read_notebook(scratch / path.name)
            for cell, result in zip(notebook.cells, executed.cells, strict=True):
                if cell.cell_type == "code":
                    # A widget means nothing once its kernel is gone.
                    cell.outputs = [o for o in result.outputs if WIDGET not in o.get("data", {})]
                    cell.execution_count = result.execution_count
            write_whole(path, nbformat.writes(notebook) + "\n")


if __name__ == "__main__":
    refresh([Path(name) for name in sys.argv[1:]])
