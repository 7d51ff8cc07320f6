"""Where the notebooks and example studies are: inside a wheel, or beside a checkout's package."""

import shutil
from pathlib import Path

from analysis_lib.errors import InputError

_PACKAGE = Path(__file__).resolve().parent
ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
NOTEBOOKS = ROOT / "notebooks"
SYNTHETIC = ROOT / "data_synthetic"
EXAMPLES = ROOT / "examples"
KIDNEY_STUDY = SYNTHETIC / "kidney.yml"
WAITLIST_STUDY = SYNTHETIC / "waitlist.yml"


def copy_starter(folder: Path) -> None:
    """Copy the notebooks and example studies into a new or empty folder."""
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{str(folder)!r} is not an empty folder. Choose a new one.")
    shutil.copytree(NOTEBOOKS, folder / "notebooks", ignore=shutil.ignore_patterns(".*"))
    shutil.copyfile(EXAMPLES / "lung.yml", folder / "study.yml")
    for name in ("liver.yml", "liver.csv"):
        shutil.copyfile(SYNTHETIC / name, folder / name)
