"""Reading the files that registries deliver, and only the columns that a study needs."""

import zipfile
import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from analysis_lib.app.readers.files import NAMES, DataFile, identify
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.readers.parquet import read_parquet
from analysis_lib.app.readers.statistical import PROGRAMS, read_statistical
from analysis_lib.app.readers.table import RawTable
from analysis_lib.app.readers.text import read_delimited
from analysis_lib.app.readers.workbook import read_workbook
from analysis_lib.errors import InputError

READERS = {"text": read_delimited, "workbook": read_workbook, "parquet": read_parquet} | {
    form: partial(read_statistical, form) for form in PROGRAMS
}


def read_table(path: Path, wanted: Sequence[str] | None, options: ReadOptions) -> RawTable:
    """Read the `wanted` columns, or all for None. The content decides the format."""
    if not path.exists():
        raise InputError(f"The data file {str(path)!r} does not exist.")
    form = None
    try:
        file, form = identify(DataFile(path))
        table = READERS[form](file, wanted, options)
        if not len(table.index):
            raise InputError("The file has a header but no rows: it is empty.")
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except MemoryError:
        raise InputError(
            f"{path.name}: The file does not fit in memory. If it is packed, unpack it first. Of "
            "a CSV or Parquet file, only the columns that the study needs are held."
        ) from None
    except PermissionError:
        raise
    except Exception as error:  # each format's library has its own family of errors
        raise InputError(f"{path.name}: {_cause(error, form)}") from error
    return table


def _cause(error: Exception, form: str | None) -> str:
    """A plain reason for a library's error. Damage is blamed only if the format was recognized."""
    reason = str(error).lower()
    if isinstance(error, UnicodeError):
        if "truncated" in reason or "unexpected end" in reason:
            return "The file is truncated: it ends in the middle of a character."
        return "The text cannot be decoded. Name its encoding under `read: {encoding: ...}`."
    if "password" in reason or "encrypt" in reason:
        return "The file is protected by a password. Save a copy without one."
    if "character set" in reason or "encoding" in reason:
        return "The file's text cannot be decoded. Name it under `read: {encoding: ...}`."
    if isinstance(error, NotImplementedError) or "support" in reason:
        return "The file uses a feature or a compression that is not read. Save it again plainly."
    packing = isinstance(error, zipfile.BadZipFile | zlib.error | EOFError)
    if packing or "compressed stream" in reason or "zlib" in reason:
        return "The file cannot be unpacked: it is truncated or damaged. Fetch it again."
    if form in (None, "text") or getattr(error, "errno", None):
        return f"The file cannot be read: {str(error)[:200]}"
    return f"The file begins as a {NAMES[str(form)]} should, but it is truncated or damaged."
