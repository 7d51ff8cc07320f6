"""A study's data file (and the one joined to it), seen through the study's declarations."""

from collections.abc import Iterator, Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, IntArray
from analysis_lib.data import coding
from analysis_lib.data.readers import read_table
from analysis_lib.data.readers.dates import DateReader
from analysis_lib.data.readers.dialect import layout_of
from analysis_lib.data.readers.numbers import parse_numbers
from analysis_lib.data.readers.options import ReadOptions
from analysis_lib.data.readers.table import TEXT, RawTable, substitute
from analysis_lib.data.study import fields
from analysis_lib.data.study.derived import derive
from analysis_lib.data.study.spec import SourceSpec
from analysis_lib.errors import InputError, Problems, suggestion

MAX_DERIVATION_DEPTH = 20


def resolve(name: str, folder: Path) -> Path:
    """A path relative to the study file. `lifelines:lung` is the data set in that package."""
    if name == "lifelines:lung" and (package := find_spec("lifelines")):
        return Path(str(package.origin)).parent / "datasets" / "lung.csv"
    path = folder / Path(name).expanduser()
    return path if path.exists() else folder / name.replace("\\", "/")


class Source:
    """Reads the columns behind some variables, and interprets them on request.

    Parameters
    ----------
    needed : mapping from each variable to the type that its role demands
        "number", "category", "date", "code" (a category without the file's value labels), "id"
        (a code of which `NA` is a value), or None.

    Attributes
    ----------
    rows : the positions of the rows still in the study
    absent : for each variable that cannot be had, the column that the files lack
    """

    def __init__(self, spec: SourceSpec, folder: Path, needed: Mapping[str, str | None]) -> None:
        self.spec = spec
        self.own_notices: list[str] = []
        self._needs: dict[str, set[str]] = {}
        self._kinds: dict[str, str | None] = {}
        for name, kind in needed.items():
            self._trace(name, kind, ())
        wanted = sorted(set().union(*self._needs.values()))
        self.files: list[Path] = []
        self.tables: list[tuple[RawTable, ReadOptions]] = []
        key = [spec.join.key] if spec.join else []
        self.main = self._read(spec.data, spec.read, folder, wanted + key)
        self.rows: IntArray = self.main.filled_rows()
        if spec.join:
            others = [name for name in wanted if name not in self.main.fetch]
            self._read(spec.join.data, spec.join.read, folder, others + key)
            for table, _ in self.tables:
                if spec.join.key not in table.fetch:
                    raise InputError(f"Key `join.key`: {_no_column(spec.join.key, [table])}")
            if not others:
                self.own_notices.append(
                    f"No column is taken from the joined file {spec.join.data!r}."
                )
        present = {name for table, _ in self.tables for name in table.fetch}
        self.absent = {name: min(lack) for name, c in self._needs.items() if (lack := c - present)}
        self._date_reader = cache(self._new_date_reader)
        self._partners: tuple[IntArray, IntArray] | None = None

    def _trace(self, name: str, kind: str | None, chain: tuple[str, ...]) -> None:
        """Record the columns behind a variable, and the type of each variable on the way."""
        if name in chain or len(chain) > MAX_DERIVATION_DEPTH:
            raise InputError(f"Key `variables.{name}.derive`: {name!r} is derived from itself.")
        variable = self.spec.variable(name)
        self._kinds[name] = self._kinds.get(name) or variable.kind or kind
        if name not in self._needs:
            inputs = variable.derive.inputs() if variable.derive else {}
            for other, other_kind in inputs.items():
                self._trace(other, other_kind, (*chain, name))
            columns = set().union(*(self._needs[other] for other in inputs))
            self._needs[name] = columns or {variable.column or name}

    def _read(self, name: str, options: ReadOptions, folder: Path, wanted: list[str]) -> RawTable:
        if options.layout:
            options = options.model_copy(update={"layout": str(resolve(options.layout, folder))})
        table = read_table(path := resolve(name, folder), wanted, options)
        self.files += filter(None, [path, layout_of(path, options)])
        self.tables.append((table, options))
        return table

    @property
    def notices(self) -> list[str]:
        return list(
            dict.fromkeys(self.own_notices + [n for t, _ in self.tables for n in t.notices])
        )

    def notice(self, text: str) -> None:
        self.own_notices.append(text)

    @property
    def names(self) -> list[str]:
        """The variables that the study uses, directly or to derive others."""
        return list(self._needs)

    def kind(self, name: str) -> str | None:
        return self._kinds[name]

    def keep(self, chosen: BoolArray) -> None:
        self.rows = self.rows[chosen]

    def get(self, name: str, kind: str | None = None) -> pd.Series:
        """A variable over the current rows: floats, dates or text categories."""
        variable = self.spec.variable(name)
        if name in self.absent:
            raise InputError(_no_column(self.absent[name], [table for table, _ in self.tables]))
        if (
            kind
            and variable.kind
            and variable.kind != ("category" if kind in ("id", "code") else kind)
        ):
            raise InputError(
                f"Key `variables.{name}`: it is a {variable.kind}, but is used as a {kind}."
            )
        if variable.derive:
            inputs = self.get_all(variable.derive.inputs())
            values = derive(variable.derive, inputs).rename(name)
            return values if variable.kind == "date" else fields.adjusted(values, variable)
        which, column = self._raw(name, fields.NO_ID if kind == "id" else fields.MISSING)
        table, options = self.tables[which]
        labels = {} if kind in ("id", "code") else table.labels.get(str(column.name), {})
        kind = kind or self._kinds[name] or fields.inferred_kind(column, labels)
        if kind == "date":
            return fields.without_missing(self._date_reader(which).read(column), variable).rename(
                name
            )
        if kind == "number":
            if column.dtype == TEXT:
                column = parse_numbers(column, options.decimal, table.decimal)
                column = fields.without_missing(column, variable)  # however the code was spelled
            return fields.adjusted(coding.numbers(column).rename(name), variable)
        return fields.category(
            column, variable, labels, options.exact_case, self.own_notices
        ).rename(name)

    def get_all(self, kinds: Mapping[str, str | None]) -> dict[str, pd.Series]:
        """Several variables, with all of their problems in one error."""
        columns, problems = {}, Problems()
        for name, kind in kinds.items():
            with problems.gather():
                columns[name] = self.get(name, kind)
        problems.raise_any()
        return columns

    def is_blank(self, name: str) -> bool:
        """Whether a variable's own column is empty in every current row."""
        if self.spec.variable(name).derive or self.spec.variable(name).if_missing is not None:
            return False
        header = self.spec.variable(name).column or name
        sample = self.main.column(header, self.rows[:100]) if header in self.main.fetch else None
        if (
            sample is not None
            and fields.without_missing(sample, self.spec.variable(name)).notna().any()
        ):
            return False
        return bool(self._raw(name, fields.MISSING)[1].isna().all())

    def identifiers(self, name: str) -> pd.Series:
        """A column of patient ids as text, without the cost of making categories of them."""
        if name in self.absent:
            self.get(name)
        return _identifiers(self._raw(name, fields.NO_ID)[1])

    def _raw(self, name: str, blanks: tuple[str, ...]) -> tuple[int, pd.Series]:
        """Which table holds a variable, and its values without the missing codes."""
        variable = self.spec.variable(name)
        header = variable.column or name
        if header in self.main.fetch:
            return 0, fields.without_missing(self.main.column(header, self.rows), variable, blanks)
        joined = self.tables[1][0]
        values = joined.column(header, np.arange(len(joined.index))).array
        values = values.take(self._partner_rows(), allow_fill=True)
        column = pd.Series(values, index=self.main.index[self.rows], name=header)
        return 1, fields.without_missing(column, variable, blanks)

    def _partner_rows(self) -> IntArray:
        """For each current row, its row in the joined file, or -1."""
        if self._partners is None or self._partners[0] is not self.rows:
            assert self.spec.join
            joined, key = self.tables[1][0], self.spec.join.key
            rows = joined.filled_rows()
            theirs = _identifiers(joined.column(key, rows))
            ours = _identifiers(self.main.column(key, self.rows))
            used = theirs.isin(ours.dropna()).to_numpy()
            repeated = theirs.duplicated(keep=False) & used
            coding.reject(theirs, repeated, f"duplicate keys in the joined file {joined.path.name}")
            partners = np.append(rows[used], -1)[pd.Index(theirs[used]).get_indexer(ours)]
            if len(ours) and not used.any():
                raise InputError(f"No value of the key {key!r} occurs in both files.")
            self._partners = self.rows, partners
        return self._partners[1]

    def unmatched(self) -> int:
        """How many current rows have no partner in the joined file."""
        return int((self._partner_rows() < 0).sum()) if self.spec.join else 0

    def _new_date_reader(self, which: int) -> DateReader:
        table, options = self.tables[which]

        def columns() -> Iterator[pd.Series]:
            for name, kind in self._kinds.items():
                variable = self.spec.variable(name)
                if kind == "date" and (variable.column or name) in table.fetch:
                    column = table.column(variable.column or name, np.arange(len(table.index)))
                    yield fields.without_missing(column, variable)

        return DateReader(options, columns, self.own_notices)


def _identifiers(column: pd.Series) -> pd.Series:
    text = substitute(column.astype(TEXT), f"^{coding.WHOLE_NUMBER.pattern}$", r"\1")
    return text.mask(text.isin(fields.NO_ID))


def _no_column(name: str, tables: list[RawTable]) -> str:
    files = " or ".join(table.path.name for table in tables)
    known = [header for table in tables for header in table.header if header]
    return f"There is no column {name!r} in {files}. {suggestion(name, known)}"
