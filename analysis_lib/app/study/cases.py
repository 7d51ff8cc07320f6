"""One center's patients, for the review of cases that follows a flag. No run calls this."""

import numpy as np
import pandas as pd

from analysis_lib.app.study.source import Source
from analysis_lib.app.study.study import Study
from analysis_lib.errors import InputError, suggestion
from analysis_lib.metrics.smr import expected_events
from analysis_lib.patients import coding


def case_list(study: Study, center: str, benchmark: str = "stratified") -> pd.DataFrame:
    """A row per patient with the follow-up, the event and the expected events.

    The index has the study's ids, or else the lines of the file. Patients with the event come
    first, the least expected at the top, and then the others in the same order.
    """
    if study.spec.min_count:
        raise InputError(
            "A list of patients would undo `min_count`, which keeps small counts hidden. Make it "
            "from a copy of the study without that key, and give it to the center's own staff only."
        )
    cohort = study.cohort
    own = np.flatnonzero(cohort.center == _position(study, center))
    columns = cohort.outcome.columns() | {"expected": expected_events(cohort, benchmark)}
    table = pd.DataFrame(columns).iloc[own]
    places = cohort.row_labels[own]
    table.index = places.rename(places.name or "row")
    name = study.spec.id
    if name:
        source = Source(study.spec, study.path.parent, {name: None})
        source.rows = source.main.index.get_indexer(places)
        table = table.reset_index().set_axis(pd.Index(source.identifiers(name), name="id"))
    return table.sort_values(["event", "expected"], ascending=[False, True], kind="stable")


def _position(study: Study, center: str) -> int:
    """The center with this name or, if only one fits, with it in another letter case."""
    cohort = study.cohort
    for key in (coding.as_text, coding.folded):
        found = np.flatnonzero(cohort.centers.map(key) == key(center))
        if len(found) == 1:
            return int(found[0])
    if coding.as_text(center) in cohort.exclusions.missing_by_center.index:
        raise InputError(f"{center!r} is not judged: it has too few patients with complete data.")
    raise InputError(f"There is no center {center!r}. {suggestion(center, cohort.centers)}")
