"""A file's rows as requests, checked against the protocol. No lock is needed for this."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from gbar.edc.batches.report import RowProblem
from gbar.edc.batches.source import FileOptions, Source, Wanted, open_source
from gbar.errors import Conflict, Forbidden, InvalidInput, NotFound, shown
from gbar.protocol import Label, Protocol, Value, parse
from gbar.protocol.values import folded, listed
from gbar.tabular import Problem
from gbar.trials.access.roles import Caller
from gbar.trials.conduct.enrolment import Enrolment
from gbar.trials.conduct.reporting import OutcomeReport

_WHOLE = re.compile(r"-?[0-9]+\.0+")


class _Identified(Value):
    unit_id: Label


@dataclass
class Row:
    number: int
    cells: dict[str, Any]  # by field; one that cannot be read is left out, and is a fault
    unit_id: str | None = None
    request: Any = None
    faults: list[str] = field(default_factory=list)

    @contextmanager
    def noting_faults(self) -> Iterator[None]:
        try:
            yield
        except (InvalidInput, Conflict, NotFound, Forbidden) as error:
            self.faults.append(str(error))

    def problems(self) -> list[RowProblem]:
        return [RowProblem(row=self.number, unit_id=self.unit_id, detail=f) for f in self.faults]


@dataclass(frozen=True)
class Batch:
    source: Source
    rows: list[Row]  # without those that are skipped
    warnings: list[str]


def read_enrolments(data: bytes, protocol: Protocol, caller: Caller, options: FileOptions) -> Batch:
    sites = protocol.known_sites
    fields = [
        Wanted("unit_id", required=True),
        Wanted("site", bool(sites) and caller.site is None, sites),
        *(Wanted(c.name, c.required, c.levels) for c in protocol.covariates),
        Wanted("arm"),
    ]
    source = open_source(data, fields, options)
    readers = {c.name: source.table.number_cells for c in protocol.covariates if not c.levels}
    rows = _identify(_rows(source, fields, readers))
    for row in rows:
        site = row.cells.get("site")
        with row.noting_faults():
            if site is not None and not caller.covers(site):
                raise Forbidden(f"site: got {shown(site)}; this key belongs to {caller.site!r}")
            protocol.check_site(caller.site or site)
        covariates = {c.name: row.cells[c.name] for c in protocol.covariates if c.name in row.cells}
        for covariate in protocol.covariates:  # one at a time, so that every fault is reported
            with row.noting_faults():
                if covariates.get(covariate.name) is not None:
                    covariate.check(covariates[covariate.name])
                elif covariate.required and covariate.name in covariates:
                    raise InvalidInput(
                        f"covariates.{covariate.name}: is required, and has no value"
                    )
        _request(row, Enrolment, site=site, covariates=covariates)

    absent = [c.name for c in protocol.covariates if c.name not in source.columns]
    warnings = [f"No column gives {listed(absent)}, so no unit has a value."] if absent else []
    return Batch(source, rows, warnings + _unused(source))


def read_outcomes(
    data: bytes, protocol: Protocol, options: FileOptions, reason: str | None
) -> Batch:
    fields = [Wanted("unit_id", True), Wanted("outcome", True), Wanted("missing"), Wanted("reason")]
    source = _open_outcomes(data, fields, options)
    table = source.table
    read = table.outcome_cells if protocol.outcome.binary else table.number_cells
    rows = _identify(
        [
            row
            for row in _rows(source, fields, {"outcome": read, "missing": table.outcome_cells})
            if row.faults or row.cells["outcome"] is not None or row.cells.get("missing")
        ]
    )
    for row in rows:
        value, missing = row.cells.get("outcome"), row.cells.get("missing")
        with row.noting_faults():
            if missing not in (None, 0, 1):
                raise InvalidInput(f"missing: got {missing:g}; allowed: yes, no, 1, 0 or nothing")
            if value is not None:
                protocol.outcome.check(value)
        why = row.cells.get("reason") or reason
        _request(row, OutcomeReport, value=value, missing=bool(missing), reason=why)
    return Batch(source, rows, _unused(source))


def _open_outcomes(data: bytes, fields: Sequence[Wanted], options: FileOptions) -> Source:
    """The column is `outcome`, as in an export, or else `value`, as in POST /outcome."""
    try:
        return open_source(data, fields, options)
    except InvalidInput as error:
        if "no column named 'outcome'" in str(error):
            renamed = options.model_copy(update={"column": [*options.column, "outcome=value"]})
            with suppress(InvalidInput):
                return open_source(data, fields, renamed)
        raise


def _rows(source: Source, fields: Sequence[Wanted], readers: dict[str, Any]) -> list[Row]:
    """The chosen event's rows. A field with no reader is text."""
    rows = [
        Row(number, {}, faults=source.unclear.get(position, []))
        for position, number in enumerate(source.table.row_numbers)
    ]
    for wanted in fields:
        if (column := source.columns.get(wanted.name)) is None:
            continue
        if read := readers.get(wanted.name):
            cells = read(column)
        else:
            cells = source.table.text_cells(column, keep=wanted.levels)
        for row, cell in zip(rows, cells, strict=True):
            if isinstance(cell, Problem):
                row.faults.append(f"column {shown(cell.column)}: {cell.cause}")
            else:
                row.cells[wanted.name] = _as_level(cell, wanted.levels)
    return [row for row, chosen in zip(rows, source.in_event, strict=True) if chosen]


def _as_level(cell: Any, levels: Sequence[str]) -> Any:
    """A data frame writes the code 1 as 1.0 if its column has a gap."""
    is_padded = levels and cell and cell not in levels and _WHOLE.fullmatch(cell)
    return cell.partition(".")[0] if is_padded else cell


def _identify(rows: list[Row]) -> list[Row]:
    first: dict[str, int] = {}
    for row in rows:
        if "unit_id" in row.cells:
            with row.noting_faults():
                if row.cells["unit_id"] is None:
                    raise InvalidInput("unit_id: is required, and has no value")
                row.unit_id = parse(_Identified, {"unit_id": row.cells["unit_id"]}).unit_id
                if first.setdefault(row.unit_id, row.number) != row.number:
                    raise InvalidInput(f"unit_id: is in row {first[row.unit_id]} too")
    return rows


def _request(row: Row, kind: type[Value], **fields: Any) -> None:
    if not row.faults:
        with row.noting_faults():
            row.request = parse(kind, {"unit_id": row.unit_id, **fields})


def _unused(source: Source) -> list[str]:
    used = set(map(folded, source.columns.values()))
    unused = [shown(name) for name in source.table.columns if folded(name) not in used]
    more = f" and {len(unused) - 10} more" if len(unused) > 10 else ""
    return [f"These columns are not used: {', '.join(unused[:10])}{more}."] if unused else []
