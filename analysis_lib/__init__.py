"""Judge transplant centers, or any care providers, on survival.

The public names are those of `__init__.pyi`, where editors and type checkers find them too.
"""

from analysis_lib import public, released
from analysis_lib.version import __version__ as __version__

released.install()
__all__, __getattr__ = public.from_stub(__name__, __file__)
__dir__ = __all__.copy
