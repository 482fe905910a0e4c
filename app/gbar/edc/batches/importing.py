"""Check every row against the record, then write them all in the same transaction."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from gbar.edc.batches.report import BadFile, ImportReport
from gbar.edc.batches.rows import Batch, Row, read_enrolments, read_outcomes
from gbar.edc.batches.source import FileOptions
from gbar.errors import Conflict, InvalidInput, TooLarge
from gbar.protocol import Protocol
from gbar.trials.access.roles import Caller, Permission
from gbar.trials.conduct.enrolment import Assignment, enroll
from gbar.trials.conduct.reporting import record_outcome
from gbar.trials.service import Change, Service

MAX_NEW_ENROLMENTS = 1000
MAX_NEW_OUTCOMES = 2000
MAX_LOCKED_SECONDS = 15  # other callers give up after 20


def import_enrolments(
    service: Service, caller: Caller, data: bytes, options: FileOptions
) -> ImportReport:
    """Randomize new units in file order.

    Nothing is drawn until every row has passed, and never in a dry run, so neither a report nor
    a refusal can depend on an assignment that was not committed.
    """
    batch = read_enrolments(data, _protocol(service, caller), caller, options)
    assignments: dict[int, Assignment] = {}
    new = []
    with service.write(caller) as change:
        in_time = _Deadline()
        for row in in_time(row for row in batch.rows if row.request):
            with row.noting_faults():
                if row.unit_id in change.state.rows:
                    assignments[row.number] = enroll(change, row.request)[0]  # only a repeat
                else:
                    _check_newcomer(change, row)
                    new.append(row)
        _require_sound(batch, len(new), MAX_NEW_ENROLMENTS)
        for row in in_time([] if options.dry_run else new):
            assignments[row.number] = enroll(change, row.request)[0]
    in_order = [] if options.dry_run else [assignments[row.number] for row in batch.rows]
    return _report(batch, options, len(new), assignments=in_order)


def _check_newcomer(change: Change, row: Row) -> None:
    if change.state.status != "open":
        raise Conflict(f"The trial is {change.state.status}, so it takes no new units.")
    if row.cells.get("arm") is not None:
        raise InvalidInput(
            "arm: an import randomizes each new unit, and cannot keep an arm given elsewhere. "
            "Remove the column if that is what you want."
        )


def import_outcomes(
    service: Service, caller: Caller, data: bytes, options: FileOptions, reason: str | None = None
) -> ImportReport:
    """Only `reason` allows corrections, so an old file cannot undo one by itself."""
    batch = read_outcomes(data, _protocol(service, caller), options, reason)
    changing, corrected = [], 0
    with service.write(caller) as change:
        in_time = _Deadline()
        rehearsal = _Rehearsal(caller, change.state, change.chain, change.at)
        for row in in_time(row for row in batch.rows if row.request):
            with row.noting_faults():
                recorded, changes = record_outcome(
                    rehearsal, row.request.model_copy(update={"reason": reason})
                )
                if changes:
                    changing.append(row)
                    corrected += bool(change.state.reported.rows[recorded.sequence - 1])
        _require_sound(batch, len(changing), MAX_NEW_OUTCOMES)
        for row in in_time([] if options.dry_run else changing):
            record_outcome(change, row.request)
    return _report(batch, options, len(changing) - corrected, corrected)


class _Rehearsal(Change):
    """Lets a use case make all its checks, and drops what it would write."""

    def append(self, action: Any, rows: Mapping[Any, Any] | None = None, **_: Any) -> Any:
        return {}


class _Deadline:
    """Hands out rows until the trial has been locked for too long."""

    def __init__(self) -> None:
        self._end = time.monotonic() + MAX_LOCKED_SECONDS

    def __call__(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            if time.monotonic() >= self._end:
                raise TooLarge(
                    f"Nothing was imported: the file kept the trial busy for {MAX_LOCKED_SECONDS} "
                    f"seconds and had only reached row {row.number}. Split it."
                )
            yield row


def _protocol(service: Service, caller: Caller) -> Protocol:
    with service.read(caller, Permission.ENROLL) as state:
        return state.protocol


def _require_sound(batch: Batch, writes: int, limit: int) -> None:
    if problems := [problem for row in batch.rows for problem in row.problems()]:
        raise BadFile(problems)
    if writes > limit:
        raise TooLarge(
            f"The file has {writes:,} rows that are not on record yet; allowed in one import: "
            f"{limit:,}. Split it."
        )


def _report(
    batch: Batch,
    options: FileOptions,
    new: int,
    corrected: int = 0,
    assignments: Sequence[Assignment] = (),
) -> ImportReport:
    total = len(batch.source.table)
    return ImportReport(
        dry_run=options.dry_run,
        rows=total,
        new=new,
        corrected=corrected,
        unchanged=len(batch.rows) - new - corrected,
        skipped=total - len(batch.rows),
        columns=batch.source.columns,
        warnings=batch.warnings,
        assignments=list(assignments),
    )
