"""The eligibility checklist, and the count of those who failed it."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

from pydantic import Field

from gbar.errors import InvalidInput, shown
from gbar.protocol import Protocol, Value
from gbar.protocol.values import listed
from gbar.storage.chain import Action
from gbar.storage.tables import screen_failures
from gbar.trials.access.roles import Permission
from gbar.trials.ids import canonical
from gbar.trials.service import Change
from gbar.trials.state import ScreenFailure, TrialState


class Ineligible(InvalidInput):
    """Someone was assessed, and does not meet the `unmet` criteria."""

    def __init__(self, unmet: list[str]) -> None:
        super().__init__(
            f"eligibility: nobody was randomized, since this is not met: {listed(unmet)}"
        )
        self.unmet = unmet


class Screening(Value):
    """For the top of a CONSORT diagram. Someone who is enrolled after all is no failure."""

    assessed: int
    failures: int
    by_criterion: dict[str, int] = Field(description="Someone who fails two is counted in both")


def require_eligible(
    protocol: Protocol, answers: Mapping[str, Any], asked: Collection[str] | None = None
) -> None:
    """`asked` names the criteria that need an answer, if not all do."""
    names = [criterion.name for criterion in protocol.eligibility]
    for name in answers:
        if name not in names:
            raise InvalidInput(
                f"eligibility: {shown(name)} is not in the protocol; allowed: {listed(names)}"
            )
    if unmet := [name for name in names if answers.get(name) is False]:
        raise Ineligible(unmet)
    for name in names:
        if answers.get(name) is not True and (asked is None or name in asked):
            got = f"got {shown(answers[name])}" if name in answers else "is required"
            raise InvalidInput(
                f"eligibility.{name}: {got}; allowed: true, or false if it is not met"
            )


def is_new_failure(state: TrialState, unit_id: str, site: str | None, unmet: list[str]) -> bool:
    on_record = state.screen_failures.get(canonical(unit_id))
    is_counted = state.may_enroll_again and unit_id not in state.rows
    return is_counted and on_record != ScreenFailure(site, unmet)


def record_failure(change: Change, unit_id: str, site: str | None, unmet: list[str]) -> None:
    """Only the id, the site and the criteria are kept, since there may be no consent."""
    change.caller.require(Permission.ENROLL)
    if is_new_failure(change.state, unit_id, site, unmet):
        row = {"unit_id": unit_id, "site": site, "unmet": unmet}
        detail = {"site": site, "unmet": unmet}
        change.append(Action.SCREEN_FAILED, {screen_failures: row}, unit_id=unit_id, detail=detail)


def failures(state: TrialState) -> list[ScreenFailure]:
    return [one for unit_id, one in state.screen_failures.items() if unit_id not in state.rows]


def screening(protocol: Protocol, failed: Collection[ScreenFailure], enrolled: int) -> Screening:
    counts = Counter(dict.fromkeys((criterion.name for criterion in protocol.eligibility), 0))
    counts.update(name for one in failed for name in one.unmet)
    return Screening(assessed=enrolled + len(failed), failures=len(failed), by_criterion=counts)
