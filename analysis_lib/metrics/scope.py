"""The features of a cohort that some methods cannot take, and why."""

from collections.abc import Collection

from analysis_lib.cohort.cohort import Cohort

SAVED = "saved model"
DELAYED = "delayed entry"
COMPETING = "competing events"
BINARY = "binary outcome"
REASONS = {
    SAVED: "compares centers with each other, so it cannot use a `benchmark_model`. The "
    "SMR, the regulators' rules and the CUSUM can",
    DELAYED: "needs every patient to be followed from time 0, which `entry` or `period` "
    "rules out. The SMR and the CUSUM allow for delayed entry",
    COMPETING: "treats the event as the only way in which survival ends, and here another "
    "event competes. Use `excess_incidence`, the funnel or the SMR",
    BINARY: "needs follow-up times, and the outcome is binary. Use the SMR, the funnel "
    "or `risk_standardized_rate`",
}


def features(cohort: Cohort) -> list[str]:
    has = {
        SAVED: cohort.benchmark_model is not None,
        DELAYED: cohort.entry is not None,
        COMPETING: cohort.full_competing is not None,
        BINARY: not cohort.timed,
    }
    return [feature for feature in has if has[feature]]


def why_not(name: str, supports: Collection[str], cohort: Cohort) -> str:
    """Why a method that `supports` some features does not apply to a cohort. Empty if it does."""
    unmet = [feature for feature in features(cohort) if feature not in supports]
    return f"`{name}` {REASONS[unmet[0]]}." if unmet else ""
