"""Judge transplant centers, or any care providers, on survival.

The public names are those of `__init__.pyi`, where editors and type checkers find them too. Each
is imported when it is first used, so that the command's help needs no NumPy.
"""

import ast
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from analysis_lib import released
from analysis_lib._version import __version__ as __version__

released._install()

_HOMES = {
    alias.asname or alias.name: (str(line.module), alias.name)
    for line in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(line, ast.ImportFrom)
    for alias in line.names
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    home, own_name = _HOMES.get(name, (__name__, name))
    module = import_module(home)
    if own_name in vars(module):
        return vars(module)[own_name]
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{home}.{own_name}"):
        return import_module(f"{home}.{own_name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
