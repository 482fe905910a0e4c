"""A list of numbered kits, with their arms and sites: all of it or none."""

import re
from collections.abc import Sequence

from gbar.edc.batches.options import KitOptions
from gbar.edc.batches.report import ImportReport
from gbar.edc.batches.rows import Batch, Row, date_reader, rows_of, unused_columns
from gbar.edc.batches.source import Wanted, open_source
from gbar.errors import Conflict, InvalidInput, shown
from gbar.protocol import Label, Protocol, Value, parse
from gbar.protocol.values import choose
from gbar.spelling import folded, level_key
from gbar.trials.access.roles import Caller, Permission
from gbar.trials.kits import supply
from gbar.trials.kits.giving import require_kits
from gbar.trials.kits.stock import Kit
from gbar.trials.service import Service
from gbar.trials.state import TrialState

# What a spreadsheet or a data frame makes of 1001. Nobody would find that on a kit's label.
_REFORMATTED = re.compile(r"\d+\.0+|\d(\.\d+)?e\+\d+|\d\.\d+e\d+|\d{1,3}(,\d{3})+", re.IGNORECASE)


class _Named(Value):
    kit: Label
    site: Label | None = None


def import_kits(service: Service, caller: Caller, data: bytes, options: KitOptions) -> ImportReport:
    """Only the option `reason` lets a file change a kit, so an old list cannot undo a move."""
    supply.require_central_pharmacy(caller)
    with service.read(caller, Permission.DISPENSE) as state:
        require_kits(state)
        protocol = state.protocol
    batch = _read(data, protocol, options)
    service.audit_read(caller, "kits")  # a refusal tells whether a kit's arm is the file's
    with service.write(caller) as change:
        state, kits = change.state, []
        spellings = {_bare(kit.kit): kit.kit for kit in state.stock}
        for row in (row for row in batch.rows if row.request):
            with row.noting_faults():
                kits.append(_settled(state, row.request, spellings, options.reason))
        changing = [kit for kit in kits if state.stock.get(kit.kit) != kit]
        batch.require_sound(len(changing), supply.MAX_KITS_AT_ONCE)
        new = sum(state.stock.get(kit.kit) is None for kit in changing)
        batch.warnings.extend(_warnings(protocol, changing, change.at))
        if not options.dry_run:
            supply.store_kits(change, changing, options.reason)
    return batch.report(options, new, len(changing) - new)


def _read(data: bytes, protocol: Protocol, options: KitOptions) -> Batch:
    sites = protocol.known_sites
    fields = [Wanted("kit", True), Wanted("arm", True, protocol.arms)]
    fields += [Wanted("site", bool(sites), sites), Wanted("expires")]
    source = open_source(data, fields, options)
    rows, first = rows_of(source, fields, {"expires": date_reader(source.table)}), dict[str, int]()
    if not rows:
        raise InvalidInput("The file lists no kits.")
    for row in rows:
        with row.noting_faults():
            kit = _kit(row, protocol)
            if (earlier := first.setdefault(_bare(kit.kit), row.number)) != row.number:
                raise InvalidInput(f"kit: {shown(kit.kit)} is in row {earlier} too")
            row.request = None if row.faults else kit
    return Batch(source, rows, unused_columns(source))


def _kit(row: Row, protocol: Protocol) -> Kit:
    for name in ("kit", "arm"):
        if row.cells.get(name) is None:
            raise InvalidInput(f"{name}: is required, and has no value")
    named = parse(_Named, {name: row.cells.get(name) for name in _Named.model_fields})
    if _REFORMATTED.fullmatch(named.kit):
        raise InvalidInput(
            f"kit: {shown(named.kit)} was formatted as a number. Save the column as text, "
            "as it is on the labels."
        )
    site, expires = named.site and protocol.check_site(named.site), row.cells.get("expires")
    return Kit(
        named.kit, choose("arm", row.cells["arm"], protocol.arms), site, expires and expires[:10]
    )


def _bare(number: str) -> str:
    """A spreadsheet drops leading zeros, and the same kit would then be listed twice."""
    return level_key(number).lstrip("0")


def _settled(state: TrialState, kit: Kit, spellings: dict[str, str], reason: str | None) -> Kit:
    """The kit as it will be. A blank cell leaves what is on record."""
    if (old := state.stock.get(kit.kit)) is None:
        if twin := spellings.get(_bare(kit.kit)):
            raise Conflict(f"kit: {shown(kit.kit)} is very like {shown(twin)}, which is listed")
        return kit
    site = old.site if folded(kit.site or "") in ("", folded(old.site or "")) else kit.site
    new = old._replace(arm=kit.arm, site=site, expires=kit.expires or old.expires)
    if new != old:
        supply.require_not_given(state, old)
        is_sent_out = old.site is None and new._replace(site=None) == old
        if not (reason or is_sent_out):
            what = next(name for name in Kit._fields if getattr(new, name) != getattr(old, name))
            raise Conflict(
                f"{what}: the kit {shown(old.kit)} is listed with another. That needs a reason."
            )
    return new


def _warnings(protocol: Protocol, kits: Sequence[Kit], at: str) -> list[str]:
    found = []
    if expired := sum(not kit.is_in_date(at) for kit in kits):
        found.append(f"{expired:,} of these kits have expired, and will not be given.")
    if protocol.known_sites and (unsent := sum(kit.site is None for kit in kits)):
        found.append(f"{unsent:,} of these kits have no site, and wait to be sent to one.")
    if protocol.disclosure == "blinded" and (telltale := supply.telltale_numbers(kits)):
        found.append(telltale)
    return found
