import numpy as np
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app.resources import EXAMPLES, SYNTHETIC
from analysis_lib.synthetic.liver import liver_export, liver_registry
from tests.cohorts import LUNG_STUDY, lung_frame, write_study

pytestmark = pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")
BOMB = "a0: &a0 [x, x, x, x]\n" + "".join(
    f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n" for k in range(1, 12)
)


def test_the_lung_example_is_the_reference_cohort(lung):
    pd.testing.assert_frame_equal(al.smr(al.load_study(EXAMPLES / "lung.yml").cohort), al.smr(lung))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("horizn: 3", r"study.yml, line 8, key `horizn`: unknown key. Did you mean 'horizon'\?"),
        ("variables:\n  age: {lable: Age}", r"line 9, key `variables.age.lable`.*'label'"),
        ("variables: {age: {per: many}}", r"key `variables.age.per`.*'many'"),
        ("variables: {agee: {missing: 99}}", r"`variables.agee`.*Did you mean 'age'"),
        ("variables: {sex: {recode: {A: 1, B: [1, 2]}}}", "the code '1' has two meanings"),
        (
            "variables: {sex: {recode: {Male: 1}}}",
            r"'sex' has a code .* not declare: '2' in lines 8, 9",
        ),
        ("variables: {sex: {reference: 3}}", "reference level '3' does not occur"),
        ("variables: {ph_ecog: {transform: log}}", "'ph_ecog' has values that have no log"),
        ("variables: {age: {derive: {year_of: age}}}", "derived from itself"),
        ("include: {age: {min: old}}", "`include.age` must be a number"),
        ("include: {sex: {is: F}}", "`include.sex`: no row passes. The column holds '1', '2'"),
        ("id: age", r"'age' has duplicate patient ids: .* in lines 2, 3"),
        ("horizon: 1", "line 8: the key `horizon` is given twice"),
        ("version: 2", "reads format version 1, not 2"),
        ("preset: unos", "no preset 'unos'"),
        ("title: !!python/object/apply:print [hello]", "tags are not allowed"),
        ("title: [unclosed", r"line 8: not valid YAML: a `\[` is not closed"),
        ("ties: exact", "`ties`: this should be one of 'efron' or 'breslow', not 'exact'"),
        ("describe: [{a: b}]", "should be one name or one piece of text, not a block"),
        ("imputations: 1", "should be at least 2, not '1'"),
        ("synthetic: maybe", "should be true or false, not 'maybe'"),
        pytest.param(BOMB, "aliases expand past the limit", id="aliases"),
        pytest.param("title: &a [*a]", "aliases expand past the limit", id="cycle"),
        pytest.param("title: " + "[" * 500, "nested deeper", id="depth"),
        pytest.param("#" * 300_000, "too large", id="size"),
    ],
)
def test_errors_point_to_the_key(tmp_path, more, message):
    with pytest.raises(al.InputError, match=message):
        al.load_study(write_study(tmp_path, LUNG_STUDY + more))


def test_all_problems_come_at_once(tmp_path, cli):
    frame = lung_frame().astype(object)
    frame.loc[0, "time"], frame.loc[1, "age"], frame.loc[2, "sex"], frame.loc[3, "status"] = (
        -5,
        "old",
        np.inf,
        7,
    )
    result = cli("check", write_study(tmp_path, LUNG_STUDY.replace("ph_ecog", "ecog"), frame))
    assert result.exit_code == 2
    causes = [
        "negative times: '-5' in line 2",
        "'old' in line 3",
        "infinite values: 'inf' in line 4",
        "'7' in line 5",
        "no column 'ecog'",
    ]
    assert [cause for cause in causes if cause not in result.stderr] == []


def test_check_explains_the_cohort(tmp_path, cli):
    result = cli("check", write_study(tmp_path))
    lines = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert result.exit_code == 0
    assert {
        "With a missing value 2 226",
        "ph_ecog 1",
        "21 13 1",
        "33 2",
        "Events per coefficient: 37.7.",
    } <= set(lines)


def test_missing_codes_belong_to_their_field(tmp_path):
    frame = lung_frame()
    frame.loc[0, ["time", "wt.loss"]], frame.loc[1, "age"] = 998, 998
    cohort = al.load_study(
        write_study(tmp_path, LUNG_STUDY + "variables: {age: {missing: 998}}", frame)
    ).cohort
    assert cohort.exclusions.missing_by_variable[["time", "age"]].tolist() == [0, 1]


def test_yaml_words_stay_text(tmp_path):
    frame = lung_frame().assign(sex=lambda f: f["sex"].map({1: "NA", 2: "no"}))
    more = "variables: {sex: {recode: {yes: NA, 010: no}}}"
    cohort = al.load_study(write_study(tmp_path, LUNG_STUDY + more, frame)).cohort
    assert list(cohort.patients["sex"].cat.categories) == ["yes", "010"]
    assert len(cohort) == 216


def test_a_copy_of_the_follow_up_time_is_a_caution(tmp_path):
    study = write_study(
        tmp_path, LUNG_STUDY.replace("age", "stay"), lung_frame().eval("stay = time / 30 + sex")
    )
    with pytest.warns(al.DataWarning, match="'stay' is nearly a copy of the follow-up time"):
        al.load_study(study)


def test_duplicate_keys_in_a_joined_file(tmp_path):
    frame = lung_frame().assign(key=range(228))
    frame.loc[[*frame.index, 3], ["key", "age"]].to_csv(tmp_path / "ages.csv", index=False)
    study = write_study(
        tmp_path, LUNG_STUDY + "join: {data: ages.csv, key: key}", frame.drop(columns="age")
    )
    with pytest.raises(al.InputError, match=r"duplicate keys .*'3' in lines 5, 230"):
        al.load_study(study)


class TestDates:
    STUDY = (
        "{data: lung.csv, center: c, horizon: 20, min_center_size: 1, covariates: [], "
        "dates: {start: s, events: [a, b], last_follow_up: z%s}}"
    )

    def load(self, folder, last_event, setting=""):
        rows = [
            (1, "2020-01-11", "2020-01-06", "2020-01-31"),
            (1, "", "", "2020-01-31"),
            (2, "2020-01-03", "", ""),
            (2, "", last_event, "2020-01-09"),
        ]
        frame = pd.DataFrame(rows, columns=list("cabz")).assign(s="2020-01-01")
        cohort = al.load_study(write_study(folder, self.STUDY % setting, frame)).cohort
        return cohort.full_time.tolist(), cohort.full_event.tolist()

    def test_the_earliest_event_or_else_the_last_follow_up(self, tmp_path):
        assert self.load(tmp_path, "") == ([5, 30, 2, 8], [True, False, True, False])

    def test_an_event_after_the_last_follow_up_needs_a_decision(self, tmp_path):
        with pytest.raises(al.InputError, match=r"in line 5.*late_events"):
            self.load(tmp_path, "2020-01-15")
        assert self.load(tmp_path, "2020-01-15", ", late_events: count")[0][3] == 14
        assert self.load(tmp_path, "2020-01-15", ", late_events: ignore") == self.load(tmp_path, "")

    @pytest.mark.parametrize(
        ("date", "cause"),
        [("2019-12-31", "an event before the start date"), ("2020-02-30", "not dates")],
    )
    def test_impossible_dates(self, tmp_path, date, cause):
        with pytest.raises(al.InputError, match=f"'b' has .*{cause}.*{date}.* line 5"):
            self.load(tmp_path, date)


def test_the_messy_liver_export_gives_the_clean_cohort():
    assert (SYNTHETIC / "liver.csv").read_bytes() == liver_export()
    study = al.load_study(SYNTHETIC / "liver.yml")
    patients = study.cohort.patients
    clean = liver_registry().iloc[patients.index - 4 - (patients.index > 1203)]
    assert (study.cohort.centers[study.cohort.center] == clean["Hospital"]).all()
    assert np.allclose(
        study.cohort.full_time * 365.25, (clean["Last seen"] - clean["Transplanted"]).dt.days
    )
    assert (patients["Indication"].to_numpy() == clean["Indication"]).all()
    assert np.allclose(patients["BMI"], clean.eval("Weight / (Height / 100) ** 2"))
    assert "Sør" in study.cautions[0]


def test_init_drafts_a_study_that_runs(tmp_path, cli):
    write_study(tmp_path)
    assert cli("init", tmp_path / "lung.csv", "--out", tmp_path / "draft.yml").exit_code == 0
    spec = al.load_study(tmp_path / "draft.yml").spec
    assert (spec.center, spec.time, spec.event, spec.describe) == (
        "inst",
        "time",
        "status",
        ["meal.cal"],
    )
    assert "center: inst  # GUESS" in (tmp_path / "draft.yml").read_text()
    assert cli("init", tmp_path / "lung.csv", "--out", tmp_path / "draft.yml").exit_code == 2


def test_init_finds_dates_and_missing_codes(tmp_path, cli):
    cli("init", SYNTHETIC / "liver.csv", "--out", tmp_path / "draft.yml")
    spec = al.load_study(tmp_path / "draft.yml").spec
    assert (spec.center, spec.id, spec.dates.start) == ("Hospital", "Patient ID", "Transplanted")
    assert spec.dates.events == ["Retransplanted", "Died"]
    assert spec.variables["MELD"].missing == ["999"]


def test_init_does_not_guess_which_code_is_the_event(tmp_path, cli):
    write_study(
        tmp_path,
        frame=lung_frame().eval("status = status + 1").rename(columns={"age": "age: #1\n"}),
    )
    cli("init", tmp_path / "lung.csv", "--out", tmp_path / "draft.yml")
    with pytest.raises(al.InputError, match=r"^Column 'status' has ambiguous event codes[^\n]*$"):
        al.load_study(tmp_path / "draft.yml")


def test_a_missing_code_matches_however_the_file_spells_it(tmp_path):
    frame = lung_frame().assign(age=lambda f: f["age"].mask(f.index == 0, 999).map("{:.4f}".format))
    study = al.load_study(
        write_study(tmp_path, LUNG_STUDY + "variables: {age: {missing: 999}}", frame)
    )
    assert study.cohort.exclusions.missing_by_variable["age"] == 1


def test_ids_that_a_spreadsheet_wrote_with_an_exponent(tmp_path, lung):
    frame = lung_frame().dropna(subset="inst")
    study = al.load_study(
        write_study(tmp_path, frame=frame.assign(inst=frame["inst"].map("{:.1E}".format)))
    )
    assert study.cohort.centers.equals(lung.centers)
    with pytest.raises(al.InputError, match="rounded to an exponent"):
        al.load_study(
            write_study(
                tmp_path, frame=frame.assign(inst=(frame["inst"] * 1e11).map("{:.5E}".format))
            )
        )
