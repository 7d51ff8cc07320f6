"""Files that are packed, misnamed or annotated are read, and the rest are refused for a reason."""

import gzip
import struct
import zipfile

import pytest
import xlsxwriter
import xlwt

import analysis_lib as al
from analysis_lib.app.readers import read_table, table
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.report.manifest import fingerprint
from tests import deliveries
from tests.studies import DATES, assert_same, registry, study_of, write


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("ending", [".csv", ".xlsx", ".parquet", ".dta", ".sav", ".xpt"])
@pytest.mark.parametrize("form", ["zip", "gzip", "misnamed"])
def test_the_content_decides_the_format(tmp_path, ending, form):
    content = write(registry(), tmp_path / f"inner{ending}").read_bytes()
    data = tmp_path / ("d.xls" if ending == ".csv" else "d.csv")
    if form == "zip":
        zipped(data, {f"a/d{ending}": content, "README.txt": "x", "__MACOSX/a/._d": "x"})
    else:
        data.write_bytes(gzip.compress(content) if form == "gzip" else content)
    assert_same(study_of(data, outcome=DATES), registry())


def test_a_star_file_zipped_with_its_layout(tmp_path):
    data = deliveries.write_star(registry(), tmp_path)
    members = {path.name: path.read_bytes() for path in (data, data.with_suffix(".htm"))}
    (folder := tmp_path / "elsewhere").mkdir()
    assert len(study_of(zipped(folder / "star.zip", members)).cohort) == 360


def test_a_partitioned_parquet_folder(tmp_path):
    frame = registry().replace({"center": {"Nord": "007", "Bay": "a/b"}})
    frame.to_parquet(folder := tmp_path / "parts", partition_cols=["center", "donor"])
    (folder / "_SUCCESS").touch()
    assert_same(study_of(folder), frame)
    before = fingerprint(folder)
    (folder / "center=007").rename(folder / "center=008")
    assert fingerprint(folder)["sha256"] != before["sha256"]


@pytest.mark.parametrize(
    "notes",
    [
        "\nSource: the registry\n",
        "(360 rows affected)",
        "* provisional, as of May\r\n\r\nConfidential,,,,,,,,\n,,,,,,,,\n",
        '"Note: deaths, as reported"\n',
    ],
)
def test_notes_under_a_table(tmp_path, notes):
    data = write(registry(), tmp_path / "d.csv")
    data.write_bytes(data.read_bytes() + notes.encode())
    study = study_of(data)
    assert_same(study, registry())
    assert study.cohort.exclusions.steps[0].remaining == 360
    assert "under the table" in study.notices[0]


def test_a_note_under_a_sheet(tmp_path):
    frame = registry()
    frame.loc[362, "center"] = "Source: the registry"
    study = study_of(write(frame, tmp_path / "d.xlsx"))
    assert study.cohort.exclusions.steps[0].remaining == 360


def test_a_short_row_inside_the_table_is_no_note_and_no_truncation(tmp_path):
    lines = write(registry(), data := tmp_path / "d.csv").read_text().splitlines()
    data.write_text("\n".join([*lines[:50], "See the notes", *lines[50:]]))
    with pytest.raises(al.InputError, match="line 51 has 1") as error:
        study_of(data)
    assert "truncated" not in str(error.value)


@pytest.mark.parametrize("sep", [" ", "\t"])
def test_a_table_as_r_writes_it(tmp_path, sep):
    frame = registry().iloc[:, :5].rename(index=lambda k: str(k + 1))
    frame.to_csv(data := tmp_path / "d.txt", sep=sep, index_label=False, quoting=2)
    assert_same(study_of(data), registry())


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("~$d.xlsx", b"\x05Maria" + b" " * 160, "lock file.*'d.xlsx'"),
        ("d.rds", gzip.compress(b"X\n\0\0\0\3\0\4", mtime=0), "R file.*write.csv"),
        ("d.csv", gzip.compress(b"RDX3\nX\n\0", mtime=0), "R file"),
        ("d.xls", b"<html><table><tr><td>1", "web page"),
        ("d.xpt", b"**COMPRESSED** **COMPRESSED**\0\0", "CPORT"),
        ("d.dta", b"\0\0\7\7" * 99, "ending is that of a Stata file, but its content is not"),
        ("d.xlsx", b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "password"),
        ("d.7z", b"7z\xbc\xaf\x27\x1c\0\0", "archive"),
    ],
)
def test_a_whole_file_is_never_called_damaged(tmp_path, name, content, message):
    (data := tmp_path / name).write_bytes(content)
    with pytest.raises(al.InputError, match=message) as error:
        study_of(data)
    assert "damaged" not in str(error.value)


def test_an_archive_with_two_tables_names_them(tmp_path):
    with pytest.raises(al.InputError, match=r"'a\.csv', 'b\.csv'"):
        study_of(zipped(tmp_path / "d.zip", {"a.csv": "x", "b.csv": "x"}))


def test_text_past_the_row_limit_is_refused_before_its_end(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 1000)
    whole = gzip.compress(b"center,days,status\n" + b"a,1,1\n" * 9_000_000, 1)
    (data := tmp_path / "d.csv.gz").write_bytes(whole[:-100])  # reading to the end would fail
    with pytest.raises(al.InputError, match="too many rows"):
        study_of(data)


def xlsx(path):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["a", "b"])
        sheet.write_row(1, 0, [1, 2])
        sheet.write(2, 0, 3)
        sheet.write_formula(2, 1, "=1/0", None, "#DIV/0!")


def xls(path):
    sheet = (book := xlwt.Workbook()).add_sheet("s")
    for row, column, value in [(0, 0, "a"), (0, 1, "b"), (1, 0, 1), (1, 1, 2), (2, 0, 3)]:
        sheet.write(row, column, value)
    sheet.row(2).set_cell_error(1, 7)
    book.save(path)


def ods(path):
    def row(*cells):
        tags = (
            f"<table:table-cell {kind}><text:p>{text}</text:p></table:table-cell>"
            for kind, text in cells
        )
        return f"<table:table-row>{''.join(tags)}</table:table-row>"

    word, number = (
        'office:value-type="string"',
        'office:value-type="float" office:value="{}"'.format,
    )
    error = f'{word} office:string-value="" calcext:value-type="error"', "#DIV/0!"
    rows = (
        row((word, "a"), (word, "b"))
        + row((number(1), 1), (number(2), 2))
        + row((number(3), 3), error)
    )
    sheet = f'<table:table table:name="s">{rows}</table:table>'
    content = f"<office:document-content>{sheet}</office:document-content>"
    members = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": content}
    zipped(path, members | {"META-INF/manifest.xml": "<manifest:manifest/>"})


def xlsb(path):
    def record(kind, body=b""):
        return (
            bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7])
            + bytes([len(body)])
            + body
        )

    def text(words):
        return struct.pack("<I", len(words)) + words.encode("utf-16-le")

    def row(number, *cells):
        parts = (
            record(kind, struct.pack("<II", k, 0) + body) for k, (kind, body) in enumerate(cells)
        )
        return record(0, struct.pack("<I", number) + bytes(13)) + b"".join(parts)

    one, two, three = ((5, struct.pack("<d", value)) for value in (1, 2, 3))
    rows = row(0, (6, text("a")), (6, text("b"))) + row(1, one, two) + row(2, three, (3, b"\7"))
    sheet = (
        record(129) + record(148, struct.pack("<4I", 0, 2, 0, 1)) + record(145) + rows + record(146)
    )
    book = record(156, bytes(8) + text("r") + text("s")) + record(144) + record(132)
    link = '<Relationship Id="r" Type="worksheet" Target="worksheets/s.bin"/>'
    root = (
        '<Relationships><Relationship Id="r" Target="xl/workbook.bin" Type="http://schemas.'
        'openxmlformats.org/officeDocument/2006/relationships/officeDocument"/></Relationships>'
    )
    members = {"xl/workbook.bin": book, "xl/worksheets/s.bin": sheet, "_rels/.rels": root}
    zipped(path, members | {"xl/_rels/workbook.bin.rels": f"<Relationships>{link}</Relationships>"})


@pytest.mark.parametrize("make", [xlsx, xls, ods, xlsb])
def test_an_error_cell_is_read_as_its_text(tmp_path, make):
    make(path := tmp_path / f"d.{make.__name__}")
    assert read_table(path, ["a", "b"], ReadOptions()).column("b", [0, 1]).tolist() == [
        "2",
        "#DIV/0!",
    ]


@pytest.mark.parametrize("ending", [".csv", ".xlsx"])
@pytest.mark.parametrize("column", ["center", "died", "urea"])
def test_an_error_cell_is_never_a_blank_or_a_level(tmp_path, ending, column):
    frame, data = registry().astype(object), tmp_path / f"d{ending}"
    settings = {"engine": "openpyxl"} if ending == ".xlsx" else {}
    frame.loc[4, column] = "#REF!"
    with pytest.raises(al.InputError, match=f"'{column}' has a spreadsheet's error cells.* 6"):
        study_of(write(frame, data, **settings), outcome=DATES)
    frame.loc[4, column] = "#N/A"
    assert (
        "'#N/A', read as no value"
        in study_of(write(frame, data, **settings), outcome=DATES).notices[0]
    )
    assert study_of(data, f'variables: {{{column}: {{missing: "#N/A"}}}}', DATES).notices == ()


def test_a_formula_without_its_result_is_an_error(tmp_path):
    frame = registry().astype(object)
    frame.loc[4, "died"] = "=H6"
    with pytest.raises(al.InputError, match="UNCALCULATED"):
        study_of(write(frame, tmp_path / "d.xlsx", engine="openpyxl"), outcome=DATES)
