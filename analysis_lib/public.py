"""Public names that are imported when they are first used, so that a command's help is quick."""

import ast
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any


def from_stub(module: str, file: str) -> tuple[list[str], Callable[[str], Any]]:
    """A module's `__all__` and `__getattr__`, from the imports in the `.pyi` beside its `file`."""
    homes = {
        alias.asname or alias.name: (str(line.module), alias.name)
        for line in ast.parse(Path(file).with_suffix(".pyi").read_bytes()).body
        if isinstance(line, ast.ImportFrom)
        for alias in line.names
    }

    def find(name: str) -> Any:
        home, own_name = homes.get(name, (module, name))
        known = vars(import_module(home))
        if own_name in known:
            return known[own_name]
        # Otherwise it can only be a module that has not been imported yet.
        is_plain = name.isidentifier() and not name.startswith("_")
        if is_plain and "__path__" in known and find_spec(f"{home}.{own_name}"):
            return import_module(f"{home}.{own_name}")
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return sorted(homes), find
