"""Keeping one patient from being enrolled twice, under two ids that are nearly the same."""

from dataclasses import dataclass

from gbar.errors import Conflict, InvalidInput, shown
from gbar.trials.access.roles import Caller
from gbar.trials.ids import canonical
from gbar.trials.state import TrialState

_MOST_NAMED = 3


@dataclass(frozen=True)
class Twin:
    row: int
    unit_id: str | None  # None if it is at a site that the caller may not see
    warning: str


def likely_twins(state: TrialState, caller: Caller, unit_id: str) -> list[Twin]:
    """Enrolled units that `unit_id` may be a slip for.

    To ask before enrolling, call this within `service.read(caller, Permission.ENROLL)`, show each
    `warning`, and enroll with `distinct=True` once the user says that it is someone else.
    """
    twins = {}
    for spelling in state.rows.twins(unit_id):
        row = state.rows[spelling]
        name = state.unit_ids[row] if caller.covers(state.sites[row]) else None
        other = "the id of a unit at another site"
        if name is not None:
            other = f"{shown(spelling)}, " + (
                "which is enrolled already" if name == spelling else f"now {shown(name)}"
            )
        twins[row] = Twin(row, name, f"{shown(unit_id)} is very like {other}.")
    return list(twins.values())


def warnings_of(twins: list[Twin]) -> list[str] | None:
    in_order = sorted(twins, key=lambda twin: twin.unit_id is None)
    return list(dict.fromkeys(twin.warning for twin in in_order))[:_MOST_NAMED] or None


def check_new_id(
    state: TrialState,
    caller: Caller,
    unit_id: str,
    distinct: bool,
    field: str = "unit_id",
    own_row: int | None = None,
) -> list[str] | None:
    """A new id's warnings, or its refusal. It writes nothing, so a dry run may ask."""
    if not canonical(unit_id):
        raise InvalidInput(f"{field}: got {shown(unit_id)}; it has no visible character")
    if any(state.rows[spelling] != own_row for spelling in state.rows.spellings(unit_id)):
        raise Conflict(f"{field}: {shown(unit_id)} is taken, and an id is never given out again.")
    warnings = warnings_of([t for t in likely_twins(state, caller, unit_id) if t.row != own_row])
    if warnings and state.protocol.refuse_similar_ids and not distinct:
        raise Conflict(
            f'{field}: {" ".join(warnings)} If it is someone else, send "distinct": true.'
        )
    return warnings
