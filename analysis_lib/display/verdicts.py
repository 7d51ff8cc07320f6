"""The released home of `analysis_lib.report.verdicts`."""

from analysis_lib.released import kept
from analysis_lib.report.verdicts import *  # noqa: F403

__getattr__ = kept(__name__, "flagged_by")
