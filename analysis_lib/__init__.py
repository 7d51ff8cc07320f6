"""Judge transplant centers, or any care providers, on survival."""

from analysis_lib.data.cohort import Cohort
from analysis_lib.data.study.study import Study, load_study
from analysis_lib.data.variables import Variable
from analysis_lib.errors import ConvergenceError, DataWarning, InputError
from analysis_lib.metrics.excess_survival import excess_survival, weighted_survival
from analysis_lib.metrics.smr import smr

__all__ = [
    "Cohort",
    "ConvergenceError",
    "DataWarning",
    "InputError",
    "Study",
    "Variable",
    "excess_survival",
    "load_study",
    "smr",
    "weighted_survival",
]
