"""Rerun notebooks in place with their defaults: `python -m analysis_lib.report.refresh FILE...`.

The committed outputs are what nbval compares against, so this is how they are updated.
"""

import sys
import tempfile
from pathlib import Path

import nbformat

from analysis_lib._files import write_whole
from analysis_lib.report.chapters import WIDGET
from analysis_lib.report.notebooks import execute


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
