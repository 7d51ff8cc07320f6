"""The output folder: a run replaces the previous results whole, or leaves them whole."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from analysis_lib.errors import InputError, quoted

MANIFEST = "manifest.json"


def files_in(folder: Path) -> list[str]:
    return sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()
    )


def previous_files(out: Path) -> set[str]:
    """The files that the last run wrote, by its manifest."""
    try:
        listed = json.loads((out / MANIFEST).read_text(encoding="utf-8"))["files"]
        inside = {name for name in listed if (out / name).resolve().is_relative_to(out.resolve())}
    except (OSError, ValueError, KeyError, TypeError):
        return set()
    return {name for name in {*inside, MANIFEST} if (out / name).is_file()}


def require_free(out: Path, names: list[str]) -> None:
    """Refuse to overwrite a file that no run wrote."""
    ours = previous_files(out)
    if taken := [name for name in names if (out / name).exists() and name not in ours]:
        raise InputError(
            f"The folder {str(out)!r} has {quoted(taken, 3)}, which no earlier run wrote and this "
            "one would overwrite. Choose another --out."
        )


@contextmanager
def staged(out: Path) -> Iterator[tuple[Path, Path]]:
    """Give a folder for results and one for scratch. On success, move the results to `out`."""
    if out.exists() and not out.is_dir():
        raise InputError(f"The output folder {str(out)!r} is a file.")
    created = not out.exists()
    out.mkdir(parents=True, exist_ok=True)
    work = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=out)).absolute()
    try:
        for name in ("new", "scratch"):
            (work / name).mkdir()
        yield work / "new", work / "scratch"
        _swap(out, work)
    finally:
        shutil.rmtree(work, ignore_errors=True)
        if created:
            with suppress(OSError):
                out.rmdir()  # succeeds only if the run left nothing


def _swap(out: Path, work: Path) -> None:
    new = files_in(work / "new")
    require_free(out, new)
    moves = [(out / name, work / "old" / name) for name in previous_files(out)]
    moves += [(work / "new" / name, out / name) for name in new]
    begun = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists():
                target.replace(source)
        raise
