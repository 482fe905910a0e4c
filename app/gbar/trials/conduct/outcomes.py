"""Recording a unit's outcomes. A change keeps the old value on record."""

from datetime import UTC, date, datetime
from typing import Annotated, Any

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from gbar.errors import Conflict, InvalidInput, shown
from gbar.protocol import Label, Reason, Value
from gbar.protocol.kinds import Kind, Result
from gbar.protocol.values import BlankIsFalse, BlankIsNone, is_blank
from gbar.storage.chain import Action, Row
from gbar.storage.tables import outcomes
from gbar.storage.times import DAY, seconds
from gbar.trials.access.roles import Permission, Scoped
from gbar.trials.service import Change
from gbar.trials.state import TrialState

_ENTRIES = ("value", "exposure", "event", "days", "date")


class OutcomeReport(Scoped):
    unit_id: Label
    outcome: Annotated[Label | None, BlankIsNone] = Field(
        None, description="A secondary outcome's name. The primary one by default"
    )
    value: Any = Field(None, description="A number, 0 or 1 if binary, a level, or a count")
    exposure: Any = Field(None, description="Of a count, in one unit throughout. 1 by default")
    event: Any = Field(None, description="Of a time to event: whether it has happened")
    days: Any = Field(None, description="From randomization to the event, or to the last contact")
    date: Any = Field(None, description="In place of `days`, as in 2024-03-31")
    missing: Annotated[bool, BlankIsFalse] = False
    reason: Annotated[Reason | None, BlankIsNone] = Field(
        None, description="Needed to change an outcome. It is hidden as the outcome is"
    )


class RecordedOutcome(Value):
    """Fields that do not apply to the outcome are left out."""

    unit_id: str
    sequence: int
    value: float | str | None = None
    missing: bool
    outcome: str | None = None
    exposure: float | None = None
    event: bool | None = None
    days: float | None = None

    # With a return type, OpenAPI would describe that type and not the fields.
    @model_serializer(mode="wrap")
    def _what_applies(self, serialize: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        fields = serialize(self).items()
        return {name: value for name, value in fields if value is not None or name == "value"}


def read_report(state: TrialState, row: int, report: OutcomeReport, at: str) -> Result | None:
    """What a report says of the unit in `row`. None means that its outcome is missing."""
    outcome = state.protocol.outcomes[state.protocol.outcome_name(report.outcome)]
    given = {name: v for name in _ENTRIES if not is_blank(v := getattr(report, name))}
    if report.missing:
        for name, value in given.items():
            raise InvalidInput(f'{name}: got {shown(value)}; leave it out if "missing" is true')
        return None
    enrolled = float(state.enrolled_at.rows[row])
    if "date" in given and outcome.kind.times:
        if "days" in given:
            raise InvalidInput("date: give only one of `days` and `date`")
        given["days"] = _days_until(given.pop("date"), enrolled, seconds(at))
    return outcome.read(given, (seconds(at) - enrolled) / DAY)


def _days_until(text: object, enrolled: float, now: float) -> int:
    """Sites' calendars differ from UTC's, so a date may be a day either side of the possible."""
    try:
        day = datetime.fromisoformat(str(text).strip()).date()
    except ValueError:
        raise InvalidInput(f"date: got {shown(text)}; allowed: a date such as 2024-03-31") from None
    first, last = (_utc_date(time) for time in (enrolled, now))
    if (first - day).days > 1:
        raise InvalidInput(f"date: got {shown(text)}, which is before randomization on {first}")
    if (day - last).days > 1:
        raise InvalidInput(f"date: got {shown(text)}, which is in the future")
    return max((min(day, last) - first).days, 0)


def _utc_date(time: float) -> date:
    return datetime.fromtimestamp(time, UTC).date()


def undone(state: TrialState, row: int, name: str | None, new: Result | None) -> str | None:
    """What a report would undo, so that it needs a reason. None if it only adds to the record."""
    if not state.reported(name)[row] or (old := state.result(row, name)) == new:
        return None
    if old is None or new is None:
        return "has another outcome on record"
    return state.protocol.outcomes[name].kind.correction(old, new)


def record_outcome(change: Change, report: OutcomeReport) -> tuple[RecordedOutcome, bool]:
    """The unit's outcome, and whether this request changed it."""
    state = change.state
    change.caller.require(Permission.ENROLL)
    row, name = (
        state.find(change.caller, report.unit_id),
        state.protocol.outcome_name(report.outcome),
    )
    kind, unit_id = state.protocol.outcomes[name].kind, state.unit_ids[row]
    old, new = state.result(row, name), read_report(state, row, report, change.at)
    fields: Row = kind.report(new) if new else {}
    recorded = RecordedOutcome(
        unit_id=unit_id, sequence=row + 1, missing=report.missing, outcome=name, **fields
    )
    if state.reported(name)[row] and old == new:
        return recorded, False

    change.require_unlocked()
    action, detail = Action.OUTCOME_RECORDED, {"new": _for_the_trail(kind, new)}
    if cause := undone(state, row, name, new):
        if report.reason is None:
            raise Conflict(
                f"{kind.entries[-1].name if kind.times else 'value'}: unit "
                f"{shown(report.unit_id)} {cause}. Add a reason to correct it."
            )
        action, detail = Action.OUTCOME_CORRECTED, {"old": _for_the_trail(kind, old), **detail}
    if name:
        detail["outcome"] = name
    value, extent = new or (None, None)
    rows = {outcomes: {"sequence": row + 1, "outcome": name, "value": value, "extent": extent}}
    change.append(action, rows, unit_id=unit_id, reason=report.reason, detail=detail)
    return recorded, True


def _for_the_trail(kind: Kind, result: Result | None) -> object:
    fields = kind.report(result) if result else {"value": None}
    return fields if len(fields) > 1 else fields["value"]
