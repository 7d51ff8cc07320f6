"""A study's data file, and any file joined to it, read as the study's variables."""

import os
from collections.abc import Collection, Iterator
from contextlib import suppress
from copy import copy
from importlib.util import find_spec
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype

from analysis_lib.app.readers import read_table
from analysis_lib.app.readers.dates import DateReader, period_starts
from analysis_lib.app.readers.dialect import HEAD_ROWS, HEADER_LIMIT
from analysis_lib.app.readers.files import Stamps, stamps_of
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.readers.table import RawTable
from analysis_lib.app.study import fields
from analysis_lib.app.study.derived import derive
from analysis_lib.app.study.joining import Match, as_ids
from analysis_lib.app.study.spec import Derive, Join, Kinds, SourceSpec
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
    if name == "lifelines:lung":
        package = find_spec("lifelines")
        if package:
            return Path(str(package.origin)).parent / "datasets/lung.csv"
    path = folder / os.path.expanduser(name)
    return path if path.exists() else folder / name.replace("\\", "/")


class Source:
    """Reads the columns behind some variables, and interprets them on request.

    Parameters
    ----------
    needed : the variables, each with the type that its role demands

    Attributes
    ----------
    rows : the positions of the rows still in the study
    absent : for each variable that cannot be had, the column that the files lack
    as_read : the numbers and dates that were asked for, before the study changed them
    bound_cells : of those numbers, the cells that were written as bounds
    """

    def __init__(self, spec: SourceSpec, folder: Path, needed: Kinds) -> None:
        self.spec = spec
        self._asked = list(needed)
        self.own_notices: list[str] = []
        self.as_read: dict[str, pd.Series] = {}
        self.bound_cells: dict[str, pd.Series] = {}
        self.left_out: dict[str, IntArray] = {}
        self._unchecked_rules = dict(spec.include)

        # Find the columns behind each variable.
        self._needs: dict[str, set[str]] = {}
        self._kinds: dict[str, str | None] = {}
        for name, kind in needed.items():
            self._trace(name, kind, [])
        wanted = sorted(set(chain(*self._needs.values())))

        # Read them from the first file, and those that it lacks from the joined file.
        self.files: list[Path] = []
        self.stamps: Stamps = {}
        self.tables: list[tuple[RawTable, ReadOptions]] = []
        self._date_readers: list[DateReader] = []
        join = spec.join
        self.main = self._read(spec, folder, [*wanted, join.key] if join else wanted)
        if join:
            others = [name for name in wanted if name not in self.main.fetch]
            joined = self._read(join, folder, [*others, join.key])
            for table in self.main, joined:
                if join.key not in table.fetch:
                    raise InputError(f"Key `join.key`: {_no_column(join.key, [table])}")
            self._match = Match(self.main, joined, join.key, self.tables[1][1])
            if not others:
                self.notice(notice(f"No column is taken from the joined file {join.data!r}"))

        # Start with all the rows that are not empty.
        self.rows = self.main.filled_rows()
        self._checked_rows: IntArray | None = None

        # Find what is absent. A derived variable comes after its inputs.
        self.absent: dict[str, str] = {}
        for name in self._needs:
            how = spec.variable(name).derive
            if how:
                if not how.can_do_without(self.absent):
                    self.absent[name] = min(filter(None, map(self.absent.get, how.inputs())))
            elif self.header(name) not in self._table(name).fetch:
                self.absent[name] = self.header(name)

    def _trace(self, name: str, kind: str | None, path: list[str]) -> None:
        """Record the columns behind a variable, and the type of each variable on the way."""
        if name in path or len(path) > MAX_DERIVATION_DEPTH:
            raise InputError(f"Key `variables.{name}.derive`: {name!r} is derived from itself.")
        variable = self.spec.variable(name)
        self._kinds[name] = self._kinds.get(name) or variable.kind or kind
        if name in self._needs:
            return
        columns = set()
        if variable.derive:
            for other, other_kind in variable.derive.inputs().items():
                self._trace(other, other_kind, [*path, name])
                columns |= self._needs[other]
        self._needs[name] = columns or {self.header(name)}

    def _read(self, keys: SourceSpec | Join, folder: Path, wanted: list[str]) -> RawTable:
        """Read the file that `keys` name, and add it to the `tables`."""
        options = keys.read
        if options.layout:
            options = options.model_copy(update={"layout": str(resolve(options.layout, folder))})
        path = resolve(keys.data, folder)
        self.stamps |= stamps_of(path)
        table = read_table(path, wanted, options)
        self.files += filter(None, [path, table.layout])
        self.tables.append((table, options))

        # All its date columns help to read an ambiguous one.
        dates = [
            (self.header(name), self.spec.variable(name))
            for name, kind in self._kinds.items()
            if kind == "date"
        ]

        def columns() -> Iterator[pd.Series]:  # with `self`, a cycle would keep the file in memory
            for header, variable in dates:
                if header in table.fetch:
                    yield fields.without_missing(fields.whole_column(table, header), variable)

        self._date_readers.append(DateReader(options, columns, self.own_notices))
        return table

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

    def users(self, name: str) -> tuple[str, ...]:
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
        return 0 if self.header(name) in self.main.fetch else -1

    def _table(self, name: str) -> RawTable:
        return self.tables[self._which(name)][0]

    def codebook(self, name: str) -> Codebook:
        return self._table(name).codebook(self.header(name))

    def get(self, name: str, kind: str | None = None, meant: Collection[str] = ()) -> pd.Series:
        """A variable over the current rows: floats, dates or text categories.

        The codes in `meant` are kept, although the file declares them missing.
        """
        variable = self.spec.variable(name)
        if name in self.absent:
            raise InputError(_no_column(self.absent[name], [table for table, _ in self.tables]))
        wanted = "category" if kind in ("id", "code") else kind
        if kind and variable.kind not in (None, wanted):
            raise InputError(
                f"Key `variables.{name}`: it is a {variable.kind}, but is used as a {kind}."
            )
        if variable.derive:
            values = derive(variable.derive, self._inputs(name, variable.derive)).rename(name)
            return fields.adjusted(values, variable) if variable.kind == "number" else values
        # Dates are slow to read, and are often asked for again.
        if kind == "date" and name in self.as_read and self.as_read[name].dtype != float:
            return self.as_read[name].rename(name)

        column = self.raw(name, fields.NO_ID if kind == "id" else fields.MISSING, meant)
        book = self.codebook(name)
        notices = self.own_notices
        kind = kind or self._kinds[name] or fields.kind_of(column, book, notices)
        if kind == "date":
            if book.period:
                dates = period_starts(self.numbers(name, column), book.period, notices)
            else:
                dates = self._date_readers[self._which(name)].read(column)
            values = self.as_read[name] = fields.without_missing(dates, variable)
        elif kind == "number":
            self.as_read[name] = self.numbers(name, column)
            values = fields.adjusted(self.as_read[name].rename(name), variable)
            self._check_rule_against_bounds(name, values)
        else:
            exact_case = self.tables[self._which(name)][1].exact_case
            by_label = kind == "category"
            values = fields.as_category(column, variable, book, by_label, exact_case, notices)
        return values.rename(name)

    def _inputs(self, name: str, how: Derive) -> dict[str, pd.Series]:
        """The inputs of a derived variable. One that the data lack is missing in every row."""
        kinds = how.inputs()
        columns = self.get_all({each: kinds[each] for each in kinds if each not in self.absent})
        for each in kinds:
            if each in self.absent:
                lacking = self.absent[each]
                cause = f"{name!r} is derived without the column {lacking!r}, which the data lack"
                self.notice(Finding(cause))
                columns[each] = pd.Series(np.nan, self.index)
        return {each: columns[each].rename(self.header(each)) for each in kinds}

    def numbers(self, name: str, column: pd.Series) -> pd.Series:
        """A variable's `raw` column as floats. A bound such as `>90` is read as its number."""
        if column.dtype == TEXT:
            variable = self.spec.variable(name)
            if variable.subtract:  # such a number is a code, and an export may add its label
                column = substitute(column, rf"^(\d+){coding.LABEL}$", r"\1")
            table, options = self.tables[self._which(name)]
            mark = variable.decimal or options.decimal
            if self.codebook(name).holds == "number":
                mark = "."
                column = bounds.with_points(column)
            numbers, cells = numbers_and_bounds(column, mark, table.decimal, self.own_notices)
            column = fields.without_missing(numbers, variable)  # however the code was spelled
            if len(cells):
                self.bound_cells[name] = cells
                column = column.fillna(numbers[cells.index])  # `>999` is not the code 999
        return coding.numbers(column)

    def _check_rule_against_bounds(self, name: str, values: pd.Series) -> None:
        """Caution, once, if a bound such as `>90` could lie on either side of a rule's limit."""
        rule = self._unchecked_rules.pop(name, None)
        cells = self.bound_cells.get(name)
        if rule is None or cells is None:
            return
        low, high = pd.to_numeric(pd.Series([rule.min, rule.max]), errors="coerce")
        numbers = values[cells.index]
        open_above = (numbers < low) | (numbers <= high)
        open_below = (numbers > high) | (numbers >= low)
        unsettled = np.where(bounds.sides(cells) > 0, open_above, open_below)
        if unsettled.any():
            finding = Finding(
                f"The rule on {name!r} took some bounds as exact, although their true values may "
                "lie on the other side of its limit",
                f"Move the limit of `include.{name}`, so that it keeps or leaves out all that a "
                "bound stands for.",
                values=quoted(cells[unsettled].unique(), 3),
                rows=coding.rows(cells, unsettled),
            )
            self.notice(finding)

    def require_exact_times(self, name: str, censored: pd.Series) -> None:
        """Refuse bounds in a column of times, except lower bounds in `censored` rows."""
        cells = self.bound_cells.get(name)
        if cells is not None:
            bounds.require_exact_times(cells, censored[cells.index])

    def holds_dates(self, name: str) -> bool:
        """Whether a variable holds dates, by its declared or stored type, or by most cells."""
        kind = self._kinds[name]
        if kind or name in self.absent:
            return kind == "date"
        book = self.codebook(name)
        if book.holds == "date" or book.period:
            return True
        column = self.raw(name)
        if column.dtype != TEXT:
            return is_datetime64_any_dtype(column)
        codes, dated = fields.spelled_as_dates(column)
        return coding.per_row(codes, dated).sum() > column.count() / 2

    def among(self, name: str, names: Collection[str], values: pd.Series) -> BoolArray:
        """Which rows have one of `names`, as a level of their `values` or as a code or label."""
        variable = self.spec.variable(name)
        book = self.codebook(name)
        if variable.derive:
            views = [(values, Codebook())]
        elif variable.recode:
            views = [(values, Codebook()), (self.stored(name), book)]
        else:
            views = [(self.stored(name), book), (values, book)]
        # Each name is taken from the first view that has it.
        chosen = np.zeros(len(values), dtype=bool)
        for column, labels in views:
            if names:
                codes, spellings = fields.spelled_values(column)
                found = labels.find(names, spellings)
                chosen |= np.isin(codes, list(chain(*found.values())))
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
        return fields.spelled_values(fields.whole_column(self._table(name), self.header(name)))[1]

    def get_all(self, kinds: Kinds) -> dict[str, pd.Series]:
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
                return not self.get(name).count()
            return False
        if self._which(name) == 0:  # the first rows usually settle it
            sample = self.main.column(self.header(name), self.rows[:100])
            if fields.without_missing(sample, variable, book=self.codebook(name)).count():
                return False
        return not self.raw(name).count()

    def identifiers(self, name: str) -> pd.Series:
        """A column of patient ids as text, without the cost of making categories of them."""
        if name in self.absent:
            self.get(name)  # which names the column that is lacking
        return as_ids(self.raw(name, fields.NO_ID))

    def stored(self, name: str) -> pd.Series:
        """A variable's column over the current rows, as the file has it."""
        header = self.header(name)
        if self._which(name) == 0:
            return self.main.column(header, self.rows)
        values = fields.whole_column(self._table(name), header).array
        return pd.Series(values.take(self.partner_rows(), allow_fill=True), self.index, name=header)

    def raw(
        self, name: str, blanks: tuple[str, ...] = fields.MISSING, meant: Collection[str] = ()
    ) -> pd.Series:
        """A variable's column without its missing codes."""
        column = self.stored(name)
        variable = self.spec.variable(name)
        if fields.has_error_cells(column, variable, self.own_notices):
            blanks = (*blanks, "#n/a")
        return fields.without_missing(column, variable, blanks, self.codebook(name), meant)

    def partner_rows(self) -> IntArray:
        """For each current row, its row in the joined file, or -1."""
        if self.spec.join and self._checked_rows is not self.rows:
            exact_case = self.spec.read.exact_case or self.spec.join.read.exact_case
            self._match.check(self.rows, exact_case, self.spec.variable(self.spec.join.key).real)
            self._checked_rows = self.rows
        return self._match.partners[self.rows]

    def disagreements(self) -> Iterator[tuple[str, pd.Index]]:
        """Each needed column that the joined file has with other values, and the rows.

        Rows that a rule left out count too, since the other value might have kept them.
        """
        if not self.spec.join:
            return
        for column, rows in self._match.disagreements():
            if not any(column in self._needs[name] for name in self.spec.include):
                rows = np.intersect1d(rows, self.rows)
            if len(rows):
                yield column, self.main.index[rows]

    def unmatched(self) -> int:
        """How many current rows have no partner in the joined file."""
        return int((self.partner_rows() < 0).sum()) if self.spec.join else 0


def _no_column(name: str, tables: list[RawTable]) -> str:
    files = " or ".join(table.path.name for table in tables)
    known = [header for table in tables for header in table.header if header]
    lost = any(not table.fetch and len(table.index) >= HEAD_ROWS for table in tables)
    limit = f" {HEADER_LIMIT}" if lost else ""
    return f"There is no column {name!r} in {files}. {suggestion(name, known)}{limit}"
