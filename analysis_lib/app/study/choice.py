"""Which study a notebook opens: the one that a run hands over, or the one chosen for its folder."""

import pickle
from pathlib import Path
from typing import Any

from analysis_lib.app.resources import CHOICE
from analysis_lib.documents import decode

_handed: Path | None = None


def hand_over(study: Any, private: Path) -> Path:
    """Save a loaded study for the run's notebooks, so that all of them see the same patients."""
    path = private / "study.pickle"
    path.touch(0o600)
    with path.open("wb") as file:
        pickle.dump((study, study.path.absolute(), study.files[0].absolute()), file, protocol=5)
    return path


def receive(path: str) -> None:
    global _handed
    _handed = Path(path)


def in_a_run() -> bool:
    return _handed is not None


def handed(study_file: object = None, data_file: object = None) -> Any:
    """In a run's kernel, a copy of its study, unless other files are asked for. Otherwise None."""
    if _handed is None or not _handed.exists():
        return None
    study, own_study_file, own_data_file = pickle.loads(_handed.read_bytes())
    for asked, own in (study_file, own_study_file), (data_file, own_data_file):
        if asked is not None and Path(str(asked)).absolute() != own:
            return None
    return study


def chosen_study() -> Path | None:
    """The study that `study_file.txt` names, in the current folder or the one above."""
    for file in Path(CHOICE), Path("..", CHOICE):
        if file.is_file():
            lines = map(str.strip, decode(file.read_bytes()).splitlines())
            names = (file.parent / line for line in lines if line and not line.startswith("#"))
            return next(names, None)
    return None
