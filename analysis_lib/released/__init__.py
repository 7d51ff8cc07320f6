"""Keeps every released import path working, for users' programs, notebooks and pickles.

`_paths.MOVED` says where each old path leads. An old module is today's module under a second name,
so the two share their classes and their state. No other part of the library knows an old path.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from analysis_lib.released._paths import MOVED

_ROOT = "analysis_lib."


def _today(module: str) -> str | None:
    """Where an old module is now, by its own entry or else by that of the nearest folder."""
    parts = module.removeprefix(_ROOT).split(".")
    for length in range(len(parts), 0, -1):
        if home := MOVED.get(".".join(parts[:length])):
            return _ROOT + ".".join([home, *parts[length:]])
    return None


def _serve_old_names(module: ModuleType, old: str) -> None:
    """Let `module` answer for the names, and the modules, that it had under the path `old`."""
    otherwise = vars(module).get("__getattr__")

    def find(name: str) -> Any:
        if entry := MOVED.get(f"{old.removeprefix(_ROOT)}:{name}"):
            home, _, new_name = entry.partition(":")
            return getattr(import_module(_ROOT + home), new_name or name)
        is_folder = "__path__" in vars(module)
        if is_folder and name.isidentifier() and name[0] != "_" and find_spec(f"{old}.{name}"):
            return import_module(f"{old}.{name}")
        if otherwise:
            return otherwise(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = find


class _SecondName(SourceFileLoader):
    """Loads a module that has moved."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[self.name] = import_module(str(_today(self.name)))
        _serve_old_names(sys.modules[self.name], self.name)


class _WithOldNames(SourceFileLoader):
    """Loads a module that has stayed, while some of its names have moved."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _serve_old_names(module, self.name)


class _Finder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith(_ROOT):
            return None
        if today := _today(name):
            found = find_spec(today)
            return found and ModuleSpec(name, _SecondName(name, str(found.origin)))
        if any(old.startswith(f"{name.removeprefix(_ROOT)}:") for old in MOVED):
            if spec := PathFinder.find_spec(name, path):
                spec.loader = _WithOldNames(name, str(spec.origin))
            return spec
        return None


def _install() -> None:
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
