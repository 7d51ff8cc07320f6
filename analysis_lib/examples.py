"""Synthetic data sets and small simulations, for examples and teaching."""

from analysis_lib import public

__all__, __getattr__ = public.from_stub(__name__, __file__)
__all__.remove("liver_registry")  # the examples use it, but the reference does not list it
__dir__ = __all__.copy
