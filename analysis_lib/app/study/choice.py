"""Which study a notebook opens: the one that a run hands over, or the one chosen for its folder."""

import os
import pickle
from pathlib import Path
from typing import Any

from analysis_lib.app.resources import CHOICE
from analysis_lib.documents import decode

_handed: Path | None = None


def hand_over(study: Any, private: Path) -> Path:
    """Save a loaded study for the run's notebooks, so that all of them see the same patients."""
    path = private / "study.pickle"
    with os.fdopen(
        os.open(path, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o600), "wb"
    ) as file:
        pickle.dump((study, (study.path.absolute(), study.files[0].absolute())), file, protocol=5)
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
    study, places = pickle.loads(_handed.read_bytes())
    same = all(
        a is None or Path(str(a)).absolute() == b
        for a, b in zip((study_file, data_file), places, strict=True)
    )
    return study if same else None


def chosen_study() -> Path | None:
    """The study that `study_file.txt` names, in the current folder or the one above."""
    for folder in (Path(), Path("..")):
        if (folder / CHOICE).is_file():
            lines = map(str.strip, decode((folder / CHOICE).read_bytes()).splitlines())
            name = next((line for line in lines if line and not line.startswith("#")), None)
            return folder / name if name else None
    return None
