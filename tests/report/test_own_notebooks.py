"""Users' copies of the notebooks: edited, added to, or kept from the release."""

import hashlib
import json
import zipfile
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

import analysis_lib as al
from analysis_lib.app.report import copies, notebooks
from analysis_lib.app.report.notebooks import execute
from analysis_lib.app.report.run import plan, run_study
from analysis_lib.app.resources import NOTEBOOKS, copy_starter
from tests.cohorts import LUNG_STUDY, lung_frame, write_study

# The code of the notebooks of commit aebdde0, without their outputs.
RELEASED = Path(__file__).with_name("released_notebooks.zip")
OWN_CHAPTER = [
    "study_file = data_file = output_dir = None\nmin_count = 0",
    "import analysis_lib as al\npage = al.StudyPage(study_file, data_file, output_dir, min_count)",
    "mine = al.smr(page.cohort).assign(secret=lambda table: table['observed'] + 0.125)",
    "page.table(mine[['secret']], 'My own column.', 'mine')",
    "mine",
    "page.say('I saw {n} patients.', n=len(page.cohort))",
]


def append(path, source):
    notebook = nbformat.read(path, 4)
    notebook.cells.append(new_code_cell(source))
    nbformat.write(notebook, path)


@pytest.fixture(scope="module")
def edited(tmp_path_factory):
    """A run of edited copies, during which the data file loses half its rows."""
    copy_starter(home := tmp_path_factory.mktemp("own"))
    study = al.load_study(write_study(home, LUNG_STUDY + "min_count: 11"))
    append(home / "notebooks/03_smr.ipynb", "page.say('My own remark.')")
    cells = [new_markdown_cell("# My chapter"), *map(new_code_cell, OWN_CHAPTER)]
    cells[1].metadata["tags"] = ["parameters"]
    nbformat.write(new_notebook(cells=cells), home / "notebooks/07_mine.ipynb")

    def progress(line):
        lung_frame()[:114].to_csv(home / "lung.csv", index=False)

    run_study(study, home / "out", {}, progress, notebooks=home / "notebooks")
    return home, study


def test_edits_and_added_chapters_reach_the_report_and_the_manifest(edited):
    home = edited[0]
    report = (home / "out/report.html").read_text("utf-8")
    assert report.index("My own remark.") < report.rindex("My chapter")
    listed = json.loads((home / "out/manifest.json").read_text())["notebooks"]
    digest = hashlib.sha256((home / "notebooks/07_mine.ipynb").read_bytes()).hexdigest()
    assert (listed[-1]["file"], listed[-1]["sha256"]) == ("07_mine.ipynb", digest)


def test_one_run_sees_one_cohort(edited):
    home, study = edited
    report = (home / "out/report.html").read_text("utf-8")
    assert f"I saw {len(study.cohort)} patients." in report
    assert report.count(f": {len(study.cohort)} patients in 15 centers") == 7


def test_where_counts_are_hidden_the_data_have_no_hash(edited):
    manifest = json.loads((edited[0] / "out/manifest.json").read_text())
    assert manifest["data"] == [{"file": "lung.csv", "bytes": None, "sha256": None}]


def test_a_users_own_column_is_hidden_and_so_is_what_bypasses_the_page(edited):
    home = edited[0]
    assert (home / "out/tables/mine.csv").read_text().splitlines()[1:3] == ["1,21.125", "2,"]
    executed = (home / "out/notebooks/07_mine.ipynb").read_text("utf-8")
    assert "An output is withheld" in executed
    assert "4.125" not in executed


def test_no_output_holds_a_path(edited):
    home = edited[0]
    for path in (home / "out").rglob("*.*"):
        for folder in (home, NOTEBOOKS.parent, "centerprofile-"):
            assert str(folder).encode() not in path.read_bytes(), path


def test_unused_copies_are_pointed_out_once_they_are_edited(tmp_path):
    copy_starter(tmp_path)
    planned, _ = plan(al.load_study(tmp_path / "study.yml"), [])
    assert copies.unused_copies(planned, tmp_path) == ""
    append(tmp_path / "notebooks/03_smr.ipynb", "1")
    assert "not used: 03_smr.ipynb. To run them" in copies.unused_copies(planned, tmp_path)


@pytest.mark.parametrize("folder", ["notebooks", "notebooks/companions"])
def test_copies_open_on_their_folders_study(tmp_path, monkeypatch, folder):
    copy_starter(tmp_path)
    monkeypatch.chdir(tmp_path / folder)
    assert len(al.StudyPage().cohort.centers) == 15


def test_the_released_notebooks_still_run(tmp_path, monkeypatch):
    # As built-in ones they share kernels, and do not each wait for a new one.
    monkeypatch.setattr(notebooks, "NOTEBOOKS", (tmp_path / "held").resolve())
    with zipfile.ZipFile(RELEASED) as archive:
        archive.extractall(tmp_path / "held")
    held = sorted((tmp_path / "held").rglob("*.ipynb"))
    quick = {"bootstrap": 20, "rank_bootstrap": 5, "shuffles": 1, "output_dir": str(tmp_path)}
    own_data = [
        p for p in held if p.parent.name in ("classroom", "simulations") or "wait" in p.stem
    ]
    on_lung = [path for path in held if path not in own_data]
    lung = {"study_file": str(write_study(tmp_path))}
    execute(on_lung, tmp_path / "ran", tmp_path, quick | lung, lambda line: None)
    execute(own_data, tmp_path / "ran", tmp_path, {}, lambda line: None)
    assert len(list((tmp_path / "ran").iterdir())) == len(held) == 18
    assert (tmp_path / "tables/table_4_1.csv").exists()
