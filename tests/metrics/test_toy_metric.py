"""A metric that is defined in one place gets all that the built-in ones have."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import analysis_lib as al
from analysis_lib.app.resources import SYNTHETIC
from analysis_lib.metrics import metric as records
from analysis_lib.metrics.flags import ratio_test
from analysis_lib.metrics.result import Result, cohort_result

STUDY = SYNTHETIC / "liver.yml"
pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")


@pytest.fixture
def crude_ratio(monkeypatch):
    monkeypatch.setattr(records, "RECORDS", records.all_metrics())  # a copy, for this test only

    @records.metric(
        label="Crude ratio",
        question="Did it have more events than its share of the patients?",
        known_by=("share",),
        holds={"total": "count"},
    )
    def crude_ratio(cohort: al.Cohort, *, alpha: float = 0.05) -> Result:
        observed = cohort.per_center(cohort.event)
        share = cohort.per_center() / len(cohort)
        expected = share * observed.sum()
        return cohort_result(
            cohort,
            estimate=observed / expected,
            se=expected**-0.5,
            test=ratio_test(observed, expected),
            alpha=alpha,
            # Undeclared, a column of this name would be taken to count centers.
            columns={"share": share, "total": cohort.per_center(cohort.full_event)},
        )

    return crude_ratio


@pytest.fixture(scope="module")
def study():
    return al.load_study(STUDY)


def test_it_has_a_table_with_flags_and_refuses_what_it_does_not_support(crude_ratio, study):
    table = crude_ratio(study.cohort)
    assert list(table) == [*list(al.srr(study.cohort)), "share", "total"]
    assert table["flag"]["Westmoor"] == "worse"
    assert al.metric_tables(study, ("crude_ratio",), by_label=True)["Crude ratio"].equals(table)
    with pytest.raises(al.InputError, match="`crude_ratio` needs follow-up times"):
        crude_ratio(al.Cohort.from_frame(study.cohort.frame(), "center", None, "event"))


def test_it_has_a_command(crude_ratio, study, cli):
    assert "crude_ratio" in cli("table", "--help").stdout
    printed = cli("table", STUDY, "--metric", "crude-ratio", "--alpha", 0.01).stdout
    table = pd.read_csv(io.StringIO(printed))
    assert np.allclose(table["lower"], crude_ratio(study.cohort, alpha=0.01)["lower"])
    assert "does not apply" in cli("table", STUDY, "--metric", "crude_ratio", "--seed", 1).stderr


def test_it_has_figures_also_after_a_csv(crude_ratio, study):
    table = crude_ratio(study.cohort)
    read_back = pd.read_csv(io.StringIO(table.to_csv()), keep_default_na=False)
    assert {al.plot.funnel(each).get_ylabel() for each in (table, read_back)} == {"Crude ratio"}
    pyplot.close("all")


def test_it_has_a_stress_test(crude_ratio, study):
    row = al.stress_test(study.cohort, "crude_ratio").loc["Westmoor"]
    assert (row["verdict"], row["peers"]) == ("firm", "worse")
    assert row["e_value"] > 1


def test_its_declared_counts_are_suppressed(crude_ratio, study):
    table = crude_ratio(study.cohort)
    small = table["total"].between(1, 19)
    shown = al.Page(min_count=20).hide.table(table)
    assert small.any()
    assert (shown["total"][small] == "<20").all()
    assert shown["estimate"][small].isna().all()
