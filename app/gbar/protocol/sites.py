"""What a protocol asks of its sites: the checklist, and how many each may enroll."""

from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple

from pydantic import Field

from gbar.protocol.design import MAX_UNITS
from gbar.protocol.values import Label, Reason, Value, choose

MAX_CRITERIA = 100

Size = Annotated[int, Field(ge=1, le=MAX_UNITS)]


class Criterion(Value):
    """A statement that must be true of a participant before they are randomized."""

    name: Label
    label: Reason | None = Field(None, description="As pages word it. The name by default")

    @property
    def title(self) -> str:
        return self.label or self.name


class SitePlan(NamedTuple):
    target: int | None = None
    cap: int | None = None
    closed: bool = False


def site_plans(
    sites: Sequence[str], targets: Mapping[str, int], caps: Mapping[str, int], closed: Sequence[str]
) -> dict[str, SitePlan]:
    """By each site's name, as `sites` spells it."""
    plans = dict.fromkeys(sites, SitePlan())

    def spelled(field: str, site: str) -> str:
        if not sites:
            raise ValueError(f"{field}: needs the protocol to list its sites")
        return site if site in plans else choose(field, site, sites)

    target_of = {spelled("site_targets", site): size for site, size in targets.items()}
    cap_of = {spelled("site_caps", site): size for site, size in caps.items()}
    shut = {spelled("closed_sites", site) for site in closed}
    for site in plans:
        plans[site] = plan = SitePlan(target_of.get(site), cap_of.get(site), site in shut)
        if plan.target and plan.cap and plan.target > plan.cap:
            raise ValueError(
                f"site_targets: {site!r} has a target of {plan.target:,}, which is above its cap "
                f"of {plan.cap:,}"
            )
    return plans
