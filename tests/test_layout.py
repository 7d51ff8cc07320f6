"""The library's imports run downwards only, wherever in a file they stand."""

import ast
import doctest
import json
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import analysis_lib as al
from analysis_lib.app.resources import NOTEBOOKS

PACKAGE = Path(al.__file__).parent
# From the top. A folder imports only from the rows below its own, as docs/developing.md says.
ROWS = [
    {"__main__"},
    {"app.cli", "released", "examples"},
    {"app.report", "app.classroom"},
    {"app.page"},
    {"app.validation", "app.privacy"},
    {"app.study"},
    {"app.readers"},
    {"app.resources", "app"},
    {"plot", "synthetic"},
    {"stress", "rates"},
    {"metrics"},
    {"cohort"},
    {"diagnostics"},
    {"patients"},
    {"estimators"},
    {"models"},
]
ROW_OF = {part: row for row, parts in enumerate(ROWS) for part in parts}
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def part_of(module):
    return ".".join(module.split(".")[: 2 if module.startswith("app.") else 1])


def imported_by(module):
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for name in names:
            if name.split(".")[0] == "analysis_lib":
                name = name.removeprefix("analysis_lib.")
                yield name if name in FILES else name.rpartition(".")[0]


IMPORTS = {module: set(imported_by(module)) for module in FILES}


def in_a_new_python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_every_folder_has_its_row():
    folders = [module for module, path in FILES.items() if path.name == "__init__.py"]
    assert set(map(part_of, folders)) <= ROW_OF.keys()


def test_no_import_runs_upward_or_uses_an_old_path():
    for module, others in IMPORTS.items():
        for other in others:
            assert other in FILES, f"{module} imports {other!r}, which is no file of today's"
            own, theirs = part_of(module), part_of(other)
            row, their_row = (ROW_OF.get(part, len(ROWS)) for part in (own, theirs))
            shared = row == their_row == len(ROWS)
            assert own == theirs or shared or row < their_row, f"{module} imports {other}"


def test_no_import_runs_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(FILES)


def test_a_leading_underscore_means_private_to_its_module():
    of_libraries = {"_replace", "_asdict", "_exit", "_fields"}
    for module, path in FILES.items():
        assert not any(part[0] == "_" and part[1] != "_" for part in module.split(".")), module
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        used = {node.name for node in nodes if isinstance(node, ast.alias)}
        used |= {
            node.attr
            for node in nodes
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls")
        }
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        private = {name for name in used if name[0] == "_" and name[:2] != "__"}
        assert private - own - of_libraries == set(), module


def test_an_smr_from_a_frame_loads_nothing_above_the_metrics():
    loaded = in_a_new_python(
        "import sys, pandas, analysis_lib as al\n"
        "frame = pandas.DataFrame({'c': [1, 2] * 3, 't': range(6), 'e': 1})\n"
        "al.smr(al.Cohort.from_frame(frame, 'c', 't', 'e', horizon=5, min_center_size=1))\n"
        "print(*sys.modules)"
    )
    parts = {name.split(".")[1] for name in loaded if name.startswith("analysis_lib.")}
    assert not parts & {"app", "plot", "synthetic", "stress", "rates"}
    assert not {"analysis_lib.released.adapters", "matplotlib"} & set(loaded)


def test_the_quickstart_loads_none_of_the_application():
    cells = json.loads((NOTEBOOKS / "quickstart.ipynb").read_bytes())["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    loaded = in_a_new_python("\n".join([*code, "import sys", "print(*sys.modules)"]))
    assert "analysis_lib.plot" in loaded
    assert [name for name in loaded if name.startswith("analysis_lib.app")] == []


def test_the_public_names_are_those_of_the_stub():
    stub = ast.parse((PACKAGE / "__init__.pyi").read_text())
    assert sorted(ast.literal_eval(stub.body[-1].value)) == al.__all__
    assert all(hasattr(al, name) for name in al.__all__)


@pytest.mark.parametrize("name", ["__main__", "__wrapped__", "smrr", "a.b", ""])
def test_asking_for_another_name_runs_nothing(name):
    assert not hasattr(al, name)


def test_the_example_of_the_estimators_is_true():
    failed, attempted = doctest.testmod(al.estimators)
    assert attempted and not failed


def test_no_sentence_puts_an_article_before_a_studys_own_word():
    """It would read "a institution" or "an unit", and spelling cannot tell which is right."""
    article = re.compile(r"\b[Aa]n? \{+ ?[a-z_.]*(center|patient|event)\b")
    files = [*FILES.values(), *PACKAGE.rglob("*.html"), *NOTEBOOKS.rglob("*.ipynb")]
    assert [file.name for file in files if article.search(file.read_text("utf-8"))] == []
