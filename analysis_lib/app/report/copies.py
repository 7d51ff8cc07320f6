"""Users' own copies of the notebooks: which run in place of the built-in ones, and with what."""

from collections.abc import Sequence
from pathlib import Path

from analysis_lib.app.report.notebooks import SET_BY_THE_RUN, Parameters, defaults, read_notebook
from analysis_lib.app.resources import NOTEBOOKS
from analysis_lib.errors import InputError, listing


def _added(folder: Path) -> list[Path]:
    """The notebooks in a folder that are not copies of built-in ones."""
    taken = {path.name for path in NOTEBOOKS.rglob("*.ipynb")}
    found = sorted(folder.glob("*.ipynb"))
    return [p for p in found if p.name not in taken and not p.name.startswith((".", "Untitled"))]


def _own(notebook: Path, folder: Path) -> Path:
    """The copy of a built-in notebook in a folder, or else that notebook itself."""
    places = (folder / notebook.relative_to(NOTEBOOKS), folder / notebook.name)
    return next(filter(Path.is_file, places), notebook)


def with_copies(planned: Sequence[Path], folder: Path) -> list[Path]:
    """The planned notebooks, each replaced by its copy if there is one, and the added chapters."""
    if not any(folder.glob("*.ipynb")) and (folder / "notebooks").is_dir():
        folder = folder / "notebooks"
    if not any(folder.glob("*.ipynb")) and not any(folder.glob("companions/*.ipynb")):
        raise InputError(
            f"There are no notebooks in {str(folder)!r}. `centerprofile new` copies them."
        )
    chapters = [_own(path, folder) for path in planned if path.parent == NOTEBOOKS] + _added(folder)
    companions = [_own(path, folder) for path in planned if path.parent != NOTEBOOKS]
    return sorted(chapters, key=lambda path: path.name) + companions + _added(folder / "companions")


def edited_defaults(notebooks: Sequence[Path], planned: Sequence[Path]) -> Parameters:
    """The parameters that the copies change. They hold for the whole run, so they must agree."""
    usual = {name: value for path in planned for name, value in defaults(path).items()}
    edited: Parameters = {}
    for path in notebooks:
        for name, value in defaults(path).items():
            if name == "min_count" and isinstance(value, int):
                edited[name] = max(value, edited.get(name, 0))
            elif name in SET_BY_THE_RUN or usual.get(name, value) == value:
                continue
            elif edited.setdefault(name, value) != value:
                raise InputError(
                    f"The notebooks set {name!r} to both {edited[name]!r} and {value!r}. One "
                    "report has one value: change it in one of them."
                )
    return edited


def unused_copies(planned: Sequence[Path], study_folder: Path) -> str:
    """A sentence if edited notebooks lie beside the study, which a run does not use unasked."""

    def sources(path: Path) -> list[str] | None:
        try:
            notebook = read_notebook(path)
        except (InputError, OSError):
            return None
        return None if "papermill" in notebook.metadata else [c.source for c in notebook.cells]

    for folder in (study_folder / "notebooks", study_folder):
        copies = [path for path in planned if _own(path, folder) != path]
        changed = [
            path for path in copies if sources(_own(path, folder)) not in (None, sources(path))
        ]
        if copies or folder != study_folder:
            changed += [path for path in _added(folder) if sources(path) is not None]
        if changed and folder.resolve() != NOTEBOOKS:
            return (
                f"Edited notebooks lie beside the study and are not used: "
                f"{listing(path.name for path in changed)}. To run them, add --notebooks {folder}"
            )
    return ""
