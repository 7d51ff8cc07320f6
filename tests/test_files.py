"""A failed write leaves the earlier file whole."""

import os
import shutil

import pytest

import analysis_lib as al
from analysis_lib.app.page.formats import save_csv
from analysis_lib.files import write_whole
from tests.cohorts import write_study


@pytest.fixture
def full_disk(monkeypatch):
    def refuse(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", refuse)


def test_a_model_and_a_table_stay_whole(tmp_path, lung, full_disk):
    (path := tmp_path / "earlier").write_text("as it was")
    for write in (al.saved_model(lung).write, lambda path: save_csv(al.smr(lung), path)):
        with pytest.raises(OSError, match=r"No space.*earlier'"):
            write(path)
        assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [
            ("earlier", "as it was")
        ]


def test_no_half_of_a_draft_blocks_the_next_try(tmp_path, cli, full_disk):
    write_study(tmp_path)
    assert cli("init", tmp_path / "lung.csv", "--out", tmp_path / "draft.yml").exit_code == 2
    assert not (tmp_path / "draft.yml").exists()


@pytest.mark.parametrize("name", ["03_smr.ipynb", "liver.csv"])
def test_no_half_of_a_new_project_blocks_the_next_try(tmp_path, cli, monkeypatch, name):
    def copy(source, target, real=shutil.copyfile, **options):
        if os.path.basename(source) == name:
            raise OSError(28, "No space left on device")
        return real(source, target, **options)

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfile", copy)
        refused = cli("new", tmp_path)
    assert refused.exit_code == 2 and refused.stderr.endswith("No space left on device\n")
    assert cli("new", tmp_path).exit_code == 0


def test_a_link_and_the_access_rights_stay(tmp_path):
    (real := tmp_path / "real").write_text("old")
    real.chmod(0o600)
    (tmp_path / "link").symlink_to(real)
    write_whole(tmp_path / "link", "new")
    assert (real.read_text(), real.stat().st_mode & 0o777) == ("new", 0o600)
