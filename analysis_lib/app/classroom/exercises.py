"""Marking the lesson's exercises. A wrong answer gets a hint, and never stops the notebook."""

from collections.abc import Callable
from numbers import Real

import numpy as np

from analysis_lib.app.classroom.hospitals import as_cohort, patients
from analysis_lib.metrics.smr import smr

_TOLERANCE = 0.01  # relative; it accepts any answer that is rounded to three significant digits


def _expected_at_b() -> float:
    table = patients()
    return (
        table.groupby("severity", observed=True)["died"]
        .transform("mean")[table["hospital"] == "B"]
        .sum()
    )


def _weight_of_severe_at_a() -> float:
    table = patients()
    severe = table["severity"] == "severe"
    return severe.mean() / severe[table["hospital"] == "A"].mean()


ANSWERS: dict[str, tuple[Callable[[], float], str]] = {
    "crude rate": (
        lambda: patients().query("hospital == 'L' and severity == 'severe'")["died"].mean(),
        "Keep hospital L's severe rows, and take the mean of the column died, from 0 to 1.",
    ),
    "expected deaths": (
        _expected_at_b,
        "Multiply B's number of patients in each severity by that severity's risk, and add up.",
    ),
    "SMR": (
        lambda: smr(as_cohort(patients())).loc["B", "estimate"],
        "Divide B's observed by its expected deaths, both from the table smr.",
    ),
    "weight": (
        _weight_of_severe_at_a,
        "Divide the severe share of all patients by the severe share of A's.",
    ),
    "false flags": (
        lambda: 1 - 0.95**12,
        "First find the chance that all twelve escape a flag. Give the answer from 0 to 1.",
    ),
}


def check(exercise: str, answer: object) -> None:
    """Say whether `answer` is within 1% of the right one."""
    right, hint = ANSWERS[exercise]
    if answer is ... or answer is None:
        print("Not answered yet: put your answer in place of the dots.")
    elif not isinstance(answer, Real):
        print(f"The answer should be a single number. {hint}")
    elif np.isclose(float(answer), right(), rtol=_TOLERANCE):
        print(f"Correct: {float(answer):.3g}.")
    else:
        print(f"Not quite. {hint}")
