"""What Windows and network drives do differently, imitated with mocks."""

import asyncio
import os
from pathlib import Path

import pytest

import analysis_lib as al
from analysis_lib.app.report import kernel
from analysis_lib.app.report.folder import staged
from tests.cohorts import write_study
from tests.report.test_folder import contents, run_into


def test_the_kernels_files_are_not_on_the_output_drive(tmp_path):
    with staged(tmp_path / "share") as (folder, scratch):
        assert not folder.is_relative_to(tmp_path / "share")
        assert not scratch.is_relative_to(tmp_path / "share")


def test_results_get_the_output_folders_rights_and_not_private_ones(tmp_path):
    with staged(tmp_path) as (folder, _):
        (folder / "tables").mkdir(0o700)
        (folder / "tables/a").touch(0o600)
    (tmp_path / "plain").mkdir()
    (tmp_path / "plain/a").touch()
    for name in ("", "a"):
        ours, plain = ((tmp_path / home / name).stat().st_mode for home in ("tables", "plain"))
        assert ours == plain


@pytest.mark.parametrize("refused", ["open", "replace"])
def test_a_workbook_that_is_open_in_excel_is_named(tmp_path, monkeypatch, refused):
    run_into(tmp_path, ["a", "tables.xlsx"], "old")
    usual = getattr(Path, refused)

    def locked(path, *args, **settings):
        if path == tmp_path / "tables.xlsx" and (refused == "replace" or args[:1] == ("r+b",)):
            raise PermissionError(13, "The file is being used by another process")
        return usual(path, *args, **settings)

    monkeypatch.setattr(Path, refused, locked)
    with pytest.raises(al.InputError, match=r"tables\.xlsx' cannot be replaced.*open in Excel"):
        run_into(tmp_path, ["a", "tables.xlsx"], "new")
    assert contents(tmp_path) == {"a": "old", "tables.xlsx": "old"}


def test_init_with_the_data_on_another_drive(tmp_path, cli, monkeypatch):
    def across_drives(path, start=None):
        raise ValueError("path is on mount 'Z:', start on mount 'C:'")

    write_study(tmp_path)
    (tmp_path / "c").mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", across_drives)
        result = cli("init", tmp_path / "lung.csv", "--out", tmp_path / "c/study.yml")
    assert result.exit_code == 0
    assert (tmp_path / "lung.csv").as_posix() in (tmp_path / "c/study.yml").read_text()


def test_kernels_ask_for_the_event_loop_that_zeromq_needs(tmp_path, monkeypatch):
    def ensure_event_loop(prefer_selector_loop=False):
        raise asyncio.InvalidStateError(f"selector: {prefer_selector_loop}")

    monkeypatch.setattr(kernel, "ensure_event_loop", ensure_event_loop)
    with pytest.raises(asyncio.InvalidStateError, match="selector: True"):
        kernel.Kernel.launch("probe", tmp_path)
