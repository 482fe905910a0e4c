"""A file's columns, read on demand as text or as numbers."""

import copy
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from gbar.errors import InvalidInput, first_few, shown
from gbar.spelling import ANSWERS, MISSING_NUMBER, MISSING_TEXT, folded, is_numeral, level_key
from gbar.tabular.cells import SPREADSHEET_ERRORS, UNCALCULATED, clean, name_key
from gbar.tabular.codes import MissingCodes
from gbar.tabular.numerals import decimal_marks, read_numbers, read_plain_numbers

T = TypeVar("T")


@dataclass(frozen=True)
class Problem:
    """A cell that cannot be read. `cause` says why, and what to do about it."""

    row: int
    column: str
    cause: str

    def __str__(self) -> str:
        return f"Row {self.row}, column {shown(self.column)}: {self.cause}"


class Table:
    """The rows under a header. Names match whatever their case and padding.

    A column is interpreted only when asked for, so a mess in an unused one does no harm. The
    `*_cells` methods return a `Problem` in place of each bad cell; the others raise the first.
    `labels` holds the value labels of each column's codes.
    """

    def __init__(
        self,
        cells: Mapping[str, Sequence[str]],
        row_numbers: Sequence[int],
        *,
        separator: str | None = None,
        decimal: str | None = None,
        missing: Collection[str] = (),
        labels: Mapping[str, Mapping[str, str]] | None = None,
    ) -> None:
        self.columns = tuple(cells)
        self.row_numbers = tuple(row_numbers)
        self._cells = cells
        self._names = {name_key(name): name for name in cells}
        self._separator = separator
        self._decimal = decimal
        self._missing = MissingCodes(missing, cells)
        self._labels = labels or {}

    def __len__(self) -> int:
        return len(self.row_numbers)

    def has(self, name: str) -> bool:
        return name_key(name) in self._names

    def require(self, *names: str) -> None:
        """Refuse the file unless it has all these columns."""
        if absent := [name for name in names if not self.has(name)]:
            raise no_such_columns(absent, self.columns)

    def take(self, positions: Sequence[int]) -> "Table":
        """These rows in this order, under their old numbers."""
        taken = copy.copy(self)
        taken.row_numbers = tuple(self.row_numbers[position] for position in positions)
        taken._cells = _Taken(self._cells, positions)
        return taken

    def first(self, flagged: NDArray[np.bool_]) -> int:
        """The position of the flagged row that comes first in the file."""
        return int(min(np.flatnonzero(flagged), key=self.row_numbers.__getitem__))

    def labels(self, name: str) -> dict[str, str]:
        """The value label of each code that has one."""
        labels = self._labels.get(self._own_name(name), {})
        return {clean(code): clean(label) for code, label in labels.items() if clean(label)}

    def cells(self, name: str) -> list[str]:
        """Trimmed, with the codes for a missing value emptied, and otherwise not interpreted."""
        cells = list(map(clean, self._cells[self._own_name(name)]))
        if not self._missing.apply_to(name):
            return cells
        coded = self._missing.among(name, cells, self.labels(name))
        return ["" if cell in coded else cell for cell in cells]

    def refusal(self, position: int, name: str, cause: str) -> InvalidInput:
        """The error for a cell that was read, but that the caller cannot accept."""
        return InvalidInput(str(self._problem(self.row_numbers[position], name, cause)))

    def text(self, name: str, *, keep: Collection[str] = ()) -> list[str | None]:
        """Trimmed text, or None if missing. `keep` lists real values that look missing ("NA")."""
        return _checked(self.text_cells(name, keep=keep))

    def identifiers(self, name: str) -> list[str | None]:
        """As `text`, but only an empty cell is missing: an id may well be "NA"."""
        return self.text(name, keep=self.cells(name))

    def numbers(self, name: str) -> NDArray[np.float64]:
        """Finite numbers, with NaN where missing."""
        if (plain := self._plain_numbers(name)) is not None:
            return plain
        return np.array(_checked(self.number_cells(name)), dtype=float)

    def outcomes(self, name: str) -> NDArray[np.float64]:
        """As `numbers`, with yes/no, y/n and true/false as 1/0."""
        return np.array(_checked(self.outcome_cells(name)), dtype=float)

    def values(
        self, name: str, *, keep: Collection[str] = ()
    ) -> NDArray[np.float64] | list[str | None]:
        """`numbers` if at least half of the filled cells are numbers, and otherwise `text`."""
        if not keep and (plain := self._plain_numbers(name)) is not None:
            return plain
        present = [
            cell
            for cell in self.text(name, keep=keep)
            if cell and (cell in keep or folded(cell) not in MISSING_NUMBER)
        ]
        if 2 * sum(map(is_numeral, present)) >= len(present):
            return self.numbers(name)
        return self.text(name, keep=keep)

    def text_cells(self, name: str, *, keep: Collection[str] = ()) -> list[str | Problem | None]:
        """Codes give way to their labels if more of those are among the values to `keep`."""
        kept, cells = set(keep) - {""}, self.cells(name)
        if labels := self.labels(name):
            keys, used = set(map(level_key, kept)), set(cells)
            as_codes = sum(level_key(cell) in keys for cell in used)
            if sum(level_key(labels.get(cell, cell)) in keys for cell in used) > as_codes:
                cells = [labels.get(cell, cell) for cell in cells]

        def read(row: int, cell: str) -> str | Problem | None:
            if cause := _spreadsheet_error(cell):
                return self._problem(row, name, cause)
            return str(cell) if cell in kept or folded(cell) not in MISSING_TEXT else None

        return list(map(read, self.row_numbers, cells))

    def number_cells(self, name: str) -> list[float | Problem | None]:
        return self._number_cells(name, self.cells(name))

    def outcome_cells(self, name: str) -> list[float | Problem | None]:
        cells, labels = self.cells(name), self.labels(name)
        answers = {code: label for code, label in labels.items() if folded(label) in ANSWERS}
        if answers.keys() >= set(cells) - {""}:  # as where 1 is yes and 2 is no
            cells = [answers.get(cell, cell) for cell in cells]
        return self._number_cells(name, [ANSWERS.get(folded(cell), cell) for cell in cells])

    def _number_cells(self, name: str, cells: list[str]) -> list[float | Problem | None]:
        readings = read_numbers(cells, self._decimal, self._file_convention)
        return [
            self._problem(row, name, _spreadsheet_error(cell) or reading)
            if isinstance(reading, str)
            else (None if math.isnan(reading) else reading)
            for row, cell, reading in zip(self.row_numbers, cells, readings, strict=True)
        ]

    def _plain_numbers(self, name: str) -> NDArray[np.float64] | None:
        own = self._own_name(name)
        cells = self.cells(own) if self._missing.apply_to(own) else self._cells[own]
        return read_plain_numbers(cells, self._decimal, self._file_convention)

    def _own_name(self, name: str) -> str:
        """`name` as the file spells it."""
        self.require(name)
        return self._names[name_key(name)]

    def _problem(self, row: int, name: str, cause: str) -> Problem:
        return Problem(row, self._own_name(name), cause)

    def _file_convention(self, mark: str) -> str | None:
        """The decimal mark for a number like 1.234 whose own column gives no clue."""
        if self._separator == ",":
            return "." if mark == "." else None
        # Semicolons suggest a country where 1.234 is over a thousand.
        if mark == "." and self._separator != ";" and not self._decimal_marks:
            return "."
        return mark if self._decimal_marks == {mark} else None

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return decimal_marks(map(clean, chain.from_iterable(self._cells.values())))


class _Taken(Mapping[str, Sequence[str]]):
    """Some rows of each column, picked when the column is read."""

    def __init__(self, cells: Mapping[str, Sequence[str]], positions: Sequence[int]) -> None:
        self._cells, self._positions = cells, positions

    def __getitem__(self, name: str) -> Sequence[str]:
        return list(map(self._cells[name].__getitem__, self._positions))

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __len__(self) -> int:
        return len(self._cells)


def no_such_columns(absent: Iterable[str], found: Sequence[str]) -> InvalidInput:
    listed = first_few(list(map(shown, found)), 50)
    return InvalidInput(
        f"The file has no column named {' or '.join(map(shown, absent))}. "
        + (f"Its columns are {listed}." if found else "It has no columns.")
    )


def _spreadsheet_error(cell: str) -> str | None:
    if cell not in SPREADSHEET_ERRORS:
        return None
    if cell == UNCALCULATED:
        return "the formula was saved without its result. Open the file in Excel and save it."
    return f"{cell} is a spreadsheet error. Correct the formula, or leave the cell empty."


def _checked(cells: Sequence[T | Problem]) -> list[T]:
    good = [cell for cell in cells if not isinstance(cell, Problem)]
    if bad := len(cells) - len(good):
        first = min((cell for cell in cells if isinstance(cell, Problem)), key=lambda p: p.row)
        others = f" In all, {bad:,} cells of this column cannot be read." if bad > 1 else ""
        raise InvalidInput(f"{first}{others}")
    return good
