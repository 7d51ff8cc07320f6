"""Registries that put the appeals to the test. They follow those of `unplanned.py`.

In F1 to F8 no center's care differs, and seven have a fault of recording. In B1 to B6 three centers
truly have three times the hazard, and also something doubtful. O1 to O6 have a fault at one center.
P1 to P3 measure the power on clean data.
"""

from functools import partial

import numpy as np

from analysis_lib.app.validation.draft import Draft
from analysis_lib.app.validation.unplanned import scenario
from analysis_lib.arrays import BoolArray

registry = partial(scenario, sizes=[400] * 60, event_rate=0.13)
MONTH = 1 / 12


def _shift(draft: Draft, by: np.ndarray) -> None:
    """Truly raise the first covariate, and the risk with it."""
    draft.x[:, 0] += by
    draft.score += 0.5 * by


def _condition(draft: Draft, column: int, has: BoolArray, effect: float) -> None:
    """Make a covariate a yes-or-no condition, with this log hazard ratio."""
    draft.score += effect * has - draft.x[:, column] * 0.7 / np.sqrt(draft.covariates)
    draft.x[:, column] = has


@registry("F1", "A center's mean of a covariate acts beyond the patient's own value")
def contextual(draft: Draft) -> None:
    _shift(draft, 1.5 * draft.watch(7))
    draft.score += 0.35 * (np.bincount(draft.center, draft.x[:, 0]) / 400)[draft.center]


@registry("F2", "Patients are registered only once they have survived 30 days")
def registered_late(draft: Draft) -> None:
    """The risk is high in the first month, as after surgery."""
    failure = draft.draw_failures()
    draft.failure = np.where(failure < 0.3, failure / 3.6, failure)
    draft.registered = ~draft.watch(7) | (np.minimum(draft.failure, draft.loss) > MONTH)


@registry("F3", "Not done means an emergency, but here it is also a blank for 40%")
def not_done(draft: Draft) -> None:
    _condition(draft, 1, draft.uniform() < 0.08, 1.2)
    draft.x[draft.watch(7) & (draft.uniform() < 0.4), 1] = 1


@registry("F4", "Haemoglobin is in another unit")
def other_unit(draft: Draft) -> None:
    draft.x[:, 1] = (13 - 1.6 * draft.x[:, 1]) * np.where(draft.watch(7), 0.62, 1)


@registry("F5", "They were open only around four months in which risk tripled")
def bad_months(draft: Draft) -> None:
    draft.potential = np.where(draft.watch(7), draft.uniform(2.2, 2.9), draft.potential)
    draft.score += np.log(3) * (np.abs(draft.potential - 2.55) < 2 * MONTH)


@registry("F6", "Deaths come from linkage, and 60% of survivors are censored early")
def last_visit(draft: Draft) -> None:
    draft.failure = draft.draw_failures()
    seen_early = draft.watch(7) & (draft.failure > 1) & (draft.uniform() < 0.6)
    draft.loss = np.where(seen_early, draft.uniform(0, 0.3), draft.loss)


@registry("F7", "Zero is typed for half of a laboratory value")
def zeros(draft: Draft) -> None:
    draft.x[:, 1] = (5 + draft.x[:, 1]) * ~(draft.watch(7) & (draft.uniform() < 0.5))


@registry("F8", "They treat children, whose risk the adults' trend in age understates")
def children(draft: Draft) -> None:
    child = draft.watch(7)
    draft.x[:, 1] = np.where(child, draft.uniform(-5, -4), draft.x[:, 1].clip(-3))


def _bad(draft: Draft) -> BoolArray:
    worse = draft.watch(3)
    draft.score += np.log(3) * worse
    return worse


@registry("B1", "Truly bad, and one patient's age is 999")
def typo(draft: Draft) -> None:
    _bad(draft)
    draft.x[:, 1] = 55 + 10 * draft.x[:, 1]
    draft.x[[0, 400, 800], 1] = 999


@registry("B2", "Truly bad, and healthy patients drop out more")
def healthy_dropouts(draft: Draft) -> None:
    leaves = _bad(draft) & (draft.x[:, 0] < 0) & (draft.uniform() < 0.6)
    draft.loss = np.where(leaves, draft.uniform(), draft.loss)


@registry("B3", "Truly bad, and 30% of a covariate is missing")
def gaps(draft: Draft) -> None:
    draft.x[_bad(draft) & (draft.uniform() < 0.3), 1] = np.nan


@registry("B4", "Truly bad, and their patients are 1.8 SD sicker")
def sicker(draft: Draft) -> None:
    _shift(draft, 1.8 * _bad(draft))


@registry("B5", "Truly bad, and the only centers open in their year")
def own_year(draft: Draft) -> None:
    draft.potential = np.where(_bad(draft), draft.uniform(4, 5), draft.potential)


@registry("B6", "Truly bad for a subgroup that hardly any other center treats")
def subgroup(draft: Draft) -> None:
    worse = draft.watch(3)
    is_in = draft.uniform() < np.where(worse, 0.5, 0.005)
    _condition(draft, 1, is_in, 0)
    draft.score += np.log(5) * (worse & is_in)


# These six were invented after the appeals. Only O5 led to a change: see docs/validation.md.


@registry("O1", "One center's times are in another unit, so that they are a quarter as long")
def short_times(draft: Draft) -> None:
    scale = np.where(draft.watch(1), 0.25, 1)
    draft.failure = draft.draw_failures() * scale
    draft.loss = np.minimum(draft.loss, draft.potential) * scale


@registry("O2", "One center codes a fifth of its patients' six comorbidities", covariates=7)
def undercoded(draft: Draft) -> None:
    for column in range(1, 7):
        _condition(draft, column, draft.uniform() < 0.2, 0.6)
        draft.x[:, column] *= ~draft.watch(1) | (draft.uniform() < 0.2)


@registry("O3", "One center has yes and no the wrong way round")
def reversed_codes(draft: Draft) -> None:
    _condition(draft, 1, draft.uniform() < 0.2, 1)
    draft.x[:, 1] = np.abs(draft.watch(1) - draft.x[:, 1])


@registry("O4", "One center with sick patients leaves a default value for 70% of them")
def default_value(draft: Draft) -> None:
    _shift(draft, 1.5 * draft.watch(1))
    draft.x[draft.watch(1) & (draft.uniform() < 0.7), 0] = 0


@registry("O5", "One center hears of no death after the first three months")
def early_deaths_only(draft: Draft) -> None:
    failure = draft.draw_failures()
    draft.failure = np.where(draft.watch(1) & (failure > 3 * MONTH), np.inf, failure)


@registry("O6", "One center registers every death, but only half of its survivors")
def survivors_missing(draft: Draft) -> None:
    draft.failure = draft.draw_failures()
    draft.registered = ~draft.watch(1) | (draft.failure <= 1) | (draft.uniform() < 0.5)


def _at_the_thesis_size(hazard_ratio: float, draft: Draft) -> None:
    draft.score += np.log(hazard_ratio) * draft.watch(5)


for number, ratio in enumerate([1.5, 2.2, 3], 1):
    name = f"The thesis's size, and five centers with a true hazard ratio of {ratio}"
    listed = scenario(f"P{number}", name, ["smr"], sizes=[325] * 200, event_rate=0.05)
    listed(partial(_at_the_thesis_size, ratio))
