"""The liver, heart and lung presets, against the clean tables behind their deliveries."""

import re
from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from click import testing

import analysis_lib as al
from analysis_lib.app.cli import commands
from analysis_lib.app.report import run
from analysis_lib.app.resources import PRESETS
from analysis_lib.app.study.document import read_preset
from analysis_lib.app.study.layers import study_document
from tests import organ_deliveries as made

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")
SIX = [f"{registry}-{organ}" for registry in ("unos", "srtr") for organ in made.FIELDS]
each_preset = pytest.mark.parametrize("preset", SIX)
_clean = cache(made.clean_patients)
_delivery = cache(lambda preset: made.delivery(preset, clean_of(preset)))


def clean_of(preset):
    return _clean(preset.split("-")[1])


def table_of(preset):
    return _delivery(preset).copy()


def load(preset, data, more=""):
    (study := data.parent / "study.yml").write_text(f"preset: {preset}\ndata: {data.name}\n{more}")
    return al.load_study(study)


def as_csv(table, folder, name="extract.csv"):
    table.to_csv(folder / name, index=False, date_format="%m/%d/%Y")
    return folder / name


def covariates_of(preset):
    names = {"age", "year", *made.FIELDS[preset.split("-")[1]]}
    if "liver" in preset:
        return names - {"blood_type", "bilirubin", "creatinine", "inr"} | {"meld", "hcc"}
    return names - {"blood_type"}


def assert_as_made(study, preset):
    """Every patient has the center, outcome and risk factors that were made for them."""
    cohort, clean = study.cohort, clean_of(preset)
    assert cohort.centers[cohort.center].tolist() == clean["center"].tolist()
    assert cohort.full_time.tolist() == clean["days"].tolist()
    assert cohort.full_event.tolist() == clean["failed"].tolist()
    assert {variable.name for variable in cohort.covariates} == covariates_of(preset)
    patients = cohort.patients
    for name in covariates_of(preset):
        assert patients[name].tolist() == pytest.approx(clean[name].tolist()), name


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    return cache(lambda p: load(p, made.write(p, table_of(p), tmp_path_factory.mktemp(p))))


@each_preset
def test_a_delivery_gives_the_patients_it_was_made_of(preset, studies):
    assert_as_made(studies(preset), preset)
    assert studies(preset).cautions == ()


@pytest.mark.parametrize(
    ("preset", "kinds"),
    [
        ("unos-liver", [1, 2, 1, 1, 1, 1, 1]),
        ("unos-heart", [1, 2, 2, 1, 1, 1, 1, 1]),
        ("srtr-lung", [1, 2, 1, 1, 1, 1]),
    ],
)
def test_each_exclusion_is_counted(preset, kinds, studies):
    excluded = [step.excluded for step in studies(preset).cohort.exclusions.steps]
    assert list(filter(None, excluded)) == [made.OUTSIDERS * k for k in kinds]


@each_preset
def test_through_to_a_report(preset, studies, tmp_path, monkeypatch):
    """The chapters know nothing of presets, and a kernel is slow, so they are left out."""
    plan = run.plan_for
    monkeypatch.setattr(run, "plan_for", lambda *given: plan(*given)._replace(notebooks=[]))
    monkeypatch.setattr(run, "wait_for", lambda *given: None)
    report = run.run_study(studies(preset), tmp_path / "out", kernels=nullcontext())
    verdicts = pd.read_csv(report.parent / "tables/verdicts.csv", dtype={"center": str})
    verdicts, clean = verdicts.set_index("center"), clean_of(preset)
    by_center = (clean["failed"] & (clean["days"] <= 365)).groupby(clean["center"])
    assert verdicts["n"].to_dict() == by_center.size().to_dict()
    assert verdicts["observed"].to_dict() == by_center.sum().to_dict()
    logged = clean.assign(**np.log(clean[["creatinine", "bilirubin"]]))
    plain = al.Cohort.from_frame(
        logged, "center", "days", "failed", sorted(covariates_of(preset)), 365
    )
    assert verdicts["expected"].to_dict() == pytest.approx(
        al.smr(plain)["expected"].to_dict(), rel=1e-5
    )
    assert verdicts.loc[made.WORST, "flag"] == "worse"
    text = report.read_text(encoding="utf-8")
    assert made.WORST in text and f"{preset[5:].capitalize()} transplant centers" in text


@each_preset
def test_the_comment_chooses_death_alone(preset, studies):
    lines = re.findall(r"(?m)^#   (.*)", PRESETS[preset].read_text(encoding="utf-8"))
    study, clean = load(preset, studies(preset).files[0], "\n".join(lines)), clean_of(preset)
    assert study.cohort.full_event.tolist() == clean["died"].tolist()
    assert study.words.events == "deaths"


@each_preset
def test_a_printed_preset_is_a_whole_study_file(preset, cli, tmp_path):
    (copy := tmp_path / "copy.yml").write_bytes(text := cli("preset", preset).stdout_bytes)
    assert study_document(copy, None).content == read_preset(preset).content
    assert b"For death alone" in text and b"never on a real delivery" in text


@each_preset
def test_no_outcome_or_window_of_dates_has_crept_in(preset):
    content = read_preset(preset).content
    columns = " ".join(each.get("column", "") for each in content["variables"].values())
    assert not re.search(r"\b(PST_|REC_POSTX_|TFL_|PX_STAT|[GP]STATUS|[GP]TIME)|THROMB", columns)
    assert content["include"]["transplant_date"] == {"known": "true"}


@pytest.mark.parametrize("preset", ["srtr-liver", "srtr-lung"])
def test_an_export_with_labelled_values(preset, tmp_path):
    table = table_of(preset)
    coded = [field[1] for field in made.FIELDS[preset[5:]].values() if isinstance(field[2], dict)]
    for name in table.columns.intersection([*coded, "REC_TX_ORG_TY", "CAN_LAST_SRTR_LAB_MELD"]):
        table[name] = table[name].astype(str) + ": a label"
    assert_as_made(load(preset, as_csv(table, tmp_path)), preset)


def test_lower_case_names_and_either_coding_of_yes_and_no(tmp_path):
    table = table_of("unos-heart")
    for name in ("ECMO_TRR", "IABP_TRR", "VENTILATOR_TRR", "INOTROPES_TRR"):
        table[name] = table[name].map({0: "N", 1: "Y"})
    for name in ("MULTIORG", "PREV_TX", "DIAL_AFTER_LIST", "NON_HRT_DON"):
        table[name] = table[name].map({"N": 0, "Y": 1})
    pyreadstat.write_xport(table.rename(columns=str.lower), path := tmp_path / "thoracic.xpt")
    assert_as_made(load("unos-heart", path), "unos-heart")


def test_text_that_stata_has_numbered_is_read_by_its_labels(tmp_path):
    """Stata's `encode` numbers N as 1, which in a column without labels means yes."""
    table, labels = table_of("unos-liver"), {}
    for name in table.select_dtypes(object).columns.drop("CTR_CODE"):
        codes, values = pd.factorize(table[name].mask(table[name] == ""), sort=True)
        table[name] = np.where(codes < 0, np.nan, codes + 1)
        labels[name] = dict(enumerate(values, 1))
    pyreadstat.write_dta(table, path := tmp_path / "liver.dta", variable_value_labels=labels)
    assert_as_made(load("unos-liver", path), "unos-liver")


@pytest.mark.parametrize("preset", ["unos-heart", "srtr-liver"])
def test_a_gap_in_any_risk_factor_costs_no_patient(preset, tmp_path):
    table, which = table_of(preset), int(preset.startswith("srtr"))
    for k, field in enumerate(made.FIELDS[preset[5:]].values()):
        table[field[which]] = table[field[which]].mask(
            (table.index % 30 == k) & (table.index < 900)
        )
    cohort = load(preset, as_csv(table, tmp_path)).cohort
    assert len(cohort) == 900 and cohort.imputation.neutral
    assert {"diagnosis[Unknown]", "ventilator[Unknown]"} <= set(cohort.design.names)


@pytest.mark.parametrize("preset", ["unos-liver", "srtr-liver"])
def test_the_stored_meld_stands_in_for_missing_laboratory_values(preset, tmp_path):
    table, meld = table_of(preset), clean_of(preset)["meld"]
    inr = "INR_TX" if "INR_TX" in table else "CAN_LAST_INR"
    stored = (meld + 2).clip(upper=40)
    table.loc[:99, inr] = np.nan
    study = load(preset, as_csv(table, tmp_path))
    assert study.cohort.patients["meld"].tolist() == [*stored[:100], *meld[100:]]
    study = load(preset, as_csv(table.drop(columns=inr), tmp_path))
    assert study.cohort.patients["meld"].tolist() == stored.tolist()
    assert study.notices == (f"'meld' is derived without the column '{inr}', which the data lack.",)


@each_preset
def test_a_release_with_only_the_columns_that_select_and_follow(preset, tmp_path):
    table, which = table_of(preset), int(preset.startswith("srtr"))
    fields = [field[which] for field in made.FIELDS[preset[5:]].values()]
    more = table.filter(regex="HCC|DGN2|MELD|DIAL_TX|ISCH|GROUPING|PREV_HL").columns
    study = load(preset, as_csv(table.drop(columns=[*fields, *more], errors="ignore"), tmp_path))
    assert study.cohort.design.names == ["age", "year"]
    for name in covariates_of(preset) - {"age", "year"}:
        assert any(each.startswith(f"'{name}' is left out") for each in study.notices), name


def test_columns_that_are_empty_or_constant(tmp_path):
    table = table_of("srtr-lung").assign(REC_LU_LF_ISCH="", REC_LU_RT_ISCH="", REC_ECMO=0)
    assert load("srtr-lung", as_csv(table, tmp_path)).notices == (
        "'ischemia' is left out: no included row has a value for it.",
        "'ecmo' is left out: every included row has the same value.",
    )


def test_stars_lung_group_outranks_the_diagnosis(tmp_path):
    table = table_of("unos-lung")
    table.loc[:2, ["DIAG", "GROUPING"]] = [[1605, "A"], [1607, "D"], [1602, ""]]
    groups = load("unos-lung", as_csv(table, tmp_path)).cohort.patients["diagnosis_group"]
    assert groups.tolist()[:3] == ["Obstructive", "Restrictive", "Cystic fibrosis"]


def test_a_liver_file_without_organ_is_selected_by_its_dates(tmp_path, cli):
    data = as_csv(table_of("unos-liver").drop(columns="ORGAN"), tmp_path)
    assert "preset: unos-liver" in cli("init", data).stdout
    assert_as_made(study := load("unos-liver", data), "unos-liver")
    assert study.cohort.exclusions.steps[1][:2] == ("With transplant date missing", made.OUTSIDERS)


def test_a_rare_level_that_separates_is_merged_and_a_common_one_is_refused(tmp_path):
    table = table_of("unos-heart").replace({"VAD_DEVICE_TY_TRR": dict.fromkeys([3, 4, 5], 1)})
    table.loc[0, ["VAD_DEVICE_TY_TRR", "GTIME", "GSTATUS"]] = [4, 0, 1]
    study = load("unos-heart", as_csv(table, tmp_path))
    assert "artificial heart' of 'assist_device' cannot be fitted" in study.notices[0]
    assert al.smr(study.cohort)["n"].sum() == 900
    table.loc[:19, ["VAD_DEVICE_TY_TRR", "GTIME", "GSTATUS"]] = [4, 0, 1]
    with pytest.raises(al.InputError, match="runs to infinity"):
        al.smr(load("unos-heart", as_csv(table, tmp_path)).cohort)


@pytest.mark.parametrize("preset", ["unos-liver", *SIX[3:]])
def test_init_knows_a_file_by_its_content(preset, tmp_path, cli):
    table = table_of(preset).rename(columns=str.lower)
    assert f"\npreset: {preset} " in cli("init", as_csv(table, tmp_path, "tx_ki.csv")).stdout


def test_init_takes_no_other_organ_for_one_that_has_a_preset(tmp_path, cli):
    heart_lung = table_of("srtr-heart")[:60].assign(REC_TX_ORG_TY="HL")
    intestine = table_of("unos-liver")[:60].assign(ORGAN="IN")
    for table in (heart_lung, intestine, table_of("unos-heart")[:60].drop(columns="ORGAN")):
        assert "preset:" not in cli("init", as_csv(table, tmp_path)).stdout


def test_init_asks_which_thoracic_organ(studies, cli, tmp_path, monkeypatch):
    data, out = studies("unos-lung").files[0], tmp_path / "study.yml"
    result = cli("init", data, "--out", out)
    assert result.exit_code == 2 and not out.exists()
    assert "`--preset unos-heart` or `--preset unos-lung`" in result.stderr
    assert "\npreset: unos-heart " in cli("init", data, "--preset", "unos-heart").stdout
    assert "but for unos-heart or unos-lung" in cli("init", data, "--preset", "unos-liver").stderr

    monkeypatch.setattr(testing._NamedTextIOWrapper, "isatty", lambda self: True)
    answers = "lung\nunos-lung\n"
    testing.CliRunner().invoke(commands, ["init", str(data), "--out", str(out)], input=answers)
    assert_as_made(al.load_study(out), "unos-lung")


@pytest.mark.parametrize(
    ("preset", "other", "instead"),
    [
        ("srtr-kidney", "srtr-liver", "srtr-liver"),
        ("srtr-heart", "srtr-lung", "srtr-lung"),
        ("srtr-liver", "unos-liver", "unos-liver"),
        ("unos-lung", "unos-liver", "unos-liver"),
        ("unos-liver", "unos-heart", "unos-heart or unos-lung"),
    ],
)
def test_a_preset_refuses_another_organs_file(preset, other, instead, studies):
    with pytest.raises(al.InputError, match=f"preset {preset}, but for {instead}\\. [^\n]*$"):
        load(preset, studies(other).files[0])


def test_the_liver_preset_refuses_hearts_that_have_no_organ_column(tmp_path):
    with pytest.raises(al.InputError, match="not a file for the preset unos-liver"):
        load("unos-liver", as_csv(table_of("unos-heart").drop(columns="ORGAN"), tmp_path))


def test_an_impossible_laboratory_value_is_named_by_its_column_in_the_file(tmp_path):
    table = table_of("unos-liver")
    table.loc[5, "TBILI_TX"] = -2
    with pytest.raises(al.InputError, match=r"Column 'TBILI_TX' has .* '-2' in line 7"):
        load("unos-liver", as_csv(table, tmp_path))
