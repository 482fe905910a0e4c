"""What the pharmacy does with kits: list them, send them to sites, withdraw and count them."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

from pydantic import Field

from gbar.errors import Conflict, Forbidden, NotFound, shown
from gbar.protocol import Label, Reason, Value
from gbar.storage.chain import Action
from gbar.storage.tables import kit_lists
from gbar.trials.access.roles import Caller, Permission, Scoped
from gbar.trials.kits.giving import require_kits
from gbar.trials.kits.stock import Kit
from gbar.trials.notifying.messages import tell_of_low_stock
from gbar.trials.service import Change, Service
from gbar.trials.state import TrialState

MAX_KITS_AT_ONCE = 10_000
_UNLIKELY_Z = 3.5

KitStatus = Literal["available", "expired", "withdrawn", "given", "replaced"]


class KitAssignment(Scoped):
    kits: list[Label] = Field(min_length=1, max_length=MAX_KITS_AT_ONCE)
    site: Label
    reason: Reason | None = None


class KitWithdrawal(Scoped):
    kits: list[Label] = Field(min_length=1, max_length=MAX_KITS_AT_ONCE)
    reason: Reason
    undo: bool = Field(False, description="Puts them back, as after a quarantine")


class KitReceipt(Value):
    changed: int


class KitRecord(Value):
    kit: str
    arm: str
    site: str | None
    expires: str | None
    status: KitStatus
    unit_id: str | None


class Shelf(Value):
    site: str | None
    available: dict[str, int] = Field(description="By arm: in date, and not given or withdrawn")
    can_randomize: bool
    low: bool = Field(description="Whether an open arm has fewer than the protocol's low_stock")


class Inventory(Value):
    sites: list[Shelf]
    kits: list[KitRecord]


def require_central_pharmacy(caller: Caller) -> None:
    caller.require(Permission.DISPENSE)
    if caller.site is not None:
        raise Forbidden("Kits are listed and sent to sites by a pharmacy that is tied to no site.")


def require_not_given(state: TrialState, kit: Kit) -> None:
    if state.stock.holder(kit.kit) is not None:
        raise Conflict(f"kit: {shown(kit.kit)} has been given to a unit, so it cannot change")


def store_kits(change: Change, kits: Sequence[Kit], reason: str | None) -> KitReceipt:
    """Those that are new or differ, as one entry."""
    state = change.state
    if changed := list({k.kit: k for k in kits if state.stock.get(k.kit) != k}.values()):
        change.require_unlocked()
        for kit in changed:
            require_not_given(state, kit)
        before = [old for kit in changed if (old := state.stock.get(kit.kit))]
        detail = {"added": len(changed) - len(before), "changed": len(before)}
        rows = {kit_lists: {"kits": [kit._asdict() for kit in changed]}}
        change.append(Action.KITS_CHANGED, rows, reason=reason, detail=detail)
        for site in {kit.site for kit in before}:
            tell_of_low_stock(change, site)
    return KitReceipt(changed=len(changed))


def assign_kits(change: Change, request: KitAssignment) -> KitReceipt:
    require_central_pharmacy(change.caller)
    site = change.state.protocol.check_site(request.site)
    moved = [kit._replace(site=site) for kit in _listed(change, request.kits)]
    return store_kits(change, moved, request.reason)


def withdraw_kits(change: Change, request: KitWithdrawal) -> KitReceipt:
    """Not for a blinded site, which could learn a kit's arm from when its stock ran out."""
    change.caller.require(Permission.DISPENSE)
    marked = [kit._replace(withdrawn=not request.undo) for kit in _listed(change, request.kits)]
    return store_kits(change, marked, request.reason)


def _listed(change: Change, numbers: Sequence[str]) -> list[Kit]:
    require_kits(change.state)
    kits = []
    for number in numbers:
        if (kit := change.state.stock.get(number)) is None or not change.caller.covers(kit.site):
            raise NotFound(f"kits: there is no kit {shown(number)}")
        kits.append(kit)
    return kits


def inventory(service: Service, caller: Caller) -> Inventory:
    """A site's pharmacy sees that site's alone."""
    with service.read(caller, Permission.DISPENSE) as state:
        require_kits(state)
        protocol, at = state.protocol, service.now()
        kits = [_record(state, kit, at) for kit in state.stock if caller.covers(kit.site)]
    service.audit_read(caller, "kits")
    counts = Counter((kit.site, kit.arm) for kit in kits if kit.status == "available")
    shelves = []
    for site in dict.fromkeys([*protocol.known_sites, *(kit.site for kit in kits)]):
        if caller.covers(site):
            least = min(counts[site, arm] for arm in protocol.open_arm_names)
            is_depot = site is None and bool(protocol.known_sites)
            shelf = Shelf(
                site=site,
                available={arm: counts[site, arm] for arm in protocol.arms},
                can_randomize=bool(least) and not is_depot,
                low=least < protocol.low_stock and not is_depot,
            )
            shelves.append(shelf)
    return Inventory(sites=shelves, kits=kits)


def _record(state: TrialState, kit: Kit, at: str) -> KitRecord:
    status: KitStatus = "available" if kit.is_in_date(at) else "expired"
    if (row := state.stock.holder(kit.kit)) is not None:
        status = "given" if state.stock.given(row)[-1] == kit.kit else "replaced"
    return KitRecord(
        kit=kit.kit,
        arm=kit.arm,
        site=kit.site,
        expires=kit.expires,
        status="withdrawn" if kit.withdrawn else status,
        unit_id=None if row is None else state.unit_ids[row],
    )


def telltale_numbers(kits: Sequence[Kit]) -> str | None:
    """A runs test: neighbouring numbers should share an arm about as often as chance has it."""
    arms = [kit.arm for kit in sorted(kits, key=lambda kit: (len(kit.kit), kit.kit))]
    if (count := len(arms)) < 2:
        return None
    chance = sum(n * (n - 1) for n in Counter(arms).values()) / (count * (count - 1))
    alike = sum(first == second for first, second in pairwise(arms))
    spread = math.sqrt((count - 1) * chance * (1 - chance))
    # A list in permuted blocks has fewer alike than chance does, but only a fixed cycle has none.
    is_cycle = not alike and (count - 1) * chance > 10
    if is_cycle or alike - (count - 1) * chance > _UNLIKELY_Z * spread + 1e-9:
        return "The kits' numbers follow their arms, so a site could tell which kits are alike."
    return None
