"""A column of numbers, in which 1,234 or 1.234 takes its reading from the cells around it."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from gbar.errors import shown
from gbar.spelling import (
    OTHER_MARK,
    ambiguous_mark,
    both_readings,
    implied_marks,
    is_missing,
    read_number,
)
from gbar.tabular.cells import StoredNumber

_SIMPLE = re.compile(r"-?[0-9]{1,20}(?:\.(?![0-9]{3}$)[0-9]+)?")  # the usual case, tried first
_NOT_PLAIN = re.compile(r"[^0-9.,eE+-]")

# Given the mark in an ambiguous number, says which mark is the decimal one, if that is known.
Convention = Callable[[str], str | None]


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that the unambiguous numbers among `cells` use or imply."""
    typed = {cell for cell in cells if not isinstance(cell, StoredNumber)}
    return set().union(*map(implied_marks, typed))


def read_plain_numbers(
    cells: Sequence[str], decimal: str | None, fallback: Convention
) -> NDArray[np.float64] | None:
    """A shortcut to `read_numbers` for a column as programs write it, and None for any other."""
    cells = ["" if cell in ("NA", ".") else cell for cell in cells]
    joined = "".join(cells)
    marks = [mark for mark in OTHER_MARK if mark in joined]
    if len(marks) > 1 or _NOT_PLAIN.search(joined):
        return None
    if any(mark != (decimal or _column_convention(cells[:100], mark, fallback)) for mark in marks):
        return None
    try:
        values = np.array([float(cell.replace(",", ".")) if cell else math.nan for cell in cells])
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def read_numbers(
    cells: Sequence[str], decimal: str | None, fallback: Convention
) -> list[float | str]:
    """Each cell's number, NaN if it is missing, or else the reason why it has none.

    An ambiguous cell follows `decimal`, else its column, else `fallback`.
    """
    settled: dict[str, str | None] = {}

    def convention(mark: str) -> str | None:
        if mark not in settled:
            settled[mark] = decimal or _column_convention(cells, mark, fallback)
        return settled[mark]

    return [_read(cell, convention) for cell in cells]


def _column_convention(cells: Sequence[str], mark: str, fallback: Convention) -> str | None:
    marks = decimal_marks(cells)
    if not marks:
        return fallback(mark)
    if marks == {mark}:
        return mark
    # 22.5 does not prove that 1,234 is over a thousand: two people may have typed the column.
    # That takes a number such as 1,234.5, which groups its digits with the same mark.
    grouped = decimal_marks(cell for cell in cells if mark in cell)
    return OTHER_MARK[mark] if grouped == marks == {OTHER_MARK[mark]} else None


def _read(cell: str, convention: Convention) -> float | str:
    if _SIMPLE.fullmatch(cell):
        return float(cell)
    if is_missing(cell, among_numbers=True):
        return math.nan
    point: str | None = "."
    if not isinstance(cell, StoredNumber) and (mark := ambiguous_mark(cell)):
        point = convention(mark)
        if point is None:
            return (
                f"{shown(cell)} could be {both_readings(cell, mark)}. Say whether the decimal "
                "mark is ',' or '.', or save the file without thousands separators."
            )
    value = read_number(cell, point or ".")
    if value is None:
        return f"{shown(cell)} is not a number. Write a plain number, or leave the cell empty."
    return value if math.isfinite(value) else f"{shown(cell)} is too large a number. Correct it."
