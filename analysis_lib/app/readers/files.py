"""Getting at a file's bytes, and telling its format from them, whatever its ending says."""

import io
import re
import shutil
import zipfile
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import pyarrow as pa

from analysis_lib.errors import InputError, quoted

MAX_UNPACKED = 16 << 30  # bytes of a packed file that must be held in memory to be read
ENDINGS = {
    ".xlsx": "workbook",
    ".xlsm": "workbook",
    ".xlsb": "workbook",
    ".xls": "workbook",
    ".ods": "workbook",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".sav": "sav",
    ".zsav": "sav",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".dta": "dta",
}
NAMES = {
    "workbook": "workbook",
    "parquet": "Parquet file",
    "sav": "SPSS file",
    "sas7bdat": "SAS data set",
    "xport": "SAS transport file",
    "dta": "Stata file",
    "text": "text file",
}
SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"\$FL[23]": "sav",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "dta",
}
FROM_R = (
    "This is an R file. Export the table from R, as in "
    '`write.csv(readRDS("data.rds"), "data.csv", row.names = FALSE)`, with `load` in place of '
    "`readRDS` for an .RData file."
)
UNREADABLE = {
    rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]": FROM_R,
    rb"%PDF-": "This is a PDF. Ask for the table as CSV or Excel.",
    rb"7z\xbc\xaf|Rar!\x1a|\xfd7zXZ|BZh\d1AY|\x28\xb5\x2f\xfd|.{257}ustar[\x00 ]": (
        "This is an archive of a kind that is not read. Unpack it, or use zip or gzip."
    ),
    rb"\*\*COMPRESSED\*\*": "This is a SAS CPORT file, which only SAS opens. Export it from there.",
    rb"SQLite format 3|\x00\x01\x00\x00Standard (Jet|ACE)": (
        "This is a database. Export the table as CSV."
    ),
    rb"ARROW1\x00|FEA1": "This is a Feather file. Save the table as Parquet.",
    rb"(?i:(\xef\xbb\xbf)?\s*<(!doctype html|html|\?xml|table))": (
        "This is a web page or XML, whatever its ending. Open it in Excel and save it as .xlsx."
    ),
    rb"version https://git-lfs": "This is only a pointer to the data. Run `git lfs pull`.",
}
_NOT_A_TABLE = re.compile(
    r"(?i)(^|/)(__MACOSX/|[._]|~\$|read_?me|licen[cs]e|thumbs\.db)|\.(html?|pdf|docx?|md|ya?ml)$"
)


@dataclass(frozen=True)
class DataFile:
    """A file on disk, or a `member` of the zip archive there."""

    path: Path
    member: str | None = None

    @property
    def name(self) -> str:
        return PurePosixPath(self.member).name if self.member else self.path.name

    def _stored(self) -> pa.NativeFile:
        if self.member is None:
            return pa.OSFile(str(self.path))
        with zipfile.ZipFile(self.path) as archive:
            return pa.PythonFile(archive.open(self.member), mode="r")

    @property
    def gzipped(self) -> bool:
        with self._stored() as stream:
            return bool(stream.read(2) == b"\x1f\x8b")

    def open(self) -> pa.NativeFile:
        """The content as a stream, unpacked."""
        return pa.CompressedInputStream(self._stored(), "gzip") if self.gzipped else self._stored()

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return bytes(stream.read(size))

    def seekable(self) -> io.BufferedIOBase:
        """The content with random access. A packed file is unpacked in memory, never on disk."""
        if self.member is None and not self.gzipped:
            return self.path.open("rb")
        size = 0
        content = io.BytesIO()
        with self.open() as stream:  # measured first, since what is past the limit may not fit
            for block in iter(lambda: stream.read(1 << 18), b""):
                size += len(block)
                if size > MAX_UNPACKED:
                    raise InputError(
                        f"It unpacks to over {MAX_UNPACKED >> 30} GB. Unpack it first."
                    )
        with self.open() as stream:
            shutil.copyfileobj(stream, content, 1 << 18)
        content.seek(0)
        return content

    def neighbours(self) -> list["DataFile"]:
        """The other files in its archive, and those in its folder."""
        files = [DataFile(path) for path in sorted(self.path.parent.iterdir())]
        if self.member is None:
            return files
        with zipfile.ZipFile(self.path) as archive:
            return [DataFile(self.path, name) for name in archive.namelist()] + files


def identify(file: DataFile) -> tuple[DataFile, str]:
    """The file that holds the table, and its format: a key of `NAMES`."""
    if file.path.is_dir():
        return file, "parquet"
    if file.name.startswith(("~$", ".~lock.")):
        raise InputError(
            "This is the lock file that a spreadsheet program keeps beside an open workbook. Name "
            f"the workbook itself, probably {re.sub(r'^(~[$]|[.]~lock[.])|#$', '', file.name)!r}."
        )
    head = file.head(4096)
    ending = PurePosixPath(file.name.lower().removesuffix(".gz")).suffix
    if not head:
        raise InputError("The file is empty.")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _inside_zip(file)
    for signature, form in SIGNATURES.items():
        if re.match(signature, head):
            return file, form
    if ending in (".rds", ".rda", ".rdata"):
        raise InputError(FROM_R)
    for signature, message in UNREADABLE.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(message)
    if ending in ENDINGS and b"\0\0" in head:
        raise InputError(
            f"Its ending is that of a {NAMES[ENDINGS[ending]]}, but its content is not, and it is "
            "not text either. Save it again from the program that made it."
        )
    return file, "text"


def _inside_zip(file: DataFile) -> tuple[DataFile, str]:
    with file.seekable() as content, zipfile.ZipFile(content) as archive:
        entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    names = [entry.filename for entry in entries]
    if any(re.fullmatch(r"xl/workbook\.(xml|bin)|content\.xml", name) for name in names):
        return file, "workbook"
    if "[Content_Types].xml" in names:
        raise InputError("This is an Office document, but not a workbook.")
    if file.member or file.gzipped:
        raise InputError("This is an archive inside an archive. Unpack the outer one.")
    if any(entry.flag_bits & 1 for entry in entries):
        raise InputError("The archive is protected by a password. Unpack it first.")
    tables = [name for name in names if not _NOT_A_TABLE.search(name)]
    if len(tables) != 1:
        held = f"{len(tables)} files that could be the table: {quoted(tables)}"
        raise InputError(
            f"The archive holds {held if tables else 'no table'}. Unpack it, and name the one file."
        )
    return identify(DataFile(file.path, tables[0]))


Stamps = dict[Path, list[tuple[int, int]]]


def stamps_of(path: Path) -> Stamps:
    """The size and time of a file, or of a folder's parts, to tell later whether it has changed."""
    files = parts_of(path) if path.is_dir() else [path]
    stats = [file.stat() for file in files if file.exists()]
    return {path.absolute(): [(stat.st_size, stat.st_mtime_ns) for stat in stats]}


def parts_of(folder: Path) -> list[Path]:
    """The files of a Parquet data set. Spark's own bookkeeping starts with `_` or a dot."""
    return [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file()
        and not any(
            part.startswith(("_", ".")) and "=" not in part
            for part in path.relative_to(folder).parts
        )
        and (ENDINGS.get(path.suffix.lower()) == "parquet" or DataFile(path).head(4) == b"PAR1")
    ]
