"""Giving a unit a kit. No answer to a blinded role depends on which arm's kits are short."""

from collections.abc import Sequence

from pydantic import Field

from gbar.errors import Conflict, NotFound, shown
from gbar.protocol import Label, Reason, Value
from gbar.storage.chain import Action, Row
from gbar.storage.tables import kit_issues
from gbar.trials.access.roles import Permission, Scoped
from gbar.trials.notifying.messages import tell_of_low_stock
from gbar.trials.service import Change
from gbar.trials.state import TrialState


class OutOfStock(Conflict):
    pass


class Replacement(Scoped):
    unit_id: Label
    kit: Label = Field(description="The one that is damaged or lost. So a repeat is safe")
    reason: Reason


class ReplacedKit(Value):
    unit_id: str
    kit: str = Field(description="The unit's kit from now on")
    changed: bool


def require_kits(state: TrialState) -> None:
    if not state.protocol.kits:
        raise Conflict('The trial has no kits. Its protocol would need "kits": true.')


def require_stock(state: TrialState, site: str | None, at: str, arms: Sequence[str] = ()) -> None:
    """Of every open arm, unless `arms` names others."""
    if not state.stock.has_each(site, arms or state.protocol.open_arm_names, at):
        raise OutOfStock(
            f"{f'The site {shown(site)}' if site else 'The trial'} is short of kits that are in "
            "date, so nothing was given. Ask the pharmacy for more."
        )


def issue_row(change: Change, row: int, site: str | None, arm: str) -> Row:
    kit = change.state.stock.pick(change.chain.secret, row, site, arm, change.at)
    return {"sequence": row + 1, "kit": kit, "at": change.at}


def replace_kit(change: Change, request: Replacement) -> ReplacedKit:
    """Another of the same arm. The old one is never given again."""
    caller, state = change.caller, change.state
    caller.require(Permission.REPLACE_KITS)
    require_kits(state)
    row, old = state.find(caller, request.unit_id), state.stock.get(request.kit)
    unit_id, site, current = state.unit_ids[row], state.sites[row], state.stock.given(row)[-1]
    if old is None or state.stock.holder(old.kit) != row:
        raise NotFound(f"kit: unit {shown(unit_id)} was not given the kit {shown(request.kit)}")
    if old.kit != current:
        return ReplacedKit(unit_id=unit_id, kit=current, changed=False)

    change.require_unlocked()
    # To a site, the unit could be in any arm that was open at its enrolment.
    possible = [state.protocol.arms[arm] for arm in state.engine.ledger.period_of(row).open_arms]
    require_stock(state, site, change.at, [old.arm] if caller.role == "pharmacy" else possible)
    new = issue_row(change, row, site, old.arm)
    detail = {"old": old.kit, "new": new["kit"]}
    change.append(
        Action.KIT_REPLACED,
        {kit_issues: new},
        unit_id=unit_id,
        reason=request.reason,
        detail=detail,
    )
    tell_of_low_stock(change, site)
    return ReplacedKit(unit_id=unit_id, kit=new["kit"], changed=True)
