"""The columns of an outcome that is more than one number, or is one of a few levels in order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gbar.analysis import columns
from gbar.analysis.levels import ABSENT, some
from gbar.arrays import Floats
from gbar.errors import InvalidInput, about, shown
from gbar.protocol import Outcome, parse
from gbar.protocol.kinds import KINDS
from gbar.protocol.variables import MAX_LEVELS
from gbar.spelling import read_number
from gbar.tabular import Table

_FOR_KIND = {
    "event_column": "time_to_event",
    "horizon": "time_to_event",
    "levels": "ordinal",
    "exposure": "count",
}


@dataclass(frozen=True)
class Results:
    outcome: Outcome
    column: str  # the days, the level or the count
    beside: str | None  # the events, or the exposure
    event: object = None  # the level of `beside` that stands for an event

    @classmethod
    def of(cls, table: Table, column: str, stated: dict[str, Any], **options: Any) -> Self | None:
        """None for a plain number. `stated` is the outcome as a protocol has it, if one does.

        `options` are `outcome_type`, `event` and those of `gbar.analyze` for the other kinds.
        """
        given = {name: value for name, value in options.items() if value is not None}
        name = given.get("outcome_type", stated.get("type"))
        for option in given.keys() & _FOR_KIND:
            if _FOR_KIND[option] != name:
                raise InvalidInput(f"{option}: is for an `outcome_type` of {_FOR_KIND[option]!r}")
        if name not in KINDS or KINDS[name].by_mean:
            return None
        fields = (stated if stated.get("type") == name else {}) | {"type": name}
        if name == "time_to_event":
            fields["horizon_days"] = given.get("horizon", fields.get("horizon_days"))
            for option, value in (
                ("event_column", given.get("event_column")),
                ("horizon", fields["horizon_days"]),
            ):
                if value is None:
                    raise InvalidInput(f"{option}: is required for a time to event")
        elif "event" in given:
            raise InvalidInput(f"event: does not apply to an outcome of type {name!r}")
        if name == "ordinal":
            levels = given.get("levels") or fields.get("levels") or _in_order(table, column)
            fields["levels"] = [str(level) for level in levels]
        with about("outcome"):
            outcome = parse(Outcome, {k: v for k, v in fields.items() if k != "name"})
        beside = given.get("event_column", given.get("exposure"))
        table.require(*filter(None, [beside]))
        return cls(outcome, column, beside, given.get("event"))

    def read(self, table: Table) -> tuple[Floats, Floats | None]:
        """The values and their extents, NaN where the outcome is missing."""
        kind = self.outcome.kind
        if not kind.entries[1:]:
            return self._positions(table), None
        names = (self.beside or "", self.column) if kind.times else (self.column, self.beside)
        values = (
            columns.outcomes(table, names[0], self.event) if kind.times else table.numbers(names[0])
        )
        extents = np.ones(len(table)) if names[1] is None else table.numbers(names[1])
        try:
            kind.check_column(np.unique(values).tolist())
        except InvalidInput as error:
            cause = f"{str(error).partition(': ')[2]}, or name the code of an event as `event`."
            raise InvalidInput(f"Column {shown(names[0])} {cause}") from None
        absent = np.isnan(values)
        if kind.times:
            columns.require(
                table, names[0], values, ~absent | np.isnan(extents), "0 or 1 beside a time"
            )
        extents = np.where(absent, np.nan, extents)
        _check_each(table, names[0], values, lambda value: kind.read(value, (None, None)))
        if names[1] is not None:
            columns.require(table, names[1], extents, absent | ~np.isnan(extents), "a number")
            _check_each(table, names[1], extents, lambda extent: kind.read_extent(extent, None))
        return values, extents

    def _positions(self, table: Table) -> Floats:
        kind = self.outcome.kind
        found = columns.levels_of(table, self.column, kind.answers)
        positions = []
        for code, label in enumerate(found.labels):
            try:
                positions.append(kind.read(label, (None, None)))
            except InvalidInput as error:
                row, cause = table.first(found.codes == code), str(error).partition(": ")[2]
                raise table.refusal(row, self.column, f"{cause}.") from None
        return np.where(found.codes == ABSENT, np.nan, np.append(positions, np.nan)[found.codes])


def _in_order(table: Table, column: str) -> list[str]:
    """Numbers stand in their own order, the lowest worst. Words have none that can be trusted."""
    labels = columns.levels_of(table, column).labels
    numbers = [read_number(label) for label in labels]
    if None in numbers or len(labels) > MAX_LEVELS:
        raise InvalidInput(
            f"levels: is required, the worst first and at most {MAX_LEVELS}; column "
            f"{shown(column)} holds {some(labels)}"
        )
    return [label for _, label in sorted(zip(numbers, labels, strict=True))]


def _check_each(table: Table, name: str, values: Floats, check: Callable[[Any], object]) -> None:
    for value in np.unique(values[~np.isnan(values)]).tolist():
        try:
            check(int(value) if value.is_integer() else value)
        except InvalidInput as error:
            cause = str(error).partition(": ")[2]
            raise table.refusal(table.first(values == value), name, f"{cause}.") from None
