"""Reading the files that registries deliver, and only the columns that a study needs."""

from collections.abc import Sequence
from pathlib import Path

from analysis_lib.data.readers.options import ReadOptions
from analysis_lib.data.readers.table import RawTable
from analysis_lib.data.readers.text import read_text
from analysis_lib.data.readers.typed import STATISTICAL, read_excel, read_parquet, read_statistical
from analysis_lib.errors import InputError

READERS = {
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], read_excel),
    **dict.fromkeys([".parquet", ".pq"], read_parquet),
    **dict.fromkeys(STATISTICAL, read_statistical),
}


def read_table(path: Path, wanted: Sequence[str] | None, options: ReadOptions) -> RawTable:
    """Read the `wanted` columns, or all for None. An unknown file ending means delimited text."""
    if not path.is_file():
        raise InputError(f"The data file {str(path)!r} does not exist.")
    try:
        if path.stat().st_size == 0:
            raise InputError("The file is empty.")
        table = READERS.get(path.suffix.lower(), read_text)(path, wanted, options)
        if not len(table.index):
            raise InputError("The file has a header but no rows: it is empty.")
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except UnicodeError as error:
        raise InputError(
            f"{path.name}: The text cannot be decoded ({error}). The file is truncated, or needs "
            "its encoding under `read: {encoding: ...}`."
        ) from error
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # each format's library has its own family of errors
        raise InputError(
            f"{path.name}: The file cannot be read ({str(error)[:200]}). It may be truncated or "
            "damaged, or not be what its ending says."
        ) from error
    return table
