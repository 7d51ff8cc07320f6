from analysis_lib import estimators, examples, plot
from analysis_lib.app.page import tables, thesis
from analysis_lib.app.page.page import Page, RatesPage, StudyPage
from analysis_lib.app.study.catalog import metric_tables
from analysis_lib.app.study.rates import load_rates_study
from analysis_lib.app.study.study import Study, load_study
from analysis_lib.app.validation import studies
from analysis_lib.app.validation.own_study import calibrate
from analysis_lib.app.validation.shuffle import shuffled_flag_rates
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import ConvergenceError, DataWarning, InputError
from analysis_lib.findings import Finding
from analysis_lib.metrics import comparison as compare
from analysis_lib.metrics import description as describe
from analysis_lib.metrics import weighting
from analysis_lib.metrics.cusum import cusum, cusum_charts, daily_events
from analysis_lib.metrics.event_chance import event_chance
from analysis_lib.metrics.excess_incidence import (
    crossed_classes,
    excess_incidence,
    weighted_incidence,
)
from analysis_lib.metrics.excess_lifetime import excess_lifetime
from analysis_lib.metrics.excess_survival import (
    excess_survival,
    reference_shares,
    weighted_survival,
)
from analysis_lib.metrics.from_counts import smr_from_counts
from analysis_lib.metrics.funnel import follow_up_funnel, funnel
from analysis_lib.metrics.multiplicity import between_center_variation, reliability
from analysis_lib.metrics.pseudo import pseudo_observations
from analysis_lib.metrics.ranks import rank_intervals
from analysis_lib.metrics.regulators import cms_2007, optn_2014, optn_2022, srtr_hazard_ratio
from analysis_lib.metrics.risk_standardized import logistic_models, risk_standardized_rate
from analysis_lib.metrics.saving import saved_model
from analysis_lib.metrics.smr import expected_events, expected_survival, smr
from analysis_lib.metrics.srr import srr, srr_over_time
from analysis_lib.patients.imputation import Imputation
from analysis_lib.patients.saved_model import SavedModel
from analysis_lib.patients.variables import Variable
from analysis_lib.rates.candidates import Candidates
from analysis_lib.rates.event_rates import event_rates
from analysis_lib.rates.incidence import compare_incidence, cumulative_incidence
from analysis_lib.rates.scenarios import Thresholds, scenario_rates
from analysis_lib.replication import Runner
from analysis_lib.stress import model_checks as checks
from analysis_lib.stress.stress_test import stress_test

__version__: str
__all__ = [
    "Candidates",
    "Cohort",
    "ConvergenceError",
    "DataWarning",
    "Finding",
    "Imputation",
    "InputError",
    "Page",
    "RatesPage",
    "Runner",
    "SavedModel",
    "Study",
    "StudyPage",
    "Thresholds",
    "Variable",
    "between_center_variation",
    "calibrate",
    "checks",
    "cms_2007",
    "compare",
    "compare_incidence",
    "crossed_classes",
    "cumulative_incidence",
    "cusum",
    "cusum_charts",
    "daily_events",
    "describe",
    "estimators",
    "event_chance",
    "event_rates",
    "examples",
    "excess_incidence",
    "excess_lifetime",
    "excess_survival",
    "expected_events",
    "expected_survival",
    "follow_up_funnel",
    "funnel",
    "load_rates_study",
    "load_study",
    "logistic_models",
    "metric_tables",
    "optn_2014",
    "optn_2022",
    "plot",
    "pseudo_observations",
    "rank_intervals",
    "reference_shares",
    "reliability",
    "risk_standardized_rate",
    "saved_model",
    "scenario_rates",
    "shuffled_flag_rates",
    "smr",
    "smr_from_counts",
    "srr",
    "srr_over_time",
    "srtr_hazard_ratio",
    "stress_test",
    "studies",
    "tables",
    "thesis",
    "weighted_incidence",
    "weighted_survival",
    "weighting",
]
