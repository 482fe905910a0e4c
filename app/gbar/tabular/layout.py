"""Where the table lies in a grid of cells: its header, and the rows that belong to it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from statistics import median_high
from typing import NamedTuple

from gbar.errors import InvalidInput, shown
from gbar.spelling import is_numeral
from gbar.tabular.cells import clean, name_key
from gbar.tabular.limits import MAX_COLUMNS
from gbar.tabular.table import no_such_columns

SEARCHED_ROWS = 50
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}

Row = Sequence[str]


class Header(NamedTuple):
    position: int
    cells: Row
    matches: int  # how many of the wanted columns it has


def is_filled(row: Row) -> bool:
    return any(map(clean, row))


def find_header(rows: Iterable[Row], wanted: Sequence[str]) -> Header | None:
    """The first row with the most wanted names, or failing that with the most words.

    A title has fewer words than the header, and so has a row of data.
    """
    filled = ((position, row) for position, row in enumerate(rows) if is_filled(row))
    top = list(islice(filled, SEARCHED_ROWS))
    if not top:
        return None
    keys = set(map(name_key, wanted))
    usual_width = median_high(len(row) for _, row in top)

    def likeness(header: Header) -> tuple[int, int]:
        names = [clean(cell) for cell in header.cells[:MAX_COLUMNS]]
        words = sum(1 for name in names if name and not is_numeral(name))
        # R and pandas leave their column of row names unnamed.
        row_names = not names[0] and all(names[1:])
        return header.matches, min(words + row_names, usual_width)

    candidates = (
        Header(position, row, len(keys.intersection(map(name_key, row[:MAX_COLUMNS]))))
        for position, row in top
    )
    return max(candidates, key=likeness)


def split_columns(
    rows: Sequence[Row], wanted: Sequence[str]
) -> tuple[dict[str, Sequence[str]], list[int]]:
    """The cells under each name in the header, and the number of each row."""
    header = find_header(rows, wanted)
    if header is None:
        raise InvalidInput("The file is empty. It needs a row of column names, then the data.")
    names = {place: name for place, cell in enumerate(header.cells) if (name := clean(cell))}
    check_names(names, wanted, f"Row {header.position + 1}")

    below = enumerate(rows[header.position + 1 :], header.position + 2)
    body = {number: row for number, row in below if is_filled(row)}
    _check_widths(body, header, named=max(names) + 1)
    _check_no_summary(body)
    # Rows may differ in their empty cells after the last name.
    columns = list(zip(*body.values(), strict=False)) or [()] * len(header.cells)
    return {name: columns[place] for place, name in names.items()}, list(body)


def check_names(names: dict[int, str], wanted: Sequence[str], where: str) -> None:
    keys = set(map(name_key, names.values()))
    if absent := [name for name in wanted if name_key(name) not in keys]:
        raise no_such_columns(absent, list(names.values()))
    first: dict[str, int] = {}
    for place, name in names.items():
        if (earlier := first.setdefault(name_key(name), place)) != place:
            raise InvalidInput(
                f"{where}: columns {earlier + 1} and {place + 1} are both named {shown(name)}. "
                "Rename or delete one of them."
            )


def _check_widths(body: dict[int, Row], header: Header, named: int) -> None:
    widths = Counter(map(len, body.values()))
    # A row longer than its fellows may have had its values pushed along by a stray separator,
    # even if its last cell is empty.
    longest = max(len(header.cells), max(widths, key=widths.__getitem__, default=0))
    for number, row in body.items():
        if len(row) == named:
            continue
        if not named <= len(row) <= longest:
            fix = (
                "Give it a cell for every column, or delete it if it is not data."
                if len(row) < named
                else "Put quotes around any value that contains the separator."
            )
            raise InvalidInput(
                f"Row {number} has {len(row)} cell{'s' * (len(row) > 1)}, but the header in row "
                f"{header.position + 1} has {named}. {fix}"
            )
        for place, cell in enumerate(row[named:], named + 1):
            if clean(cell):
                raise InvalidInput(
                    f"Row {number} has {shown(cell)} in column {place}, which has no name in row "
                    f"{header.position + 1}. Name the column, or delete the value."
                )


def _check_no_summary(body: dict[int, Row]) -> None:
    """A row of totals at the foot would be analysed as one more, very unusual, unit."""
    if len(body) < 3:
        return
    *above, (number, last) = body.items()
    label, *rest = map(clean, last)
    if (
        name_key(label).rstrip(":") in _SUMMARIES
        and all(is_numeral(cell) for cell in rest if cell)
        and all(clean(row[0]) != label for _, row in above)  # or it is a level of that column
    ):
        raise InvalidInput(
            f"Row {number} starts with {shown(label)}, so it looks like a summary of the rows "
            "above it. Delete it, or move it up if it is data."
        )
