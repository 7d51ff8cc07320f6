"""The study that a notebook opens."""

from typing import Any

from analysis_lib.app.resources import EXAMPLE_WITH
from analysis_lib.app.study import choice
from analysis_lib.app.study.rates import is_rates_study, load_rates_study
from analysis_lib.app.study.study import FilePath, load_study
from analysis_lib.errors import InputError, quietly
from analysis_lib.metrics.scope import features


def opened(
    rates: bool, study_file: FilePath | None, data_file: FilePath | None, needs: str = ""
) -> Any:
    """The study named, or else that of the current run, that of the folder, or a synthetic one.

    If the folder's study lacks the feature that a notebook `needs`, an example stands in.
    """
    named = study_file or data_file
    if study_file is None and not choice.in_a_run():
        chosen = choice.chosen_study()
        if chosen and is_rates_study(chosen) == rates:
            study_file = chosen
    with quietly():
        study: Any = (load_rates_study if rates else load_study)(study_file, data_file)
        if not needs or needs in features(study.cohort):
            return study
        if named:
            raise InputError(f"This notebook is for a study with {needs}, and this has none.")
        return load_study(EXAMPLE_WITH[needs])
