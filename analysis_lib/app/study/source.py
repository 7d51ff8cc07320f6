"""A study's data file, and any file joined to it, read as the study's variables."""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from copy import copy
from importlib.util import find_spec
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from analysis_lib.app.readers import read_table
from analysis_lib.app.readers.dates import DateReader, period_starts
from analysis_lib.app.readers.files import Stamps, stamps_of
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.readers.table import RawTable, header_key
from analysis_lib.app.study import fields, joining
from analysis_lib.app.study.derived import derive
from analysis_lib.app.study.spec import Derive, SourceSpec
from analysis_lib.arrays import BoolArray, IntArray
from analysis_lib.errors import InputError, Problems, quoted, suggestion
from analysis_lib.findings import Finding, notice
from analysis_lib.patients import bounds, coding
from analysis_lib.patients.codebook import Codebook
from analysis_lib.patients.numbers import TEXT, numbers_and_bounds, substitute

# Far more steps than any real derivation has, and far fewer than Python's recursion limit allows.
MAX_DERIVATION_DEPTH = 20


def resolve(name: str, folder: Path) -> Path:
    """A path relative to the study file. `lifelines:lung` is the data set in that package."""
    if name == "lifelines:lung" and (package := find_spec("lifelines")):
        return Path(str(package.origin)).parent / "datasets" / "lung.csv"
    path = folder / os.path.expanduser(name)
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
    as_read : the numbers and dates that were asked for, before the study changed them
    """

    def __init__(self, spec: SourceSpec, folder: Path, needed: Mapping[str, str | None]) -> None:
        self.spec = spec
        self._asked = list(needed)
        self.own_notices: list[str] = []
        self.as_read: dict[str, pd.Series] = {}
        self.bound_cells: dict[str, pd.Series] = {}  # of those numbers, the cells written as bounds
        self._ruled: set[str] = set()
        self._needs: dict[str, set[str]] = {}
        self._kinds: dict[str, str | None] = {}
        self.left_out: dict[str, IntArray] = {}
        for name, kind in needed.items():
            self._trace(name, kind, ())
        wanted = sorted(set().union(*self._needs.values()))
        self.files: list[Path] = []
        self.stamps: Stamps = {}
        self.tables: list[tuple[RawTable, ReadOptions]] = []
        key = [spec.join.key] if spec.join else []
        self.main = self._read(spec.data, spec.read, folder, wanted + key)
        self.rows: IntArray = self.main.filled_rows()
        self._in_both: RawTable | None = None
        if spec.join:
            others = [name for name in wanted if name not in self.main.fetch]
            self._read(spec.join.data, spec.join.read, folder, others + key)
            for table, _ in self.tables:
                if spec.join.key not in table.fetch:
                    raise InputError(f"Key `join.key`: {_no_column(spec.join.key, [table])}")
            self._in_both = self._read_shared(spec.join.key, others)
            if not others:
                self.own_notices.append(
                    notice(f"No column is taken from the joined file {spec.join.data!r}")
                )
        present = {name for table, _ in self.tables for name in table.fetch}
        self.absent = {name: lack for name in self._needs if (lack := self._lacks(name, present))}
        self._date_readers = [self._date_reader(*each) for each in self.tables]
        self._partners: tuple[IntArray, IntArray] | None = None

    def _trace(self, name: str, kind: str | None, path: tuple[str, ...]) -> None:
        """Record the columns behind a variable, and the type of each variable on the way."""
        if name in path or len(path) > MAX_DERIVATION_DEPTH:
            raise InputError(f"Key `variables.{name}.derive`: {name!r} is derived from itself.")
        variable = self.spec.variable(name)
        self._kinds[name] = self._kinds.get(name) or variable.kind or kind
        if name not in self._needs:
            inputs = variable.derive.inputs() if variable.derive else {}
            for other, other_kind in inputs.items():
                self._trace(other, other_kind, (*path, name))
            columns = set().union(*(self._needs[other] for other in inputs))
            self._needs[name] = columns or {variable.column or name}

    def _lacks(self, name: str, present: set[str]) -> str:
        """The name of a column that a variable needs and the files lack, or "" if there is none."""
        how = self.spec.variable(name).derive
        if not how:
            return min(self._needs[name] - present, default="")
        return min(
            min(filter(None, (self._lacks(each, present) for each in inputs)), default="")
            for inputs in how.alternatives()
        )

    def _read(self, name: str, options: ReadOptions, folder: Path, wanted: list[str]) -> RawTable:
        if options.layout:
            options = options.model_copy(update={"layout": str(resolve(options.layout, folder))})
        path = resolve(name, folder)
        self.stamps |= stamps_of(path)
        table = read_table(path, wanted, options)
        self.files += filter(None, [path, table.layout])
        self.tables.append((table, options))
        return table

    def _read_shared(self, key: str, others: list[str]) -> RawTable | None:
        """The joined file's key, and its own copy of the needed columns that the first file has.

        They are read apart, since asking for them at once could choose another sheet or header.
        """
        joined, options = self.tables[1]
        headers = set(map(header_key, joined.header)) - {header_key(key)}
        shared = [name for name in self.main.fetch if header_key(name) in headers]
        if not shared:
            return None
        table = read_table(joined.path, [*shared, *others, key], options)
        return table if table.header == joined.header else None

    @property
    def notices(self) -> list[str]:
        of_bounds = [n for cells in self.bound_cells.values() for n in bounds.read_as_bounds(cells)]
        of_files = [n for table, _ in self.tables for n in table.notices]
        return list(dict.fromkeys([*self.own_notices, *of_bounds, *of_files]))

    def notice(self, text: str) -> None:
        self.own_notices.append(text)

    @property
    def names(self) -> list[str]:
        """The variables that the study uses, directly or to derive others."""
        return list(self._needs)

    def _users(self, name: str) -> tuple[str, ...]:
        """The variables with a role in the study that are `name`, or are derived from it."""
        return tuple(user for user in self._asked if self._needs[name] <= self._needs[user])

    def kind(self, name: str) -> str | None:
        return self._kinds[name]

    def count_left_out(self, name: str) -> dict[str, pd.Series]:
        """For each reason in `left_out`, the number of rows excluded at each value of `name`."""
        aside = copy(self)
        counts = {}
        for reason, rows in self.left_out.items():
            aside.rows = rows
            aside.as_read = {}
            aside.bound_cells = {}
            aside.own_notices = []
            with suppress(InputError):  # rows outside the study need not be readable
                counts[reason] = aside.get(name, "id").value_counts(sort=False)
        return counts

    def keep(self, chosen: BoolArray, reason: str = "") -> None:
        if reason and not chosen.all():
            self.left_out[reason] = self.rows[~chosen]
        self.rows = self.rows[chosen]
        self.as_read = {name: values[chosen] for name, values in self.as_read.items()}
        self.bound_cells = {
            n: cells[cells.index.isin(self.index)] for n, cells in self.bound_cells.items()
        }

    @property
    def index(self) -> pd.Index:
        """The number that a user sees beside each current row."""
        return self.main.index[self.rows]

    def header(self, name: str) -> str:
        return self.spec.variable(name).column or name

    def _which(self, name: str) -> int:
        """The position in `tables` of the one that holds a variable."""
        return 0 if self.header(name) in self.main.fetch else len(self.tables) - 1

    def codebook(self, name: str) -> Codebook:
        return self.tables[self._which(name)][0].codebook(self.header(name))

    def get(self, name: str, kind: str | None = None, meant: Collection[str] = ()) -> pd.Series:
        """A variable over the current rows: floats, dates or text categories.

        The codes in `meant` are kept, although the file declares them missing.
        """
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
            values = derive(variable.derive, self._inputs(name, variable.derive)).rename(name)
            return fields.adjusted(values, variable) if variable.kind == "number" else values
        if kind == "date" and name in self.as_read and self.as_read[name].dtype != float:
            return self.as_read[name].rename(name)
        column = self._raw(name, fields.NO_ID if kind == "id" else fields.MISSING, meant)
        book = self.codebook(name)
        notices = self.own_notices
        kind = kind or self._kinds[name] or fields.kind_of(column, book, notices)
        if kind == "date":
            self.as_read[name] = self._dates(name, column)
            return self.as_read[name].rename(name)
        if kind == "number":
            self.as_read[name] = self._numbers(name, column)
            values = fields.adjusted(self.as_read[name].rename(name), variable)
            self.own_notices += self._unsettled_rule(name, values)
            return values
        exact_case = self.tables[self._which(name)][1].exact_case
        by_label = kind == "category"
        return fields.as_category(column, variable, book, by_label, exact_case, notices).rename(
            name
        )

    def _inputs(self, name: str, how: Derive) -> dict[str, pd.Series]:
        """The inputs of a derived variable. One that the data lack is missing in every row."""
        kinds = how.inputs()
        columns = self.get_all({each: kinds[each] for each in kinds if each not in self.absent})
        for each in filter(self.absent.__contains__, kinds):
            cause = f"{name!r} is derived without the column {self.absent[each]!r}"
            self.notice(Finding(f"{cause}, which the data lack"))
        blank = pd.Series(np.nan, self.index)
        return {each: columns.get(each, blank).rename(self.header(each)) for each in kinds}

    def _numbers(self, name: str, column: pd.Series) -> pd.Series:
        (table, options) = self.tables[self._which(name)]
        variable = self.spec.variable(name)
        if column.dtype == TEXT:
            if variable.subtract:  # such a number is a code, and an export may add its label
                column = substitute(column, r"^(\d+): .*$", r"\1")
            stored = self.codebook(name).holds == "number"
            mark = "." if stored else variable.decimal or options.decimal
            text = bounds.with_points(column) if stored else column
            numbers, cells = numbers_and_bounds(text, mark, table.decimal, self.own_notices)
            column = fields.without_missing(numbers, variable)  # however the code was spelled
            if len(cells):
                self.bound_cells[name] = cells
                column = column.fillna(numbers[cells.index])  # `>999` is not the code 999
        return coding.numbers(column)

    def _unsettled_rule(self, name: str, values: pd.Series) -> Iterator[Finding]:
        """A caution if a bound such as `>90` could lie on either side of an inclusion limit."""
        rule = self.spec.include.get(name)
        cells = self.bound_cells.get(name)
        if rule is None or cells is None or name in self._ruled:
            return
        self._ruled.add(name)
        low, high = pd.to_numeric(pd.Series([rule.min, rule.max]), errors="coerce")
        numbers = values[cells.index]
        above = bounds.sides(cells) > 0
        open_above = (numbers < low) | (numbers <= high)
        open_below = (numbers > high) | (numbers >= low)
        unsettled = np.where(above, open_above, open_below)
        if unsettled.any():
            yield Finding(
                f"The rule on {name!r} took some bounds as exact, although their true values may "
                "lie on the other side of its limit",
                f"Move the limit of `include.{name}`, so that it keeps or leaves out all that a "
                "bound stands for.",
                values=quoted(cells[unsettled].unique(), 3),
                rows=coding.rows(cells, unsettled),
            )

    def holds_dates(self, name: str) -> bool:
        """Whether a variable holds dates, by its declared or stored type, or by most cells."""
        kind = self._kinds[name]
        if kind or name in self.absent or self.spec.variable(name).derive:
            return kind == "date"
        book = self.codebook(name)
        stored = book.holds == "date" or bool(book.period)
        return stored or fields.holds_dates(self._raw(name, fields.MISSING))

    def _dates(self, name: str, column: pd.Series) -> pd.Series:
        period = self.codebook(name).period
        if period:
            dates = period_starts(self._numbers(name, column), period, self.own_notices)
        else:
            dates = self._date_readers[self._which(name)].read(column)
        return fields.without_missing(dates, self.spec.variable(name))

    def among(self, name: str, names: Collection[str], values: pd.Series) -> BoolArray:
        """Which rows have one of `names`, as a level of their `values` or as a code or label."""
        book = self.codebook(name)
        chosen = np.zeros(len(self.rows), dtype=bool)
        recoded = self.spec.variable(name).recode or self.spec.variable(name).derive
        views = [(values, Codebook() if recoded else book)]
        if not self.spec.variable(name).derive:
            views.insert(1 if recoded else 0, (self._stored(name), book))
        for column, labels in views:
            if names:
                codes, spellings = fields.spelled_values(column)
                found = labels.find(names, spellings)
                meant = np.zeros(len(spellings) + 1, dtype=bool)
                meant[list(chain(*found.values()))] = True
                chosen |= meant[codes]
                names = [each for each in names if not found[each]]
        return chosen

    def level_of(self, name: str, code: str) -> str:
        """The level that a code or value label stands for, or the code if it has none or many."""
        values = self.get(name, "category")
        if code in values.cat.categories:
            return code
        meant = values[self.among(name, [code], values)].dropna().unique()
        return str(meant[0]) if len(meant) == 1 else code

    def spellings(self, name: str) -> list[str]:
        """The distinct values of a variable's own column, in the whole file."""
        table = self.tables[self._which(name)][0]
        column = table.column(self.header(name), np.arange(len(table.index)))
        return fields.spelled_values(column)[1]

    def get_all(self, kinds: Mapping[str, str | None]) -> dict[str, pd.Series]:
        """Several variables, with all of their problems in one error."""
        columns = {}
        problems = Problems()
        for name, kind in kinds.items():
            with problems.gather():
                columns[name] = self.get(name, kind)
        problems.raise_any()
        return columns

    def is_blank(self, name: str) -> bool:
        """Whether a variable has no value in any current row."""
        variable = self.spec.variable(name)
        if variable.if_missing is not None:
            return False
        if variable.derive:
            with suppress(InputError):  # raised again when the variable is read
                return bool(self.get(name).isna().all())
            return False
        if self._which(name) == 0:
            sample = self.main.column(self.header(name), self.rows[:100])
            if fields.without_missing(sample, variable, book=self.codebook(name)).notna().any():
                return False
        return bool(self._raw(name, fields.MISSING).isna().all())

    def identifiers(self, name: str) -> pd.Series:
        """A column of patient ids as text, without the cost of making categories of them."""
        if name in self.absent:
            self.get(name)
        return _identifiers(self._raw(name, fields.NO_ID))

    def _stored(self, name: str) -> pd.Series:
        """A variable's column over the current rows, as the file has it."""
        header = self.header(name)
        if self._which(name) == 0:
            return self.main.column(header, self.rows)
        joined = self.tables[1][0]
        values = joined.column(header, np.arange(len(joined.index))).array
        values = values.take(self.partner_rows(), allow_fill=True)
        return pd.Series(values, index=self.index, name=header)

    def _raw(self, name: str, blanks: tuple[str, ...], meant: Collection[str] = ()) -> pd.Series:
        """A variable's column without its missing codes."""
        column = self._stored(name)
        variable = self.spec.variable(name)
        if fields.has_error_cells(column, variable, self.own_notices):
            blanks = (*blanks, "#n/a")
        return fields.without_missing(column, variable, blanks, self.codebook(name), meant)

    def partner_rows(self) -> IntArray:
        """For each current row, its row in the joined file, or -1."""
        if self._partners is None or self._partners[0] is not self.rows:
            assert self.spec.join
            joined = self.tables[1][0]
            key = self.spec.join.key
            rows = joined.filled_rows()
            theirs = _identifiers(joined.column(key, rows))
            ours = _identifiers(self.main.column(key, self.rows))
            used = theirs.isin(ours.dropna()).to_numpy()
            repeated = theirs.duplicated(keep=False) & used
            coding.reject(theirs, repeated, f"duplicate keys in the joined file {joined.path.name}")
            partners = np.append(rows[used], -1)[pd.Index(theirs[used]).get_indexer(ours)]
            if (partners < 0).any() and not used.all():
                known = _identifiers(self.main.column(key, np.arange(len(self.main.index))))
                joining.refuse_misspelt_keys(
                    ours[partners < 0],
                    theirs[~theirs.isin(known)],
                    joined.path.name,
                    any(options.exact_case for _, options in self.tables),
                    self.spec.variable(key).real,
                )
            if len(ours) and not used.any():
                raise InputError(f"No value of the key {key!r} occurs in both files.")
            self._partners = self.rows, partners
        return self._partners[1]

    def disagreements(self) -> Iterator[tuple[str, pd.Index]]:
        """Each needed column that the joined file has with other values, and the rows.

        Rows that a rule left out count too, since the other value might have kept them.
        """
        joined = self._in_both
        if not joined or not self.spec.join:
            return
        key = self.spec.join.key
        rows = joined.filled_rows()
        theirs = _identifiers(joined.column(key, rows))
        single = (theirs.notna() & ~theirs.duplicated()).to_numpy()
        ours = _identifiers(self.main.column(key, np.arange(len(self.main.index))))
        partners = pd.Index(theirs[single]).get_indexer(ours)
        matched = np.flatnonzero(partners >= 0)
        wanted, order = np.unique(rows[single][partners[matched]], return_inverse=True)
        ruled = {column for name in self.spec.include for column in self._needs[name]}
        for name in [name for name in joined.fetch if name in self.main.fetch and name != key]:
            first = self.main.column(name, matched)
            second = joined.column(name, wanted).iloc[order]
            differ = joining.differ(first, second, self.main.codebook(name), joined.codebook(name))
            if name not in ruled:
                differ &= np.isin(matched, self.rows)
            if differ.any():
                yield name, first.index[differ]

    def unmatched(self) -> int:
        """How many current rows have no partner in the joined file."""
        return int((self.partner_rows() < 0).sum()) if self.spec.join else 0

    def _date_reader(self, table: RawTable, options: ReadOptions) -> DateReader:
        dates = [name for name, kind in self._kinds.items() if kind == "date"]
        declared = [(self.header(name), self.spec.variable(name)) for name in dates]

        def columns() -> Iterator[pd.Series]:  # with `self`, a cycle would keep the file in memory
            for header, variable in declared:
                if header in table.fetch:
                    column = table.column(header, np.arange(len(table.index)))
                    yield fields.without_missing(column, variable)

        return DateReader(options, columns, self.own_notices)


def _identifiers(column: pd.Series) -> pd.Series:
    text = substitute(column.astype(TEXT), f"^{coding.WHOLE_NUMBER.pattern}$", r"\1")
    return text.mask(text.isin(fields.NO_ID))


def _no_column(name: str, tables: list[RawTable]) -> str:
    files = " or ".join(table.path.name for table in tables)
    known = [header for table in tables for header in table.header if header]
    return f"There is no column {name!r} in {files}. {suggestion(name, known)}"
