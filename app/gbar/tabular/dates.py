"""Columns of dates. One format must read the whole column."""

from collections.abc import Sequence
from datetime import UTC, datetime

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


def has_dates(cells: Sequence[str | None]) -> bool:
    """Whether most of the values are dates, going by a spread of them."""
    values = sorted(set(filter(None, cells)))
    tried = values[:: len(values) // 10 + 1]
    dates = sum(any(_leading_times([cell], form) for form in _FORMATS) for cell in tried)
    return 2 * dates > len(tried)


def days(
    table: Table, name: str, *, ranked: bool = False, advice: str = f"a number, or {_ADVICE}"
) -> Floats:
    """Days since 1970, or their ranks, with NaN where missing."""
    return _days(_times(table, name, advice, ranked), ranked)


def time_cells(table: Table, name: str) -> list[str | Problem | None]:
    """In ISO 8601 and UTC. A cell that is a date in no format is a problem of its own row."""
    cells = table.text_cells(name)
    odd = {cell for cell in set(cells) if isinstance(cell, str) and not has_dates([cell])}
    found: list[str | Problem | None] = [
        Problem(row, name, f"got {shown(cell)}; allowed: {_ADVICE}") if cell in odd else cell
        for row, cell in zip(table.row_numbers, cells, strict=True)
    ]
    dated = [place for place, cell in enumerate(found) if isinstance(cell, str)]
    for place, time in zip(dated, _times(table.take(dated), name, _ADVICE), strict=True):
        found[place] = time.isoformat() if time else None
    return found


def _times(table: Table, name: str, advice: str, ranked: bool = False) -> list[datetime | None]:
    """With `ranked`, formats that disagree are no fault if they give one order."""
    cells = table.text(name)
    attempts = [_leading_times(cells, form) for form in _FORMATS]
    if (row := max(map(len, attempts))) < len(cells):
        cause = f"got {shown(cells[row])}; allowed: {advice}, in one format throughout."
        raise table.refusal(row, name, cause)
    first, *others = (attempt for attempt in attempts if len(attempt) == row)
    for other in others:
        if (differs := np.abs(_days(first, ranked) - _days(other, ranked)) > 0).any():
            row = table.first(differs)
            cause = f"{shown(cells[row])} could have the day or the month first. Use {advice}."
            raise table.refusal(row, name, cause)
    return first


def _days(times: Sequence[datetime | None], ranked: bool) -> Floats:
    found = np.array([time.timestamp() / _SECONDS_A_DAY if time else np.nan for time in times])
    if not ranked:
        return found
    return np.where(np.isnan(found), np.nan, np.searchsorted(np.sort(found), found) + 1.0)


def _leading_times(cells: Sequence[str | None], form: str | None) -> list[datetime | None]:
    """In UTC, up to the first cell that is not in this format. None stands for ISO 8601."""
    found: list[datetime | None] = []
    for cell in cells:
        if cell is None:
            found.append(None)
            continue
        try:
            if form is None:
                time = datetime.fromisoformat(cell)
            else:
                time = datetime.strptime(cell, form).replace(tzinfo=UTC)
            found.append(time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC))
        except (ValueError, OverflowError):
            break
    return found
