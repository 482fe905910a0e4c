"""Columns of dates. One format must read the whole column."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from gbar.arrays import Floats
from gbar.errors import shown
from gbar.tabular.table import Table

_DAYS = (
    *(order.replace("/", mark) for order in ("%d/%m/%Y", "%m/%d/%Y") for mark in "/-"),
    *("%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d%b%Y"),
    *("%b %d, %Y", "%B %d, %Y"),
)
_TIMES = ("", " %H:%M", " %H:%M:%S", ":%H:%M:%S")
_FORMATS = (None, *(day + time for day in _DAYS for time in _TIMES))
_ADVICE = "a number, or a date such as 2024-03-31"
_SECONDS_A_DAY = 86_400


def has_dates(cells: Sequence[str | None]) -> bool:
    """Whether most of the values are dates, going by a spread of them."""
    values = sorted(set(filter(None, cells)))
    tried = values[:: len(values) // 10 + 1]
    dates = sum(any(_leading_days([cell], form) for form in _FORMATS) for cell in tried)
    return 2 * dates > len(tried)


def days(table: Table, name: str, *, ranked: bool = False) -> Floats:
    """Days since 1970, or their ranks, with NaN where missing."""
    cells = table.text(name)
    attempts = [_leading_days(cells, form) for form in _FORMATS]
    if (row := max(map(len, attempts))) < len(cells):
        cause = f"got {shown(cells[row])}; allowed: {_ADVICE}, in one format throughout."
        raise table.refusal(row, name, cause)
    readings = [np.array(attempt) for attempt in attempts if len(attempt) == row]
    absent = np.isnan(readings[0])
    if ranked:
        readings = [np.searchsorted(np.sort(times), times) + 1.0 for times in readings]
    for other in readings[1:]:
        if (differs := (readings[0] != other) & ~absent).any():
            row = table.first(differs)
            cause = f"{shown(cells[row])} could have the day or the month first. Use {_ADVICE}."
            raise table.refusal(row, name, cause)
    return np.where(absent, np.nan, readings[0])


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
