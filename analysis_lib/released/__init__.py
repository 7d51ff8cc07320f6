"""Released names that the library no longer uses, and that users' programs may."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def kept(module: str, *names: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which finds `names` in `adapters` when they are first asked for."""

    def find(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.adapters"), name)

    return find
