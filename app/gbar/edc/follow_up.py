"""A time to event as sites record it. Files and the REDCap connection both read by this."""

from collections.abc import Mapping
from typing import Any

from gbar.errors import InvalidInput
from gbar.spelling import read_answer, read_number

FIELDS = ("event", "days", "date", "event_date")


def report_of(cells: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a report. `cells` has each of `FIELDS` that the source keeps, even if blank.

    `date` is that of the last contact. An `event_date` takes its place, and tells of an event.
    """
    fields = {name: cells.get(name) for name in ("event", "days", "date")}
    if cells.get("event_date") is not None:
        if fields["event"] is not None and says_no(fields["event"]):
            raise InvalidInput("event_date: is given, but `event` says that there was none")
        event = True if fields["event"] is None else fields["event"]
        return {"event": event, "date": cells["event_date"]}
    if "event_date" in cells:
        if fields["event"] is not None and not says_no(fields["event"]):
            raise InvalidInput("event_date: is required for a unit that has had the event")
        fields["event"] = False
    return fields


def says_no(value: object) -> bool:
    return 0 in (read_answer(str(value)), read_number(str(value)))
