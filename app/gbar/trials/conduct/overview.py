"""A trial's status, protocol and counts, pooled over the arms."""

from collections import Counter
from itertools import compress
from typing import Any

from pydantic import Field
from sqlalchemy import select

from gbar.protocol import Value, advice
from gbar.protocol.sites import SitePlan
from gbar.storage.tables import protocols, statuses
from gbar.trials.access.roles import Caller, Permission, Role
from gbar.trials.conduct.screening import Screening, failures, screening
from gbar.trials.conduct.units import at_site
from gbar.trials.results.progress import DueLook, progress
from gbar.trials.service import Service
from gbar.trials.state import PlanAmendment, Status


class Counts(Value):
    enrolled: int = 0
    observed: int = 0
    missing: int = 0
    pending: int = Field(0, description="Awaited, and not yet overdue")
    overdue: int = 0


class SiteCounts(Counts):
    site: str | None
    target: int | None = None
    cap: int | None = None
    closed: bool = False
    screen_failures: int = 0
    has_kits: bool | None = Field(None, description="In a trial with kits: enough to randomize")


class Overview(Value):
    id: str
    status: Status
    role: Role = Field(description="The caller's")
    counts: Counts = Field(description="For a key tied to a site, that site's alone")
    secondary_counts: dict[str, Counts] = Field({}, description="The same, by secondary outcome")
    withdrawn: int
    randomized_in_error: int
    screening: Screening
    sites: list[SiteCounts]
    protocol: dict[str, Any] = Field(
        description="Never has the seed. For a role that may not see probabilities it lacks the "
        "design and, if it may not see arms either, `closed_arms`"
    )
    look_due: DueLook | None = Field(None, description="For statisticians, admins and monitors")
    plan_amendments: list[PlanAmendment] = Field([], description="For the same roles")
    warnings: list[str] = Field([], description="About the design, for those who may see it")


class TrialSummary(Value):
    id: str
    title: str | None
    status: Status
    disclosure: str
    test: bool


class TrialList(Value):
    trials: list[TrialSummary]


def overview(service: Service, caller: Caller) -> Overview:
    with service.read(caller, Permission.VIEW) as state:
        protocol, status, own = state.protocol, state.status, at_site(state, caller.site)
        outcomes = state.outcome_statuses(service.now())[own]
        secondary = {
            one.name: Counter(state.outcome_statuses(service.now(), one.name)[own].tolist())
            for one in protocol.secondary_outcomes
        }
        sites = list(state.sites)
        withdrawn = int(state.flagged("withdrawn")[own].sum())
        in_error = int(state.flagged("randomized_in_error")[own].sum())
        amendments = list(state.plan_amendments)
        failed = [one for one in failures(state) if caller.covers(one.site)]
        has_kits = {
            site: state.stock.has_each(site, protocol.open_arm_names, service.now())
            for site in {*protocol.known_sites, *sites}
            if protocol.kits
        }

    oversees, due = caller.may(Permission.AUDIT), None
    if oversees and protocol.analysis.schedule:
        due = progress(service, caller).next_look

    by_site: dict[str | None, Counter[str]] = {
        site: Counter() for site in protocol.known_sites if caller.covers(site)
    }
    pairs = zip(compress(sites, own), outcomes.tolist(), strict=True)
    for (site, outcome), count in Counter(pairs).items():
        by_site.setdefault(site, Counter()).update({outcome: count, "enrolled": count})
    failed_at = Counter(one.site for one in failed)
    sees_design = caller.may(Permission.ADMINISTER) or caller.sees_probabilities(protocol)
    hidden = {"seed"} if sees_design else {"seed", "design"}
    if not (sees_design or caller.sees_arms(protocol)):
        hidden.add("closed_arms")  # which would rule arms out for the units enrolled since
    return Overview(
        id=protocol.id,
        status=status,
        role=caller.role,
        counts=Counts(**sum(by_site.values(), Counter())),
        secondary_counts={n: Counts(enrolled=len(outcomes), **of) for n, of in secondary.items()},
        withdrawn=withdrawn,
        randomized_in_error=in_error,
        screening=screening(protocol, failed, len(outcomes)),
        sites=[
            SiteCounts(
                site=site,
                **counts,
                **protocol.site_plans.get(site or "", SitePlan())._asdict(),
                screen_failures=failed_at[site],
                has_kits=has_kits.get(site),
            )
            for site, counts in by_site.items()
        ],
        protocol=protocol.model_dump(mode="json", exclude=hidden),
        look_due=due,
        plan_amendments=amendments if oversees else [],
        warnings=advice.warnings(protocol) if sees_design else [],
    )


def list_trials(service: Service, caller: Caller) -> TrialList:
    caller.require(Permission.ADMINISTER)
    with service.database.reading() as connection:
        # In entry order, so that each trial's latest row is the one kept.
        documents, status = (
            {
                row[0]: row[1]
                for row in connection.execute(select(t.c.trial_id, c).order_by(t.c.entry))
            }
            for t, c in ((protocols, protocols.c.document), (statuses, statuses.c.status))
        )
    return TrialList(
        trials=[
            TrialSummary(
                status=status.get(trial_id, "open"),
                **{name: document[name] for name in ("id", "title", "disclosure", "test")},
            )
            for trial_id, document in sorted(documents.items())
        ]
    )
