"""Where the notebooks and example studies are: inside a wheel, or beside a checkout's package."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
NOTEBOOKS = ROOT / "notebooks"
SYNTHETIC = ROOT / "data_synthetic"
EXAMPLES = ROOT / "examples"
KIDNEY_STUDY = SYNTHETIC / "kidney.yml"
WAITLIST_STUDY = SYNTHETIC / "waitlist.yml"
