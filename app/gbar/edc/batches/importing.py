"""Check every row against the record, then write them all in the same transaction."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NoReturn

from gbar.edc.batches.options import EnrolmentOptions, FileOptions, OutcomeOptions
from gbar.edc.batches.outcomes import read_outcomes
from gbar.edc.batches.report import BadFile, ImportReport
from gbar.edc.batches.rows import Batch, Row, read_enrolments, read_later_stage
from gbar.edc.batches.units import check_new_ids, find_units
from gbar.errors import Conflict, InvalidInput, TooLarge
from gbar.protocol import Protocol
from gbar.trials.access.roles import Caller, Permission
from gbar.trials.conduct.enrolment import Assignment, advance, enroll
from gbar.trials.conduct.outcomes import read_report, record_outcome, undone
from gbar.trials.service import Change, Service

MAX_NEW_ENROLMENTS = 1000
MAX_NEW_OUTCOMES = 2000
MAX_LOCKED_SECONDS = 15  # other callers give up after 20


def import_enrolments(
    service: Service, caller: Caller, data: bytes, options: EnrolmentOptions
) -> ImportReport:
    """Randomize units in file order, at enrolment or at a later stage.

    No arm is kept until every row has passed, nor in a dry run, so neither a report nor a refusal
    can depend on an assignment that was not committed.
    """
    protocol, is_later = _protocol(service, caller), options.stage != 1
    if is_later:
        batch = read_later_stage(data, protocol, options)
    else:
        batch = read_enrolments(data, protocol, caller, options)
    randomize: Callable[[Change, Any], tuple[Assignment, bool]] = advance if is_later else enroll
    assignments: dict[int, Assignment] = {}
    new = []
    with service.write(caller) as change:
        in_time, state = _Deadline(), change.state
        batch.warnings.extend(find_units(state, batch.rows))
        for row in in_time(row for row in batch.rows if row.request):
            with row.noting_faults():
                if is_later and _would_write(change, advance, row.request):
                    _require_no_arm(row, f"arm_{options.stage}")
                    new.append(row)
                elif is_later or row.request.unit_id in state.rows:
                    assignments[row.number] = randomize(change, row.request)[0]  # only a repeat
                elif state.status != "open":
                    raise Conflict(f"The trial is {state.status}, so it takes no new units.")
                else:
                    _require_no_arm(row, "arm")
                    new.append(row)
        if not is_later:
            batch.warnings.extend(check_new_ids(change, in_time(new)))
        _require_sound(batch, len(new), MAX_NEW_ENROLMENTS)
        for row in in_time([] if options.dry_run else new):
            assignments[row.number] = randomize(change, row.request)[0]
    in_order = [] if options.dry_run else [assignments[row.number] for row in batch.rows]
    return _report(batch, options, len(new), assignments=in_order)


def _require_no_arm(row: Row, column: str) -> None:
    if row.cells.get(column) is not None:
        raise InvalidInput(
            f"{column}: an import randomizes each new unit, and cannot keep an arm given "
            "elsewhere. Remove the column if that is what you want."
        )


def import_outcomes(
    service: Service, caller: Caller, data: bytes, options: OutcomeOptions
) -> ImportReport:
    """Only the option `reason` allows corrections, so an old file cannot undo one by itself."""
    batch = read_outcomes(data, _protocol(service, caller), options)
    changing, corrected = [], 0
    with service.write(caller) as change:
        in_time, state = _Deadline(), change.state
        batch.warnings.extend(find_units(state, batch.rows))
        for row in in_time(row for row in batch.rows if row.request):
            with row.noting_faults():
                request = row.request.model_copy(update={"reason": options.reason})
                if _would_write(change, record_outcome, request):
                    changing.append(row)
                    unit = state.find(caller, request.unit_id)
                    new = read_report(state, unit, request, change.at)
                    corrected += bool(undone(state, unit, request.outcome, new))
        _require_sound(batch, len(changing), MAX_NEW_OUTCOMES)
        for row in in_time([] if options.dry_run else changing):
            record_outcome(change, row.request)
    return _report(batch, options, len(changing) - corrected, corrected)


class _WouldWrite(Exception):
    pass


class _Rehearsal(Change):
    def append(self, *_: Any, **__: Any) -> NoReturn:
        raise _WouldWrite


def _would_write(change: Change, use_case: Callable[[Change, Any], object], request: Any) -> bool:
    """Lets a use case make all its checks, and stops it before it writes."""
    try:
        use_case(_Rehearsal(change.caller, change.state, change.chain, change.at), request)
    except _WouldWrite:
        return True
    return False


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
