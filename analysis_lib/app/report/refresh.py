"""Rerun the notebooks on the command line in place, with their defaults, for `make notebooks`.

The committed outputs are what nbval compares against, so this is how they are updated.
"""

import sys
import tempfile
from pathlib import Path

import nbformat

from analysis_lib.app.report.chapters import WIDGET
from analysis_lib.app.report.notebooks import execute
from analysis_lib.files import write_whole


def _lasting(output: nbformat.NotebookNode) -> bool:
    """Progress bars and widgets mean nothing once their kernel is gone."""
    return output.get("name") != "stderr" and WIDGET not in output.get("data", {})


def refresh(notebooks: list[Path]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        execute(notebooks, Path(scratch), Path(scratch), {}, print)
        for path in notebooks:
            notebook = nbformat.read(path, as_version=4)
            executed = nbformat.read(Path(scratch) / path.name, as_version=4)
            for cell, result in zip(notebook.cells, executed.cells, strict=True):
                if cell.cell_type == "code":
                    cell.outputs = [out for out in result.outputs if _lasting(out)]
                    cell.execution_count = result.execution_count
            write_whole(path, nbformat.writes(notebook) + "\n")


if __name__ == "__main__":
    refresh([Path(name) for name in sys.argv[1:]])
