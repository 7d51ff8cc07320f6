"""The student's notebook, made from the solutions. `make notebooks` runs this module."""

import re

import nbformat

from analysis_lib.app.resources import NOTEBOOKS

SOLUTIONS = NOTEBOOKS / "classroom" / "solutions.ipynb"
LESSON = NOTEBOOKS / "classroom" / "lesson.ipynb"
_SOLUTION = re.compile(r"# Solution\n.*?^(?=check\()", re.DOTALL | re.MULTILINE)


def handout() -> nbformat.NotebookNode:
    """The solutions notebook without the exercises' answers. Other cells keep their outputs."""
    notebook = nbformat.read(SOLUTIONS, as_version=4)
    for cell in notebook.cells:
        cell.source, exercises = _SOLUTION.subn("answer = ...\n", cell.source)
        if exercises:
            cell.outputs = []
            cell.execution_count = None
            cell.metadata["tags"] = ["nbval-ignore-output"]
    return notebook


if __name__ == "__main__":
    nbformat.write(handout(), LESSON)
