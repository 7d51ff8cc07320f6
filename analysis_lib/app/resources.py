"""Where the notebooks and example studies are: inside a wheel, or beside a checkout's package."""

import json
import shutil
from pathlib import Path

from analysis_lib.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
NOTEBOOKS = ROOT / "notebooks"
SYNTHETIC = ROOT / "data_synthetic"
EXAMPLES = ROOT / "examples"
KIDNEY_STUDY = SYNTHETIC / "kidney.yml"
PRESETS = {path.stem: path for path in sorted(_PACKAGE.glob("app/study/presets/*.yml"))}
EXAMPLE_WITH = {
    "saved model": SYNTHETIC / "liver_one_hospital.yml",
    "delayed entry": SYNTHETIC / "liver_period.yml",
    "competing events": SYNTHETIC / "liver_competing.yml",
    "binary outcome": SYNTHETIC / "surgery.yml",
}
CHOICE = "study_file.txt"
WAITLIST_STUDY = SYNTHETIC / "waitlist.yml"


def copy_starter(folder: Path) -> None:
    """Copy the notebooks and example studies into a new or empty folder."""
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{str(folder)!r} is not an empty folder. Choose a new one.")
    try:
        _copy_starter(folder)
    except BaseException as error:
        # Leave the folder empty, or a second try would be refused.
        shutil.rmtree(folder / "notebooks", ignore_errors=True)
        for path in list(folder.glob("*")):
            path.unlink()
        if isinstance(error, shutil.Error):  # it lists every file, with its two paths and a reason
            raise OSError(f"{str(folder)!r} cannot be written: {error.args[0][0][2]}") from None
        raise


def _copy_starter(folder: Path) -> None:
    shutil.copytree(NOTEBOOKS, folder / "notebooks", ignore=shutil.ignore_patterns(".*"))
    choice = "# The study that these notebooks open, as a path from this folder.\n../study.yml\n"
    (folder / "notebooks" / CHOICE).write_text(choice, encoding="utf-8")
    for path in [*folder.glob("notebooks/0*.ipynb"), *folder.glob("notebooks/companions/*.ipynb")]:
        notebook = json.loads(path.read_text(encoding="utf-8"))
        for cell in notebook["cells"]:  # the stored outputs are another study's
            if cell["cell_type"] == "code":
                cell.update(outputs=[], execution_count=None)
        path.write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    shutil.copyfile(EXAMPLES / "lung.yml", folder / "study.yml")
    for name in ("liver.yml", "liver.csv"):
        shutil.copyfile(SYNTHETIC / name, folder / name)
