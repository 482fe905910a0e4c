"""Columns of dates. One format must read the whole column."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from gbar.arrays import Floats
from gbar.errors import shown
from gbar.tabular.table import Problem, Table

_DAYS = (
    *(order.replace("/", mark) for order in ("%d/%m/%Y", "%m/%d/%Y") for mark in "/-"),
    *("%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d%b%Y"),
    *("%b %d, %Y", "%B %d, %Y"),
)
_TIMES = ("", " %H:%M", " %H:%M:%S", ":%H:%M:%S")
_FORMATS = (None, *(day + time for day in _DAYS for time in _TIMES))
_ADVICE = "a date such as 2024-03-31"
_SECONDS_A_DAY = 86_400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def has_dates(cells: Sequence[str | None]) -> bool:
    """Whether most of the values are dates, going by a spread of them."""
    values = sorted(set(filter(None, cells)))
    tried = values[:: len(values) // 10 + 1]
    dates = sum(any(_leading_days([cell], form) for form in _FORMATS) for cell in tried)
    return 2 * dates > len(tried)


def days(
    table: Table, name: str, *, ranked: bool = False, advice: str = f"a number, or {_ADVICE}"
) -> Floats:
    """Days since 1970, or their ranks, with NaN where missing."""
    cells = table.text(name)
    attempts = [_leading_days(cells, form) for form in _FORMATS]
    if (row := max(map(len, attempts))) < len(cells):
        cause = f"got {shown(cells[row])}; allowed: {advice}, in one format throughout."
        raise table.refusal(row, name, cause)
    readings = [np.array(attempt) for attempt in attempts if len(attempt) == row]
    absent = np.isnan(readings[0])
    if ranked:
        readings = [np.searchsorted(np.sort(times), times) + 1.0 for times in readings]
    for other in readings[1:]:
        if (differs := (readings[0] != other) & ~absent).any():
            row = table.first(differs)
            cause = f"{shown(cells[row])} could have the day or the month first. Use {advice}."
            raise table.refusal(row, name, cause)
    return np.where(absent, np.nan, readings[0])


def time_cells(table: Table, name: str) -> list[str | Problem | None]:
    """In ISO 8601 and UTC. A cell that is a date in no format is a problem of its own row."""
    cells = table.text_cells(name)
    odd = {cell for cell in set(cells) if isinstance(cell, str) and not has_dates([cell])}
    found: list[str | Problem | None] = [
        Problem(row, name, f"got {shown(cell)}; allowed: {_ADVICE}") if cell in odd else cell
        for row, cell in zip(table.row_numbers, cells, strict=True)
    ]
    dated = [place for place, cell in enumerate(found) if isinstance(cell, str)]
    read = days(table.take(dated), name, advice=_ADVICE).tolist()
    for place, day in zip(dated, read, strict=True):
        found[place] = (_EPOCH + timedelta(seconds=round(day * _SECONDS_A_DAY))).isoformat()
    return found


def _leading_days(cells: Sequence[str | None], form: str | None) -> list[float]:
    """Up to the first cell that is not in this format. None stands for ISO 8601."""
    found = []
    for cell in cells:
        if cell is None:
            found.append(np.nan)
            continue
        try:
            if form is None:
                time = datetime.fromisoformat(cell)
            else:
                time = datetime.strptime(cell, form).replace(tzinfo=UTC)
        except ValueError:
            break
        found.append(time.replace(tzinfo=time.tzinfo or UTC).timestamp() / _SECONDS_A_DAY)
    return found
