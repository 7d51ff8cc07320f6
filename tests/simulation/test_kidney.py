"""The synthetic cohort against the values printed in the thesis's Tables 2.1-2.4."""

import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app.resources import SYNTHETIC
from analysis_lib.app.validation.files import write_kidney
from analysis_lib.metrics.comparison import disagrees
from analysis_lib.patients.kdri import kdri
from analysis_lib.synthetic.kidney import kidney_cohort

# (column, level): patients, patients with a graft failure
COUNTS = {
    ("a_mismatch", 1): (25381, 2704), ("a_mismatch", 2): (33279, 3587),
    ("b_mismatch", 1): (15940, 1668), ("b_mismatch", 2): (45359, 4899),
    ("dr_mismatch", 1): (31566, 3287), ("dr_mismatch", 2): (24186, 2790),
    ("donor_sex", "Female"): (25066, 2839), ("donor_race", "Black"): (8823, 1082),
    ("donor_hcv", "Yes"): (3397, 281), ("donor_diabetes", "Yes"): (5007, 765),
    ("sex", "Female"): (25806, 2497), ("race", "Asian"): (4980, 390),
    ("race", "Hispanic"): (12706, 1158), ("race", "Black"): (21704, 2567),
    ("hcv", "Yes"): (525, 49), ("diabetes", "Yes"): (25423, 3363),
    ("blood_type", "A"): (22854, 2418), ("blood_type", "AB"): (3395, 320),
    ("blood_type", "B"): (9394, 998), ("malignancy", "Yes"): (5993, 746),
}  # fmt: skip
QUARTILES = {
    "donor_creatinine": (0.7, 0.94, 1.4), "donor_age": (28, 39, 51),
    "donor_height": (163, 172, 178), "donor_weight": (68, 81, 96), "cold_ischemia": (11, 17, 22),
    "kdri": (0.98, 1.2, 1.49), "age": (45, 56, 64), "height": (163, 170, 178),
    "weight": (69, 81, 95), "waitlist_years": (0.33, 1.51, 3.74), "dialysis_years": (0, 1.11, 3.2),
}  # fmt: skip
QUARTILES_WITH_FAILURE = {
    "donor_creatinine": (0.7, 0.98, 1.42), "donor_age": (31, 44, 54),
    "donor_height": (163, 170, 178), "donor_weight": (68, 80, 96), "cold_ischemia": (12, 18, 24),
    "kdri": (1.06, 1.3, 1.61), "age": (50, 60, 67), "height": (163, 170, 178),
    "weight": (70, 83, 97), "waitlist_years": (0.28, 1.46, 3.78),
    "dialysis_years": (0.28, 1.4, 3.64),
}  # fmt: skip
HAZARD_RATIOS = {
    "dr_mismatch[2]": 1.36, "donor_sex[Female]": 1.11, "donor_race[Black]": 1.2,
    "donor_diabetes[Yes]": 1.64, "kdri": 2.92, "donor_age": 1.02**5, "age": 1.02**5,
    "sex[Female]": 0.85, "race[Black]": 1.51, "diabetes[Yes]": 1.56, "malignancy[Yes]": 1.23,
}  # fmt: skip


@pytest.fixture(scope="module", params=[2023, 1, 2])
def generated(request):
    patients = kidney_cohort(seed=request.param).patients
    sizes = patients.groupby("center")["center"].transform("size")
    assert patients["center"].nunique() == 242
    return patients[sizes >= 25]


def test_sizes_and_events(generated):
    sizes = generated["center"].value_counts()
    assert (len(sizes), sizes.sum()) == (201, 65_266)
    assert 270 <= sizes.median() <= 290
    assert generated["graft_failed"].mean() == pytest.approx(0.106, abs=0.001)
    days = generated.loc[generated["graft_failed"] == 1, "graft_days"]
    assert 0.05 <= (days <= 365).sum() / len(generated) <= 0.06
    assert (days <= 30).sum() > 3 * days.between(336, 365).sum()
    assert set(generated["year"]) == set(range(2016, 2021))


def test_margins(generated):
    failed = generated[generated["graft_failed"] == 1]
    for (name, level), (everyone, with_failure) in COUNTS.items():
        assert (generated[name] == level).mean() == pytest.approx(everyone / 65_266, abs=0.01)
        assert (failed[name] == level).mean() == pytest.approx(with_failure / 6_913, abs=0.01)
    for name, printed in QUARTILES.items():
        assert generated[name].quantile([0.25, 0.5, 0.75]).tolist() == pytest.approx(
            printed, rel=0.05
        )


def test_hazard_ratios_and_the_lopsided_flags_hold_for_any_seed(generated, kidney):
    def cohort(variables, horizon):
        return al.Cohort.from_frame(
            generated, "center", "graft_days", "graft_failed", variables, horizon
        )

    variables = {variable.name: variable for variable in kidney.variables}
    variables["dr_mismatch"] = al.Variable("dr_mismatch", reference="0")
    for term, printed in HAZARD_RATIOS.items():
        fit = cohort([variables[term.split("[")[0]]], generated["graft_days"].max()).pooled_fit
        assert fit.summary().loc[term, "hazard_ratio"] == pytest.approx(printed, rel=0.08)
    year = cohort(kidney.cohort.covariates, 365)
    smr, tau = al.smr(year, "pooled", rule="published"), al.excess_survival(year, rule="published")
    assert (smr["flag"] == "worse").sum() > 4 * (smr["flag"] == "better").sum()
    assert (tau["flag"] == "better").sum() > (tau["flag"] == "worse").sum()
    assert disagrees(smr, tau).sum() > 2 * disagrees(al.smr(year), al.excess_survival(year)).sum()


def test_the_variables_agree_with_each_other(generated):
    assert np.allclose(generated.eval("weight / (height / 100) ** 2"), generated["bmi"], atol=0.051)
    donor = generated.filter(like="donor_").rename(columns=lambda name: name.removeprefix("donor_"))
    factors = {
        n: (c == "Yes" if c.dtype == object else c).to_numpy(float) for n, c in donor.items()
    }
    factors["black"] = (donor["race"] == "Black").to_numpy(float)
    assert np.allclose(kdri(factors), generated["kdri"], atol=1e-6)


def test_the_shipped_files_are_the_generators_output(tmp_path):
    write_kidney(kidney_cohort(), tmp_path)
    assert (SYNTHETIC / "kidney.csv.gz").stat().st_size < 4_000_000
    for name in ("kidney.csv.gz", "kidney_effects.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name), pd.read_csv(SYNTHETIC / name))
    dictionary = (SYNTHETIC / "README.md").read_text(encoding="utf-8")
    assert all(
        f"`{name}`" in dictionary for name in pd.read_csv(SYNTHETIC / "kidney.csv.gz", nrows=1)
    )


def test_quartiles_of_the_shipped_cohorts_failures(kidney):
    failed = kidney.cohort.patients[kidney.cohort.full_event]
    for name, printed in QUARTILES_WITH_FAILURE.items():
        assert failed[name].quantile([0.25, 0.5, 0.75]).tolist() == pytest.approx(printed, rel=0.05)


def test_arguments():
    patients, effects = kidney_cohort(
        3000, 10, small_centers=0, center_sd=0, event_rate=0.3, seed=5
    )
    assert (len(patients), len(effects), effects["log_hazard_ratio"].std()) == (3000, 10, 0)
    assert patients["graft_failed"].mean() == pytest.approx(0.3, abs=0.001)
    with pytest.raises(al.InputError, match="patients must be a whole number of at least 250"):
        kidney_cohort(100, 10)
