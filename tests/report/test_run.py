import hashlib
import json
import re
import signal
import subprocess
import sys

import nbformat
import pandas as pd
import pytest

import analysis_lib as al
from analysis_lib.app.report.folder import files_in
from analysis_lib.app.report.manifest import fingerprints
from analysis_lib.app.report.notebooks import NotebookError, execute
from analysis_lib.app.report.run import COMPANIONS, run_study
from tests.cohorts import write_study

pytestmark = pytest.mark.usefixtures("every_core")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a study {with} odd 'name'")
    study, data = al.load_study(write_study(folder)), folder / "lung.csv"
    read = data.read_bytes()
    # The file loses most of its rows once the run has begun, which must change nothing.
    run_study(study, folder / "out", {}, lambda line: data.write_bytes(read[:999]))
    data.write_bytes(read)
    return folder


def snapshot(out):
    return {name: (out / name).read_bytes() for name in files_in(out)}


def test_the_seven_line_study_gives_the_whole_report(finished, lung):
    names = files_in(finished / "out")
    for number in ("4_1", "4_2", "4_3", "4_4", "4_5", "4_6", "5_1"):
        assert f"figures/figure_{number}.png" in names
    for number in ("2_1", "2_3", "4_1", "4_2", "4_3", "5_1"):
        assert f"tables/table_{number}.csv" in names
    centers = pd.read_csv(finished / "out/tables/centers.csv")
    assert centers["smr_estimate"].tolist() == pytest.approx(al.smr(lung)["estimate"].tolist())
    text = re.sub(r"base64,[^\"]+", "", (finished / "out/report.html").read_text(encoding="utf-8"))
    assert not re.search("kidney|donor|graft|transplant|recipient|KDRI|UNOS", text, re.I)
    assert "Synthetic data" not in text
    assert str(finished) not in text


def test_a_file_that_changed_since_it_was_read_gets_no_hash(tmp_path):
    study = al.load_study(write_study(tmp_path))
    (tmp_path / "lung.csv").write_text("center\n")
    with pytest.raises(al.InputError, match="changed while it was being read"):
        fingerprints(study)


def test_the_manifest(finished):
    manifest = json.loads((finished / "out/manifest.json").read_text())
    assert (
        manifest["data"][0]["sha256"]
        == hashlib.sha256((finished / "lung.csv").read_bytes()).hexdigest()
    )
    assert manifest["study"]["covariates"] == ["age", "sex", "ph_ecog"]
    assert manifest["seeds"] == {"seed": 0}
    assert manifest["versions"]["pandas"] == pd.__version__
    assert sorted([*manifest["files"], "manifest.json"]) == files_in(finished / "out")


def test_a_failure_names_the_notebook_and_leaves_the_results(finished, cli):
    before = snapshot(finished / "out")
    result = cli("run", finished / "study.yml", "--out", finished / "out", "-p", "shuffles", "0")
    assert result.exit_code == 2
    assert "Notebook 05_comparison failed. shuffles must be a whole number" in result.stderr
    assert snapshot(finished / "out") == before


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_an_interrupt_leaves_the_results(finished):
    before = snapshot(finished / "out")
    command = [sys.executable, "-m", "analysis_lib", "run", "study.yml", "--out", "out"]
    with subprocess.Popen(command, cwd=finished, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("Ran "))
        process.send_signal(signal.SIGTERM)
        rest = process.stderr.read()
    assert process.returncode == 130
    assert "Traceback" not in rest
    assert snapshot(finished / "out") == before


def test_notebooks_run_in_this_python_whatever_kernels_are_registered(tmp_path, monkeypatch):
    (decoy := tmp_path / "kernels/python3").mkdir(parents=True)
    (decoy / "kernel.json").write_text(
        '{"argv": ["false"], "display_name": "x", "language": "python"}'
    )
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    cell = nbformat.v4.new_code_cell("import sys; raise RuntimeError(sys.executable)")
    notebook = nbformat.v4.new_notebook(
        cells=[cell], metadata={"language_info": {"name": "python"}}
    )
    nbformat.write(notebook, tmp_path / "probe.ipynb")
    with pytest.raises(
        NotebookError, match=re.escape(f"probe failed. RuntimeError: {sys.executable}")
    ):
        execute([tmp_path / "probe.ipynb"], tmp_path / "out", tmp_path, {}, print)


@pytest.mark.filterwarnings("ignore::analysis_lib.DataWarning")
def test_tiny_data_get_stated_results(tmp_path):
    frame = pd.DataFrame({"inst": list("aaaabbbbcccc"), "sex": [0, 1] * 4 + [0] * 4})
    frame["time"] = [100, 200, 400, 400, 400, 50, 400, 400, 400, 400, 400, 400]
    frame["status"] = frame["time"] < 400
    text = "{data: lung.csv, center: inst, time: time, event: status, horizon: 365, "
    study = write_study(tmp_path, text + "min_center_size: 2, covariates: [sex]}", frame)
    report = run_study(
        al.load_study(study), tmp_path / "out", {"bootstrap": 20}, companions=COMPANIONS
    ).read_text(encoding="utf-8")
    for sentence in (
        "Centers with none: 1",
        "too few distinct values",
        "a risk class is empty",
        "No center disagrees",
    ):
        assert sentence in report
