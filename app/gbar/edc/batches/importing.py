"""Check every row against the record, then write them all in the same transaction."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from gbar.edc.batches.options import EnrolmentOptions, OutcomeOptions
from gbar.edc.batches.outcomes import read_outcomes
from gbar.edc.batches.report import ImportReport
from gbar.edc.batches.rows import Row, read_enrolments, read_later_stage
from gbar.edc.batches.units import check_new_ids, find_units
from gbar.errors import InvalidInput, TooLarge
from gbar.protocol import Protocol
from gbar.trials.access.roles import Caller, Permission
from gbar.trials.conduct.assignments import Assignment
from gbar.trials.conduct.enrolment import advance, checked_site, enroll
from gbar.trials.conduct.outcomes import read_report, record_outcome, undone
from gbar.trials.conduct.screening import Ineligible, record_failure, require_eligible
from gbar.trials.conduct.sites import require_room
from gbar.trials.dry_run import would_write
from gbar.trials.kits.giving import OutOfStock
from gbar.trials.service import Change, Service

MAX_NEW_ENROLMENTS = 1000
MAX_NEW_OUTCOMES = 2000
MAX_LOCKED_SECONDS = 15  # other callers give up after 20


def import_enrolments(
    service: Service, caller: Caller, data: bytes, options: EnrolmentOptions
) -> ImportReport:
    """Randomize units in file order, at enrolment or at a later stage.

    No arm is kept until every row has passed, nor in a dry run, so neither a report nor a refusal
    can depend on an assignment that was not committed. Kits that run out are the one exception.
    """
    protocol, is_later = _protocol(service, caller), options.stage != 1
    if is_later:
        batch = read_later_stage(data, protocol, options)
    else:
        batch = read_enrolments(data, protocol, caller, options)
    randomize: Callable[[Change, Any], tuple[Assignment, bool]] = advance if is_later else enroll
    assignments: dict[int, Assignment] = {}
    new, failed, ahead = [], [], Counter[str | None]()
    with service.write(caller) as change:
        in_time, state = Deadline(), change.state
        batch.warnings.extend(find_units(state, batch.rows))
        for row in in_time(row for row in batch.rows if row.request):
            with row.noting_faults():
                if is_later and would_write(change, advance, row.request):
                    _require_no_arm(row, f"arm_{options.stage}")
                    new.append(row)
                elif is_later or row.request.unit_id in state.rows:
                    assignments[row.number] = randomize(change, row.request)[0]  # only a repeat
                else:
                    site = checked_site(caller, state, row.request.site)
                    if unmet := _unmet(state.protocol, row, options):
                        failed.append((row.request.unit_id, site, unmet))
                        continue
                    require_room(state, site, change.at, ahead[site])
                    _require_no_arm(row, "arm")
                    ahead[site] += 1
                    new.append(row)
        if not is_later:
            batch.warnings.extend(check_new_ids(change, in_time(new)))
        batch.require_sound(len(new) + len(failed), MAX_NEW_ENROLMENTS)
        for failure in [] if options.dry_run else failed:
            record_failure(change, *failure)
        try:
            for row in in_time([] if options.dry_run else new):
                assignments[row.number] = randomize(change, row.request)[0]
        except OutOfStock:  # which row it was would tell of the arms before it
            raise OutOfStock(
                "Nothing was imported: a site is short of kits for so many units. Ask the "
                "pharmacy for more."
            ) from None
    in_order = [] if options.dry_run else [assignments[number] for number in sorted(assignments)]
    return batch.report(options, len(new), screened_out=len(failed), assignments=in_order)


def _unmet(protocol: Protocol, row: Row, options: EnrolmentOptions) -> list[str]:
    try:
        require_eligible(protocol, row.request.eligibility)
    except Ineligible as error:
        if options.screened:
            return error.unmet
        raise InvalidInput(f"{error}. `screened` counts such rows as screening failures") from None
    return []


def _require_no_arm(row: Row, column: str) -> None:
    if row.cells.get(column) is not None:
        raise InvalidInput(
            f"{column}: an import randomizes each new unit, and cannot keep an arm given "
            "elsewhere. Remove the column, or have it recorded as an outside assignment."
        )


def import_outcomes(
    service: Service, caller: Caller, data: bytes, options: OutcomeOptions
) -> ImportReport:
    """Only the option `reason` allows corrections, so an old file cannot undo one by itself."""
    batch = read_outcomes(data, _protocol(service, caller), options)
    changing, corrected = [], 0
    with service.write(caller) as change:
        in_time, state = Deadline(), change.state
        batch.warnings.extend(find_units(state, batch.rows))
        for row in in_time(row for row in batch.rows if row.request):
            with row.noting_faults():
                request = row.request.model_copy(update={"reason": options.reason})
                if would_write(change, record_outcome, request):
                    changing.append(row)
                    unit = state.find(caller, request.unit_id)
                    new = read_report(state, unit, request, change.at)
                    corrected += bool(undone(state, unit, request.outcome, new))
        batch.require_sound(len(changing), MAX_NEW_OUTCOMES)
        for row in in_time([] if options.dry_run else changing):
            record_outcome(change, row.request)
    return batch.report(options, len(changing) - corrected, corrected)


class Deadline:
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
