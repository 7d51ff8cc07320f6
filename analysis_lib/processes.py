"""Child processes that end with their parent, and private folders that outlive no run."""

import gc
import hashlib
import os
import re
import shutil
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil

PREFIX = "centerprofile-"


def collect_seldom() -> None:
    """Imports and figures make millions of small objects, and little garbage."""
    gc.set_threshold(200_000, 5, 5)


def is_alive(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def end_with(parent: int, last_act: Callable[[], object] = lambda: None) -> None:
    """Exit as soon as the process `parent` is gone, however it went."""

    def watch() -> None:
        while is_alive(parent):
            time.sleep(0.2)
        last_act()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def workers(count: int | None, **settings: Any) -> Iterator[Any]:
    """joblib's processes, which would otherwise outlive a kill and import from the current folder.

    There are no memory maps, which would put patients' data in a temporary folder.
    """
    import joblib  # with NumPy, which the command's help does without

    before = os.environ.get("PYTHONSAFEPATH")
    os.environ["PYTHONSAFEPATH"] = "1"
    try:
        yield joblib.Parallel(
            count, max_nbytes=None, initializer=end_with, initargs=(os.getpid(),), **settings
        )
    finally:
        if before is None:
            os.environ.pop("PYTHONSAFEPATH", None)
        else:
            os.environ["PYTHONSAFEPATH"] = before


def _started(pid: int) -> int:
    """When a process began, in hundredths of a second that setting the clock does not move."""
    origin = psutil.boot_time() if psutil.LINUX else 0
    return round(100 * (psutil.Process(pid).create_time() - origin))


def signature() -> str:
    """This machine and this process, for the name of a folder. An id alone is used again."""
    machine = hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]
    return f"{machine}-{os.getpid()}-since.{_started(os.getpid())}"


def is_in_use(name: str) -> bool | None:
    """Whether the process that signed a name still runs.

    None if that cannot be told: it is of another machine, or of a release that signed by id alone.
    """
    # A Mac's name changes with its network. Its temporary folder is its own, whatever name signed.
    machine = r"\b[0-9a-f]{8}" if psutil.MACOS else signature().split("-")[0]
    signed = re.search(rf"{machine}-(\d+)(?:-since\.(\d+))?", name)
    if not signed:
        return None
    pid = int(signed[1])
    if not is_alive(pid):
        return False
    try:
        return abs(_started(pid) - int(signed[2])) <= 1 if signed[2] else None
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def remove_abandoned() -> None:
    """Remove the private folders of runs that were killed."""
    for old in Path(tempfile.gettempdir()).glob(f"{PREFIX}*"):
        if is_in_use(old.name) is False:
            shutil.rmtree(old, ignore_errors=True)


def remove_abandoned_last() -> None:
    """The same, in a program that replaces this one, whose threads could write there again."""
    if psutil.WINDOWS:  # it cannot replace a program
        return remove_abandoned()
    os.execv(sys.executable, [sys.executable, "-P", __file__])


@contextmanager
def private_folder() -> Iterator[Path]:
    """A local folder that only this user can read."""
    remove_abandoned()
    folder = Path(tempfile.mkdtemp(prefix=f"{PREFIX}{signature()}-")).resolve()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    remove_abandoned()
