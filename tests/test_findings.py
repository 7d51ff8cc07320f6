"""Cautions and notes are records, and strings too."""

import ast
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import analysis_lib as al
from tests.cohorts import cohort_of, random_frame
from tests.studies import DATES, registry, study_of, write

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")


def test_all_that_a_study_finds_is_a_record(tmp_path):
    frame = registry().assign(urea=lambda f: f["urea"].astype(str) + " mg", site="a")
    frame.loc[0, "age"], frame.loc[1:9, "age"] = 999, np.nan
    frame.loc[frame["status"] == 0, "site"] = np.resize(
        ["a"] * 20 + ["b"], (frame["status"] == 0).sum()
    )
    frame["seen"] = frame["seen"].mask(frame["status"] == 1, frame["start"])
    outcome = DATES.replace("}", ", late_events: count}")
    more = "missing_covariates: impute-neutral\nvariables: {gone: {optional: true}}"
    study = study_of(write(frame, tmp_path / "d.csv"), more, outcome, "age, urea, site, gone")
    assert len(study.cautions) >= 6
    assert all(isinstance(each, al.Finding) and each.cause in each for each in study.cautions)
    assert all(each.remedy in each for each in study.cautions)
    unit, code = (next(c for c in study.cautions if word in c) for word in ("'mg'", "999"))
    assert (unit.audience, unit.centers) == ("analyst", ())
    assert (code.audience, code.centers) == ("reader", ("Nord",))
    assert "missing: [999]" in code.remedy
    assert json.loads(json.dumps(code)) == code == "".join(code)
    assert pickle.loads(pickle.dumps(code)).centers == code.centers


@pytest.mark.parametrize("metric", [al.smr, al.excess_survival, al.follow_up_funnel])
def test_a_tables_notes_are_its_records(metric):
    frame = random_frame(0)
    frame.loc[frame.index[frame["center"] == 2][:30], "x"] = np.nan
    table = metric(cohort_of(frame))
    findings = table.attrs["findings"]
    for center, note in table["note"].items():
        assert note == "; ".join(each for each in findings if center in each.centers)
    gaps = next(each for each in findings if each.cause.startswith("missing values cost it"))
    assert gaps.centers == ("2",)
    assert gaps == f"{gaps.cause}: {gaps.remedy}"


def test_no_cause_that_a_reader_gets_names_a_setting():
    """Pages for committees show a finding's cause and drop its remedy, where settings belong."""
    causes = []
    for path in Path(al.__file__).parent.rglob("*.py"):
        cause = ""  # the text that was last put in a variable of this name
        for node in sorted(ast.walk(ast.parse(path.read_bytes())), key=line_of):
            if isinstance(node, ast.Assign) and "cause" in ast.unparse(node.targets[0]):
                cause = ast.unparse(node.value)
            elif isinstance(node, ast.AugAssign) and ast.unparse(node.target) == "cause":
                cause += ast.unparse(node.value)
            elif getattr(getattr(node, "func", None), "id", "") in ("Finding", "doubt"):
                text = re.sub(r"^cause$", lambda _, known=cause: known, ast.unparse(node.args[0]))
                causes += [] if any(word.arg == "audience" for word in node.keywords) else [text]
    assert len(causes) > 50
    assert [cause for cause in causes if "`" in cause] == []


def line_of(node):
    return getattr(node, "lineno", 0)
