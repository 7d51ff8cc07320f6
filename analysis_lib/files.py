"""Writing a file whole, or not at all."""

import os
import shutil
from pathlib import Path


def write_whole(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write a file atomically, by renaming a temporary one, so a failure leaves the old file."""
    path = Path(path)
    data = content.encode() if isinstance(content, str) else content
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        path.write_bytes(data)  # a device or a pipe accepts this; anything else raises an error
        return
    target = path.resolve()  # a link stays a link
    unfinished = target.with_name(f".{target.name[:40]}.{os.getpid()}.part")
    try:
        with unfinished.open("wb") as file:
            if target.exists():
                shutil.copymode(target, unfinished)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        unfinished.unlink(missing_ok=True)
