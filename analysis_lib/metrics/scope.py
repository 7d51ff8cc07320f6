"""Which methods suit a cohort with a saved model, delayed entry, competing events or no times."""

from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError

REASONS = {
    "saved model": "compares centers with each other, so it cannot use a `benchmark_model`. The "
    "SMR, the regulators' rules and the CUSUM can",
    "delayed entry": "needs every patient to be followed from time 0, which `entry` or `period` "
    "rules out. The SMR and the CUSUM allow for delayed entry",
    "competing events": "treats the event as the only way in which survival ends, and here another "
    "event competes. Use `excess_incidence`, the funnel or the SMR",
    "binary outcome": "needs follow-up times, and the outcome is binary. Use the SMR, the funnel "
    "or `risk_standardized_rate`",
}
# The features of a cohort that each method supports. A method that is not listed supports none.
ALLOWED = {
    "smr": set(REASONS),
    "cusum": set(REASONS) - {"binary outcome"},
    "stress_test": set(REASONS),
    "regulators": set(REASONS) - {"binary outcome"},
    "model_checks": {"delayed entry", "competing events", "binary outcome"},
    "srr": {"competing events"},
    "funnel": {"competing events", "binary outcome"},
    "follow_up_funnel": {"competing events"},
    "risk_standardized_rate": {"competing events", "binary outcome"},
    "excess_incidence": {"competing events"},
}


def features(cohort: Cohort) -> list[str]:
    has = cohort.benchmark_model, cohort.entry, cohort.full_competing, not cohort.timed or None
    return [name for name, feature in zip(REASONS, has, strict=True) if feature is not None]


def refusal(name: str, cohort: Cohort) -> str:
    """Why a method does not apply to a cohort, or nothing if it does."""
    unmet = [feature for feature in features(cohort) if feature not in ALLOWED.get(name, ())]
    return f"`{name}` {REASONS[unmet[0]]}." if unmet else ""


def require_scope(name: str, cohort: Cohort) -> None:
    why = refusal(name, cohort)
    if why:
        raise InputError(why)
