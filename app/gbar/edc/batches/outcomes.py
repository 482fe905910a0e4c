"""A file's rows as reports of one outcome."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from gbar.edc import follow_up
from gbar.edc.batches.options import OutcomeOptions
from gbar.edc.batches.rows import Batch, Row, date_reader, identify, request, rows_of, warnings_of
from gbar.edc.batches.source import Source, Wanted, open_source
from gbar.errors import InvalidInput, shown
from gbar.protocol import Protocol
from gbar.protocol.kinds import Kind
from gbar.tabular import Table
from gbar.trials.conduct.outcomes import OutcomeReport


def read_outcomes(data: bytes, protocol: Protocol, options: OutcomeOptions) -> Batch:
    """A row with no result yet is skipped."""
    name = protocol.outcome_name(options.outcome)
    kind, own = protocol.outcomes[name].kind, _fields(protocol.outcomes[name].kind)
    fields = [Wanted("unit_id", True), *own, Wanted("missing"), Wanted("reason")]
    source = _open(data, fields, options)
    if kind.times:
        _require_follow_up(source)
    every = rows_of(source, fields, _readers(source.table, kind))
    kind.check_column(row.cells.get("event") for row in every)
    telling = ("days", "date", "event_date") if kind.times else ("outcome",)
    for row in every:
        row.cells |= {"missing": 1} if row.is_coded_missing else {}
    rows = identify([row for row in every if _has_result(row, telling)])
    for row in rows:
        missing, given = row.cells.get("missing"), {}
        with row.noting_faults():
            if missing not in (None, 0, 1):
                raise InvalidInput(
                    f"missing: got {shown(missing)}; allowed: yes, no, 1, 0 or nothing"
                )
            given = {"value": row.cells.get("outcome"), "exposure": row.cells.get("exposure")}
            if kind.times:
                given = {} if missing else follow_up.report_of(row.cells)
            elif missing:
                del given["exposure"]
            elif "exposure" in row.cells and given["exposure"] is None:
                raise InvalidInput("exposure: is required, since the file has a column for it")
        why = row.cells.get("reason") or options.reason
        request(row, OutcomeReport, **given, outcome=name, missing=bool(missing), reason=why)
    return Batch(source, rows, warnings_of(source, every))


def _fields(kind: Kind) -> list[Wanted]:
    if kind.times:
        return [Wanted(name, comes_later=True) for name in follow_up.FIELDS]
    levels = () if kind.by_mean else tuple(kind.answers)
    extents = [Wanted(entry.name, comes_later=True) for entry in kind.entries[1:]]
    return [Wanted("outcome", True, levels, comes_later=True), *extents]


def _has_result(row: Row, telling: Sequence[str]) -> bool:
    event = row.cells.get("event")
    if row.faults or row.cells.get("missing") or (event and not follow_up.says_no(event)):
        return True
    return any(row.cells.get(name) is not None for name in telling)


def _readers(table: Table, kind: Kind) -> dict[str, Any]:
    """A field with no reader is text, as a level is."""
    readers: dict[str, Any] = dict.fromkeys(("days", "exposure"), table.number_cells)
    readers |= dict.fromkeys(("date", "event_date"), date_reader(table))
    if not kind.answers:
        readers["outcome"] = table.number_cells
    elif kind.by_mean:
        readers["outcome"] = table.outcome_cells
    return readers | {"missing": table.outcome_cells}


def _require_follow_up(source: Source) -> None:
    found = set(source.columns)
    if not (found & {"event", "event_date"} and found & {"days", "date"}):
        raise InvalidInput(
            "A time_to_event outcome needs a column `event` or `event_date`, and a column `days` "
            "or `date`. `column` gives the file's own names for them, as in event=died."
        )


def _open(data: bytes, fields: Sequence[Wanted], options: OutcomeOptions) -> Source:
    """The column is named as a secondary outcome is, or `outcome`, or else `value`."""
    is_mapped = "outcome" in options.columns_of([wanted.name for wanted in fields])

    def named(column: str) -> Source:
        renamed = options.model_copy(update={"column": [*options.column, f"outcome={column}"]})
        return open_source(data, fields, renamed)

    if options.outcome and not is_mapped:
        for column in (options.outcome, f"outcome.{options.outcome}"):
            with suppress(InvalidInput):
                return named(column)
    try:
        return open_source(data, fields, options)
    except InvalidInput as error:
        if "no column named 'outcome'" in str(error):
            with suppress(InvalidInput):
                return named("value")
        raise
