"""Which notebooks and metrics a study's report has, and which do not apply to it."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from analysis_lib.app.resources import NOTEBOOKS
from analysis_lib.app.study.catalog import STRESS, primary
from analysis_lib.app.study.rates import RatesStudy
from analysis_lib.app.study.spec import COMPANIONS
from analysis_lib.app.study.study import Study
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError, ModelError, require_choice
from analysis_lib.metrics.cusum import why_no_chart
from analysis_lib.metrics.metric import all_metrics, refusal
from analysis_lib.metrics.scope import features

# For a study with one of `scope.features`: how many of the thesis's chapters apply, the notebook
# that follows them, its metrics, and the companions that it always has.
SPECIAL = {
    "saved model": (1, "saved_model", {"smr"}, {"regulators", "cusum"}),
    "delayed entry": (2, "delayed_entry", {"smr"}, {"model_checks"}),
    "competing events": (2, "competing_events", {"smr", "excess_incidence"}, {"model_checks"}),
    "binary outcome": (0, "binary_outcome", {"smr"}, set()),
}
# The companions that suit such a study. The others redo their metric by hand for a plain one.
FOR_ANY_STUDY = ("model_checks", "stress_test", "cusum", "regulators")
_FOR_A_BINARY_OUTCOME = ("stress_test", "risk_standardized_rate")


class Plan(NamedTuple):
    notebooks: list[Path]
    metrics: tuple[str, ...]
    left_out: list[str]


def companion(name: str) -> Path:
    return NOTEBOOKS / "companions" / f"{name}.ipynb"


def _why_no_smr(cohort: Cohort) -> str:
    """A covariate that is constant within centers suits the hierarchical model, and no SMR."""
    try:
        _ = cohort.benchmark.risk
    except ModelError as error:
        return f"The SMR and the stress test, whose model cannot be fitted. {error}"
    return ""


def plan_for(study: Study | RatesStudy, companions: Iterable[str]) -> Plan:
    if isinstance(study, RatesStudy):
        return Plan([companion("waitlist_rates")], (), [])
    cohort = study.cohort
    wanted = {*companions, *study.spec.companions}
    first = primary(study)
    wanted |= {"cusum"} if study.spec.monitor_until else set()
    for name in wanted:
        require_choice("A companion", name, COMPANIONS)
    why = refusal(first, cohort)
    if why:
        raise InputError(f"Key `primary`: {why}")
    why = _why_no_smr(cohort) if first == "risk_standardized_rate" and not cohort.timed else ""
    if why:
        return Plan([companion("hierarchical_model")], (first,), [why])

    notebooks = sorted(NOTEBOOKS.glob("0*.ipynb"))
    metrics = {"smr", "excess_survival"}
    left_out = []
    special = features(cohort)
    if special:
        chapters, own, metrics, always = SPECIAL[special[0]]
        notebooks = [*notebooks[:chapters], companion(own)]
        wanted = wanted | always
        left_out.append(refusal("excess_survival", cohort))
    by_hand = FOR_ANY_STUDY if cohort.timed else _FOR_A_BINARY_OUTCOME
    if first in COMPANIONS:
        wanted.add(first)
    metrics = metrics | {first, "stress_test"}
    for name, (notebook, added) in COMPANIONS.items():
        if name not in wanted:
            continue
        why = why_no_chart(cohort, with_rows=False) if name == "cusum" else refusal(name, cohort)
        if not why and name == "risk_standardized_rate" and len(cohort.centers) == 1:
            why = "`risk_standardized_rate` needs several centers."
        if why and name != "all_metrics":
            left_out.append(why)
        elif not why:
            metrics.update(each for each in added if not refusal(each, cohort))
            if name in by_hand or not special:
                notebooks.append(companion(notebook))
    return Plan(
        notebooks, tuple(name for name in [*all_metrics(), STRESS] if name in metrics), left_out
    )
