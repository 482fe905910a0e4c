"""Opening and closing sites, and their targets and caps. Each change is an amendment."""

from typing import Any, Self

from pydantic import Field, model_validator

from gbar.errors import Conflict, InvalidInput, shown
from gbar.protocol import Label, Reason
from gbar.protocol.sites import Size
from gbar.trials.access.roles import Permission, Scoped
from gbar.trials.conduct.amendments import Amendment, amend, patch_between
from gbar.trials.kits.giving import require_stock
from gbar.trials.service import Change
from gbar.trials.state import TrialState


class SiteChange(Scoped):
    """What is left out stays as it is."""

    site: Label
    open: bool | None = Field(None, description="False closes it to new units")
    target: Size | None = Field(None, description="What it is expected to enroll. Null for none")
    cap: Size | None = Field(None, description="The most that it may enroll. Null for none")
    reason: Reason

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.open is None and not {"target", "cap"} & self.model_fields_set:
            raise ValueError("give open, target or cap")
        return self


def change_site(change: Change, request: SiteChange) -> bool:
    change.caller.require(Permission.ADMINISTER)
    protocol = change.state.protocol
    if not protocol.known_sites:
        raise InvalidInput("site: the protocol lists no sites")
    site, plans = str(protocol.check_site(request.site)), dict(protocol.site_plans)
    given: dict[str, Any] = request.model_dump(include={"target", "cap"} & request.model_fields_set)
    plans[site] = plans[site]._replace(**given)
    if request.open is not None:
        plans[site] = plans[site]._replace(closed=not request.open)
    new = {
        "site_targets": {name: plan.target for name, plan in plans.items() if plan.target},
        "site_caps": {name: plan.cap for name, plan in plans.items() if plan.cap},
        "closed_sites": [name for name, plan in plans.items() if plan.closed],
    }
    changes = patch_between(protocol.model_dump(mode="json", include=set(new)), new)
    return amend(change, Amendment(changes=changes, reason=request.reason))


def require_room(state: TrialState, site: str | None, at: str, ahead: int = 0) -> None:
    """That the site can take a new unit, after `ahead` others."""
    if state.status != "open":
        raise Conflict(f"The trial is {state.status}, so it takes no new units.")
    if plan := state.protocol.site_plans.get(site or ""):
        if plan.closed:
            raise Conflict(f"The site {shown(site)} is closed, so it takes no new units.")
        if plan.cap and state.sites.count(site) + ahead >= plan.cap:
            raise Conflict(f"The site {shown(site)} has reached its cap of {plan.cap:,} units.")
    if state.protocol.kits:
        require_stock(state, site, at)
