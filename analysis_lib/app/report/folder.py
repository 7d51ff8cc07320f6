"""The output folder: a run replaces the previous results whole, or leaves them whole.

Results are made in a private local folder and copied to `.unfinished-*/new`. The old files then
move to `old` and the new ones into place, the manifest last. So while `new` has its manifest, the
swap can be undone, also by a later run. The manifest also tells which command wrote the folder, and
no other may replace it.
"""

import json
import os
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from analysis_lib.errors import InputError, quoted
from analysis_lib.processes import is_in_use, private_folder, signature

MANIFEST = "manifest.json"
UNFINISHED = ".unfinished-"
RUN = "`centerprofile run`"
COUNTS = "`centerprofile counts`"


def files_in(folder: Path) -> list[str]:
    return sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()
    )


def _listed(folder: Path, out: Path) -> set[str]:
    """The files in a folder's manifest, except any that would lie outside `out`."""
    try:
        listed = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))["files"]
        inside = {name for name in listed if (out / name).resolve().is_relative_to(out.resolve())}
    except (OSError, ValueError, KeyError, TypeError):
        return set()
    return {*inside, MANIFEST}


def _writer(folder: Path) -> str:
    """What wrote a folder's manifest. In every release, only that of a run names a study file."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        if "centerprofile" in manifest["versions"]:
            return RUN if "study_file" in manifest else COUNTS
    return "another program"


def _is_among(path: Path, files: Iterable[Path]) -> bool:
    """Whether a path leads to one of the files, also by a link or on a disk that ignores case."""
    # The names must agree too, since some network drives give all files the same identity.
    name = path.resolve().name.casefold()
    alike = [file for file in files if file.resolve().name.casefold() == name]
    return path.exists() and any(map(path.samefile, filter(Path.exists, alike)))


def previous_files(out: Path) -> set[str]:
    """The files that the last run wrote, by its manifest."""
    return {name for name in _listed(out, out) if (out / name).is_file()}


def require_writable(folder: Path, names: Iterable[str] = ()) -> None:
    """Refuse a folder, or files in it, that cannot be written. The trial leaves nothing behind."""
    absent = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    path = folder
    try:
        if folder.is_file():
            raise InputError(f"The output folder {str(folder)!r} is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        # Not mkdtemp, which on Windows answers a refusal by trying two billion other names.
        trial = folder / f".trial-{signature()}"
        trial.mkdir()
        trial.rmdir()
        for path in filter(Path.exists, (folder / name for name in names)):
            path.open("r+b").close()
    except OSError as error:
        raise InputError(
            f"{str(path)!r} cannot be written: {error.strerror}. Choose another --out."
        ) from None
    finally:
        for made in absent:
            with suppress(OSError):
                made.rmdir()


def require_unread(replaced: Collection[Path], read: Iterable[Path]) -> None:
    """Refuse to replace a file that the command reads."""
    for path in read:
        if _is_among(path, replaced):
            raise InputError(
                f"This command reads {str(path)!r}, and its results would replace that file. "
                "Choose another --out."
            )


def require_own(out: Path, command: str, read: Iterable[Path] = ()) -> None:
    """Refuse a folder whose results `command` did not write, or needs to `read`."""
    require_writable(out)
    recover(out)
    if (out / MANIFEST).exists() and _writer(out) != command:
        raise InputError(
            f"The folder {str(out)!r} holds the results of {_writer(out)}, which {command} does "
            "not replace. Choose another --out."
        )
    require_unread([out / name for name in previous_files(out)], read)


def require_free(out: Path, names: list[str]) -> None:
    """Refuse to overwrite a file that no run wrote, or one that another program holds."""
    ours = previous_files(out)
    others = [name for name in names if name not in ours and (out / name).exists()]
    taken = [name for name in others if not _is_among(out / name, map(out.joinpath, ours))]
    if taken:
        raise InputError(
            f"The folder {str(out)!r} has {quoted(taken, 3)}, which no earlier run wrote and this "
            "one would overwrite. Choose another --out."
        )
    for folder in {(out / name).parent for name in [*ours, *names]}:
        require_writable(folder)
    for name in sorted(ours):
        path = out / name
        try:
            if name.endswith((".xlsx", ".csv", ".pdf")) and os.access(path, os.W_OK):
                path.open("r+b").close()
        except PermissionError:
            raise _held_open(path) from None


def _held_open(path: Path) -> InputError:
    return InputError(
        f"{str(path)!r} cannot be replaced. If it is open in Excel or another program, close it "
        "and run again. Earlier results are unchanged."
    )


def recover(out: Path) -> None:
    """Undo what a killed run left: the previous results return, and nothing of its own stays."""
    for work in sorted(out.glob(f"{UNFINISHED}*")):
        if is_in_use(work.name) and signature() not in work.name:
            raise InputError(f"Another run is writing to {str(out)!r}. Wait for it to end.")
        if work.is_dir() and not work.is_symlink():
            _undo(out, work)


def _undo(out: Path, work: Path) -> None:
    new = work / "new"
    old = work / "old"
    promised = _listed(new, out)
    if promised:
        # Take back the new files that are already in place, and then return the old ones.
        placed = [name for name in promised if not (new / name).exists() and (out / name).is_file()]
        _move(placed, out, new)
        _move(files_in(old), old, out)
    shutil.rmtree(work)


def _move(names: Iterable[str], source: Path, target: Path) -> None:
    """Move files, the manifest last, and remove the folders that this empties."""
    for name in sorted(names, key=lambda name: (name == MANIFEST, name)):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        try:
            (source / name).replace(target / name)
        except PermissionError:
            raise _held_open(source / name) from None
        if "/" in name:
            with suppress(OSError):
                (source / name).parent.rmdir()


@contextmanager
def staged(out: Path) -> Iterator[tuple[Path, Path]]:
    """Give a folder for results and one for scratch. On success, move the results to `out`."""
    with private_folder() as private:
        results = private / "new"
        scratch = private / "scratch"
        results.mkdir()
        scratch.mkdir()
        yield results, scratch
        _swap(results, out)


def _swap(results: Path, out: Path) -> None:
    require_own(out, _writer(results))  # again, since another command may have come between
    names = files_in(results)
    work = out / f"{UNFINISHED}{signature()}"
    require_free(out, names)
    try:
        # Plain copies in plain folders get the output folder's access rights, not private ones.
        for name in sorted(names, key=lambda name: name == MANIFEST):
            copy = work / "new" / name
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(results / name, copy)
        _move(previous_files(out), out, work / "old")
        _move(names, work / "new", out)
    finally:
        if work.exists():
            _undo(out, work)
