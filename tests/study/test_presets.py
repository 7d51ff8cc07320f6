import pandas as pd
import pyreadstat
import pytest

import analysis_lib as al
from analysis_lib.app.resources import KIDNEY_STUDY
from tests import deliveries

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")


@pytest.fixture(scope="module")
def clean():
    return deliveries.clean_patients()


@pytest.fixture(scope="module")
def expected(clean, tmp_path_factory):
    clean = clean.replace({"diabetes": {"": "Unknown"}})
    clean.to_csv(path := tmp_path_factory.mktemp("clean") / "clean.csv", index=False)
    return al.smr(al.load_study(KIDNEY_STUDY, path).cohort)


def load(preset, data, more=""):
    (study := data.parent / "study.yml").write_text(f"preset: {preset}\ndata: {data.name}\n{more}")
    return al.load_study(study)


def same(study, expected):
    pd.testing.assert_frame_equal(al.smr(study.cohort), expected, rtol=1e-5, atol=1e-6)


def test_star_text(clean, expected, tmp_path):
    study = load("unos-kidney", deliveries.write_star(deliveries.star(clean), tmp_path))
    same(study, expected)
    assert study.cohort.exclusions.table()["excluded"].tolist()[:7] == [0, 40, 40, 40, 40, 40, 40]
    assert [file.suffix for file in study.files] == [".DAT", ".htm"]


def test_star_in_stata_with_lower_case_names(clean, expected, tmp_path):
    deliveries.star(clean).rename(columns=str.lower).to_stata(
        tmp_path / "kidpan.DTA", write_index=False
    )
    same(load("unos-kidney", tmp_path / "kidpan.DTA"), expected)


def test_star_with_the_centers_in_a_second_file(clean, expected, tmp_path):
    table = deliveries.star(clean).assign(TRR_ID_CODE=lambda t: [f"A{k}" for k in t.index])
    table[["CTR_CODE", "TRR_ID_CODE"]].sort_index().to_csv(tmp_path / "centers.csv", index=False)
    data = deliveries.write_star(table.drop(columns="CTR_CODE"), tmp_path)
    same(load("unos-kidney", data, "join: {data: centers.csv, key: TRR_ID_CODE}"), expected)


def test_tx_ki_in_sas_transport(clean, expected, tmp_path):
    pyreadstat.write_xport(deliveries.tx_ki(clean), tmp_path / "tx_ki.xpt")
    same(load("srtr-kidney", tmp_path / "tx_ki.xpt"), expected)


def test_tx_ki_exported_with_labelled_values(clean, expected, tmp_path):
    table = deliveries.tx_ki(clean)
    for name in ("CAN_RACE", "DON_RACE", "CAN_DIAB_TY", "REC_DGN", "DON_TY", "REC_TX_ORG_TY"):
        table[name] = table[name].astype(str) + ": a label"
    table.to_csv(tmp_path / "tx_ki.csv", index=False, date_format="%d%b%Y")
    same(load("srtr-kidney", tmp_path / "tx_ki.csv"), expected)


def test_a_covariate_that_the_release_lacks_is_left_out_with_a_notice(clean, tmp_path):
    table = deliveries.star(clean).drop(columns="DRUGTRT_HYP").assign(DRUGTRT_COPD="")
    study = load("unos-kidney", deliveries.write_star(table, tmp_path))
    assert "'hypertension' is left out: the data have no column 'DRUGTRT_HYP'." in study.notices
    assert "'copd' is left out: no included row has a value for it." in study.notices
    assert len(study.cohort.covariates) == 14


def test_one_year_of_transplants_needs_no_other_change(clean, tmp_path):
    data = deliveries.write_star(deliveries.star(clean), tmp_path)
    study = load("unos-kidney", data, "include: {transplant_date: {min: 2020-01-01}}")
    assert "'year' is left out: every included row has the same value." in study.notices
    assert al.smr(study.cohort)["estimate"].notna().all()


def test_any_setting_can_be_overridden(clean, tmp_path):
    more = "horizon: 90\ninclude: {age: {min: 50}, transplant_date: }\nvariables: {age: {per: 10}}"
    cohort = load(
        "unos-kidney", deliveries.write_star(deliveries.star(clean), tmp_path), more
    ).cohort
    assert (cohort.horizon, cohort.patients["age"].min(), cohort.patients["year"].max()) == (
        90,
        50,
        2021,
    )
    assert cohort.covariates[0].model_title == "Age, per 10 years"


def test_a_printed_preset_is_a_study_file_and_init_suggests_it(clean, expected, tmp_path, cli):
    data = deliveries.write_star(deliveries.star(clean), tmp_path)
    (tmp_path / "copy.yml").write_bytes(cli("preset", "unos-kidney").stdout_bytes)
    same(al.load_study(tmp_path / "copy.yml"), expected)
    assert "preset: unos-kidney" in cli("init", data).stdout


def test_a_dat_file_without_its_layout(clean, tmp_path):
    data = deliveries.write_star(deliveries.star(clean), tmp_path)
    data.with_suffix(".htm").unlink()
    with pytest.raises(al.InputError, match=r"no \.htm layout"):
        load("unos-kidney", data)


def test_unknown_answers_cost_no_patient_and_raise_no_caution(clean, tmp_path):
    table = deliveries.star(clean)
    whole = load("unos-kidney", deliveries.write_star(table, tmp_path))
    table.loc[table.index % 3 > 0, "DRUGTRT_COPD"] = ""
    changes = {"HCV_SEROSTATUS": "C", "COD_CAD_DON": 998, "ETHCAT_DON": 998, "NON_HRT_DON": "U"}
    for k, (name, code) in enumerate(changes.items()):
        table.loc[table.index % 11 == k, name] = code
    study = load("unos-kidney", deliveries.write_star(table, tmp_path))
    assert len(study.cohort) == len(whole.cohort)
    assert {"copd[Unknown]", "hcv[Unknown]"} <= set(study.cohort.design.names)
    assert study.cautions == whole.cautions == ()


def test_an_unknown_level_that_cannot_be_fitted_is_merged_or_left_out(clean, tmp_path):
    table = deliveries.star(clean)
    table.loc[table.index % 4 == 0, ["DRUGTRT_COPD", "DRUGTRT_HYP"]] = "U"
    table.loc[(table["GSTATUS_KI"] == 0) & (table.index % 5 == 0), "MALIG"] = "U"
    table["HCV_SEROSTATUS"] = "N"
    table.loc[table["CTR_CODE"] == table["CTR_CODE"].mode()[0], "HCV_SEROSTATUS"] = "ND"
    study = load("unos-kidney", deliveries.write_star(table, tmp_path))
    unknown = [name for name in study.cohort.design.names if name.endswith("[Unknown]")]
    assert unknown == ["diabetes[Unknown]", "copd[Unknown]"]
    assert "hcv" not in study.cohort.patients
    assert sum("cannot be fitted" in notice for notice in study.notices) == 3
    assert al.smr(study.cohort)["n"].sum() == 3000


def test_a_studys_own_meaning_for_a_code_outranks_the_presets(clean, tmp_path):
    table = deliveries.star(clean)
    table.loc[table.index % 9 == 0, "HCV_SEROSTATUS"] = "C"
    more = "variables: {hcv: {recode: {No: [N, C], Yes: P}}, diagnosis: {missing: 3000}}"
    study = load("unos-kidney", deliveries.write_star(table, tmp_path), more)
    assert list(study.cohort.patients["hcv"].cat.categories) == ["No", "Yes"]


def test_a_study_may_still_do_without_the_organs_column(clean, tmp_path):
    table = deliveries.tx_ki(clean).query("REC_TX_ORG_TY == 'KI'").drop(columns="REC_TX_ORG_TY")
    table.to_csv(path := tmp_path / "extract.csv", index=False)
    assert (
        len(load("srtr-kidney", path, "include: {REC_TX_ORG_TY: {optional: true}}").cohort) == 3000
    )
