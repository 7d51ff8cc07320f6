"""The release number, which the package metadata and CITATION.cff must agree with."""

__version__ = "0.4.0"
