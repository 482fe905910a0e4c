"""A file of assignments that were made outside the record: all of it or none."""

from gbar.edc.batches.importing import MAX_NEW_ENROLMENTS, Deadline
from gbar.edc.batches.options import OutsideOptions
from gbar.edc.batches.report import ImportReport
from gbar.edc.batches.rows import (
    Batch,
    checked_covariates,
    date_reader,
    identify,
    number_readers,
    request,
    rows_of,
    warnings_of,
)
from gbar.edc.batches.source import Wanted, open_source
from gbar.edc.batches.units import check_new_ids, find_units
from gbar.errors import InvalidInput, shown
from gbar.protocol import Protocol
from gbar.spelling import folded
from gbar.trials.access.roles import Caller, Permission
from gbar.trials.conduct.outside import OutsideAssignment, note_the_read, record_outside
from gbar.trials.dry_run import would_write
from gbar.trials.service import Service


def import_outside(
    service: Service, caller: Caller, data: bytes, options: OutsideOptions
) -> ImportReport:
    """In the order of their times, so that balance and the design take them as they came."""
    with service.read(caller, Permission.RECORD_OUTSIDE) as state:
        protocol = state.protocol
    batch = _read(data, protocol, caller, options)
    note_the_read(service, caller)
    with service.write(caller) as change:
        in_time, new, kits = Deadline(), [], dict[str, int]()
        batch.warnings.extend(find_units(change.state, batch.rows))
        for row in in_time(row for row in batch.rows if row.request):
            with row.noting_faults():
                kit = row.request.kit
                if kit and (earlier := kits.setdefault(folded(kit), row.number)) != row.number:
                    raise InvalidInput(f"kit: {shown(kit)} is in row {earlier} too")
                if would_write(change, record_outside, row.request):
                    new.append(row)
        if options.stage == 1:
            batch.warnings.extend(check_new_ids(change, in_time(new)))
        batch.require_sound(len(new), MAX_NEW_ENROLMENTS)
        new.sort(key=lambda row: row.request.enrolled_at)
        for row in in_time([] if options.dry_run else new):
            record_outside(change, row.request)
    return batch.report(options, len(new))


def _read(data: bytes, protocol: Protocol, caller: Caller, options: OutsideOptions) -> Batch:
    stage, sites = protocol.stage(options.stage), protocol.known_sites
    is_first, taken = options.stage == 1, {folded(c.name) for c in stage.covariates}
    own = [
        Wanted("site", bool(sites) and is_first and caller.site is None, sites),
        Wanted("arm", not protocol.kits, stage.arms),
        Wanted("enrolled_at", True),
        *[Wanted("kit", True)] * protocol.kits,
        *[Wanted("code")] * ("code" not in taken),
    ]
    fields = [Wanted("unit_id", True), *own]
    fields += [Wanted(c.name, c.required, c.levels) for c in stage.covariates]
    source = open_source(data, fields, options)
    readers = number_readers(source, stage.covariates) | {"enrolled_at": date_reader(source.table)}
    rows = identify(rows_of(source, fields, readers))
    shared = options.model_dump(include={"source", "stage", "distinct", "reason"})
    for row in rows:
        given = {one.name: cell for one in own if (cell := row.cells.get(one.name)) is not None}
        covariates = checked_covariates(row, stage.covariates)
        request(row, OutsideAssignment, **given, **shared, covariates=covariates)
    return Batch(source, rows, warnings_of(source, rows))
