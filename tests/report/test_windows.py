"""What Windows, Macs and network drives do differently, imitated with mocks."""

import asyncio
import os
import socket
import tempfile
import threading
from concurrent.futures import Future
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import analysis_lib as al
from analysis_lib.app.report import kernel
from analysis_lib.app.report.folder import require_writable, staged
from analysis_lib.app.report.notebooks import wait_for
from analysis_lib.processes import PREFIX, remove_abandoned, signature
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


def test_a_folder_that_denies_writing_is_asked_once(tmp_path, monkeypatch):
    """On Windows, `tempfile` takes the refusal for a name that is in use, and tries the next."""
    asked = []

    def deny(path, mode):
        if Path(path) != tmp_path:
            asked.append(path)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "mkdir", deny)
    monkeypatch.setattr(tempfile, "TMP_MAX", 100)
    monkeypatch.setattr(tempfile, "_os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    with pytest.raises(al.InputError, match="Access is denied"):
        require_writable(tmp_path)
    assert len(asked) == 1


def test_the_wait_for_notebooks_wakes_up_to_hear_ctrl_c(monkeypatch):
    def wait(event, timeout=None):
        assert timeout is not None and timeout < 1
        raise KeyboardInterrupt

    pool = SimpleNamespace(threads=[], stop=lambda: None)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(threading.Event, "wait", wait)
        wait_for(pool, {Future(): Path("01_cohort.ipynb")}, print)


def test_a_name_may_change_its_case_on_a_disk_that_ignores_it(tmp_path):
    run_into(tmp_path, ["mercy.html"], "old")
    if not (tmp_path / "Mercy.html").exists():
        (tmp_path / "Mercy.html").write_text("mine")  # where case counts, this is another file
        with pytest.raises(al.InputError, match="no earlier run wrote"):
            run_into(tmp_path, ["Mercy.html"], "new")
        (tmp_path / "Mercy.html").unlink()
        os.link(tmp_path / "mercy.html", tmp_path / "Mercy.html")
    run_into(tmp_path, ["Mercy.html"], "new")
    assert contents(tmp_path) == {"Mercy.html": "new"}


@pytest.mark.parametrize("is_mac", [True, False])
def test_a_mac_clears_up_after_a_run_under_its_former_name(tmp_path, monkeypatch, is_mac):
    living = tmp_path / f"{PREFIX}{signature()}-a"
    killed = tmp_path / f"{PREFIX}{signature().partition('since')[0]}since.1-b"
    living.mkdir()
    killed.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(socket, "gethostname", lambda: "on-another-network")
    monkeypatch.setattr(psutil, "MACOS", is_mac)
    remove_abandoned()
    assert living.exists()
    assert killed.exists() != is_mac  # elsewhere it may be another machine's, on a shared disk
