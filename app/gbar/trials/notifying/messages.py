"""What people are told as a trial runs. No message has an outcome, a covariate or a reason."""

from collections.abc import Sequence
from urllib.parse import urlencode

from gbar.errors import first_few
from gbar.mail.outbox import Message
from gbar.storage.chain import Row
from gbar.trials.access.roles import Role
from gbar.trials.notifying.readers import notify
from gbar.trials.service import Change
from gbar.trials.state import TrialState

_MOST_NAMED = 20


def tell(
    change: Change,
    roles: Sequence[Role],
    subject: str,
    body: str,
    page: str,
    *,
    site: str | None = None,
    once: str | None = None,
    is_routine: bool = False,
    **query: str,
) -> None:
    # Most trials that an EDC drives have no people, and their enrolments ask the database nothing.
    if "admin" in roles or change.state.staffed.intersection(roles):
        trial = change.state.protocol.id
        path = f"/dashboard{page}?{urlencode({'trial': trial, **query})}"
        message = Message(f"{trial}: {subject}", body, path)
        notify(change.chain, change.at, roles, message, site=site, once=once, is_routine=is_routine)


def confirm_randomization(change: Change, row: int, assignment: Row) -> None:
    """`assignment` is the stored row. A pharmacy looks the arm up, so that the trail shows it."""
    state = change.state
    if not state.staffed:
        return
    unit_id, site, stage = state.unit_ids[row], state.sites[row], assignment["stage"]
    subject = f"participant {unit_id} is randomized" + f" at stage {stage}" * (stage > 1)
    facts = {
        "Participant": unit_id,
        "Site": site,
        "Randomized": _time(assignment["at"]),
        "By": change.caller.name,
        "Code": assignment["code"],
        "Kit": next(reversed(state.stock.given(row)), None),
    }
    body = "\n".join(f"{name}: {value}" for name, value in facts.items() if value)
    if not state.protocol.kits:
        tell(change, ["pharmacy"], subject, body, "/dispense", site=site, is_routine=True)
    if state.protocol.disclosure != "blinded":
        arms = state.protocol.stages[stage - 1].arms
        body += f"\nArm: {arms[state.engine.cohort.arms[row, stage - 1]]}"
    page = "/confirmation"
    tell(change, ["enroller"], subject, body, page, site=site, is_routine=True, unit_id=unit_id)


def tell_of_unblinding(change: Change, row: int) -> None:
    unit_id, site = change.state.unit_ids[row], change.state.sites[row]
    body = (
        f"{change.caller.name} unblinded participant {unit_id}{_at(site)} in an emergency. "
        "The audit trail has the record."
    )
    roles: list[Role] = ["admin", "monitor", "statistician"]
    tell(change, roles, f"participant {unit_id} was unblinded", body, "/audit", unit_id=unit_id)


def shortage(state: TrialState, site: str | None, at: str) -> str | None:
    """How short a recruiting site is of the open arm that it has least of."""
    protocol = state.protocol
    plan = protocol.site_plans.get(site or "")
    recruits = not plan.closed if plan else not protocol.known_sites
    if not (protocol.kits and recruits and state.may_enroll_again):
        return None
    least = min(len(list(state.stock.usable(site, arm, at))) for arm in protocol.open_arm_names)
    return "out of" if not least else "low on" if least < protocol.low_stock else None


def tell_of_low_stock(change: Change, site: str | None) -> None:
    """Once for each delivery. Only to the pharmacy: its timing tells of the last unit's arm."""
    state = change.state
    if "pharmacy" in state.staffed and (level := shortage(state, site, change.at)):
        body = f"An open arm has fewer than {state.protocol.low_stock} kits in date{_at(site)}."
        if level == "out of":
            body = f"An open arm has no kit in date{_at(site)}, so nobody can be randomized there."
        once = f"{level} {site} {state.stock.supplied(site)} {len(state.protocol.arms)}"
        subject = f"{site or 'the trial'} is {level} kits"
        tell(change, ["pharmacy"], subject, body, "/kits", site=site, once=once)


def tell_of_overdue(change: Change, site: str | None, unit_ids: Sequence[str], once: str) -> None:
    names = first_few(unit_ids, _MOST_NAMED)
    body = f"These participants{_at(site)} have an outcome that is overdue: {names}."
    subject = f"overdue outcomes{_at(site)} ({len(unit_ids):,})"
    tell(change, ["enroller"], subject, body, "/site", site=site, once=f"overdue {site} {once}")


def tell_of_due_look(change: Change, number: int) -> None:
    subject, once = f"look {number} is due", f"look {number}"
    body = f"The trial has reached look {number} of its plan. Its statistician can take it now."
    tell(change, ["statistician"], subject, body, "/looks", once=once)
    tell(change, ["admin"], subject, body, "/recruitment", once=once)


def tell_of_failing_edc(change: Change, since: str) -> None:
    """The cause can quote REDCap, so it is left to the page."""
    body = (
        f"gbar has not been able to read the REDCap project since {_time(since)}, so none of its "
        "records is being randomized. It keeps trying. The page below has the cause."
    )
    subject = "the REDCap connection is failing"
    tell(change, ["admin"], subject, body, "/connection", once=f"failing since {since}")


def _time(at: str) -> str:
    return f"{at[:16].replace('T', ' ')} UTC"


def _at(site: str | None) -> str:
    return f" at {site}" if site else ""
