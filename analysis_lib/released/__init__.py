"""Keeps every released import path working, for users' programs, notebooks and pickles.

`paths.py` says where each old path leads. An old module is today's module under a second name,
so the two share their classes and their state. No other part of the library knows an old path.
"""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from analysis_lib.released.paths import LEFT, MOVED

_ROOT = "analysis_lib."


def _today(module: str) -> str | None:
    """Where an old module is now, by its own entry or else by that of the nearest folder."""
    parts = module.removeprefix(_ROOT).split(".")
    for length in range(len(parts), 0, -1):
        home = MOVED.get(".".join(parts[:length]))
        if home:
            return _ROOT + ".".join([home, *parts[length:]])
    return None


def _fall_back(module: ModuleType, find: Callable[[str], Any]) -> None:
    """Let `module` ask `find` for a name that it lacks. `find` gives None if it has none either."""
    otherwise = vars(module).get("__getattr__")

    def get(name: str) -> Any:
        found = find(name)
        if found is not None:
            return found
        if otherwise:
            return otherwise(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = get


class _SecondName(SourceFileLoader):
    """Loads a module that has moved."""

    def exec_module(self, module: ModuleType) -> None:
        today = import_module(str(_today(self.name)))
        sys.modules[self.name] = today
        if "__path__" in vars(today):
            _fall_back(today, self._former_member)

    def _former_member(self, name: str) -> ModuleType | None:
        """A module that was in this folder."""
        old = f"{self.name}.{name}"
        is_plain = name.isidentifier() and not name.startswith("_")
        return import_module(old) if is_plain and find_spec(old) else None


class _WithOldNames(SourceFileLoader):
    """Loads a module that some released names have left."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _fall_back(module, self._former_name)
        if self.name == f"{_ROOT}cohort.cohort":
            import_module(f"{__name__}.cohort").extend()

    def _former_name(self, name: str) -> Any:
        entry = LEFT[self.name.removeprefix(_ROOT)].get(name)
        if entry is None:
            return None
        home, _, new_name = entry.partition(":")
        return getattr(import_module(_ROOT + home), new_name or name)


class _Finder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith(_ROOT):
            return None
        today = _today(name)
        if today:
            found = find_spec(today)
            return found and ModuleSpec(name, _SecondName(name, str(found.origin)))
        spec = PathFinder.find_spec(name, path)
        if spec and name.removeprefix(_ROOT) in LEFT:
            spec.loader = _WithOldNames(name, str(spec.origin))
        return spec


def install() -> None:
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
