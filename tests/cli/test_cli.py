import io

import pandas as pd
import pytest

import analysis_lib as al
from tests.cohorts import LUNG_STUDY, lung_frame, write_study


def test_table_prints_csv_with_the_center_first(cli, tmp_path, lung):
    options = ["--metric", "excess_survival", "--classes", 3, "--rule", "published"]
    result = cli("table", write_study(tmp_path), *options)
    table = pd.read_csv(io.StringIO(result.stdout))
    assert table.columns[0] == "center"
    assert table["se"].tolist() == pytest.approx(al.excess_survival(lung, 3)["se"].tolist())
    assert "2 with a missing value" in result.stderr


def test_data_replaces_the_studys_file(cli, tmp_path):
    lung_frame().query("inst != 1").to_csv(tmp_path / "other.csv", index=False)
    result = cli("table", write_study(tmp_path), "--data", tmp_path / "other.csv")
    assert result.stdout.splitlines()[1].startswith("2,")


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        (
            LUNG_STUDY.replace("sex", "sexx"),
            ["table"],
            "no column 'sexx' in lung.csv. Did you mean 'sex'?",
        ),
        (LUNG_STUDY.replace("lung.csv", "gone.csv"), ["run"], "gone.csv' does not exist"),
        (LUNG_STUDY, ["table", "--metric", "smrr"], "--metric must be one of 'smr'"),
        (LUNG_STUDY, ["table", "--classes", "3"], "--classes does not apply"),
        (LUNG_STUDY, ["run", "-p", "clases", "3"], "parameter 'clases'. Did you mean 'classes'?"),
        (LUNG_STUDY, ["run", "-p", "classes", "many"], "'classes' must be a whole number"),
    ],
)
def test_a_users_error_is_a_message_and_status_two(
    cli, tmp_path, monkeypatch, text, words, message
):
    monkeypatch.chdir(tmp_path)
    result = cli(*words, write_study(tmp_path, text))
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert not (tmp_path / "results").exists()


def test_check_fits_the_models_of_a_rates_study(cli, tmp_path):
    frame = lung_frame().eval("twice = 2 * age")
    study = "{data: lung.csv, time: time, outcome: status, censored: 0, by: sex, adjust: [%s]}"
    assert "1 of 1 models fit" in cli("check", write_study(tmp_path, study % "age", frame)).stdout
    result = cli("check", write_study(tmp_path, study % "age, twice", frame))
    assert result.exit_code == 2
    assert "collinear" in result.stderr


def test_a_delimiter_can_be_declared(cli, tmp_path):
    study = write_study(tmp_path, LUNG_STUDY + "read: {delimiter: '^'}\n")
    lung_frame().to_csv(tmp_path / "lung.csv", sep="^", index=False)
    assert cli("table", study).stdout.splitlines()[1].startswith("1,36,")
    result = cli("table", write_study(tmp_path, LUNG_STUDY + "read: {delimiter: '^^'}\n"))
    assert "a delimiter is one character" in result.stderr


def test_synthesize_writes_a_study_that_loads(cli, tmp_path):
    cli("synthesize", tmp_path, "--patients", 6000, "--centers", 12, "--small-centers", 0)
    study = al.load_study(tmp_path / "kidney.yml")
    assert "6,000 patients in 12 centers" in repr(study)
    assert len(study.true_effects()) == 12


def test_simulate_writes_its_table_and_leaves_no_replicates(cli, tmp_path):
    cli("simulate", "ranks", "--quick", "--out", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["ranks.csv"]
    assert pd.read_csv(tmp_path / "ranks.csv")["covered"].between(0.5, 1).all()
