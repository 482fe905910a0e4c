"""A REDCap project's design, as its API describes it."""

from collections import defaultdict
from dataclasses import dataclass

from gbar.edc.meaning import parse_choices
from gbar.edc.redcap.api import RedcapApi, RedcapError, Row
from gbar.edc.redcap.dictionary import Dictionary


@dataclass(frozen=True)
class Project:
    id: str
    title: str
    dictionary: Dictionary
    missing_codes: tuple[str, ...]
    events: dict[str, list[str]] | None  # by form; None unless longitudinal
    repeating: set[tuple[str, str]]  # (event, form), with no form where the whole event repeats
    knows_repeats: bool = True  # listing them takes the Project Design right

    def repeats(self, event: str, form: str) -> bool:
        return bool({(event, form), (event, "")} & self.repeating)


def describe_project(api: RedcapApi) -> Project:
    info = api.project()
    metadata = api.table("metadata", "field_name")
    if not metadata:
        raise RedcapError("The project has no fields")
    events: dict[str, list[str]] | None = None
    if info.get("is_longitudinal") == "1":
        events = defaultdict(list)
        for row in api.table("formEventMapping", "unique_event_name"):
            events[row.get("form", "")].append(row["unique_event_name"])
    repeating: list[Row] | None = []
    if info.get("has_repeating_instruments_or_events") == "1":
        repeating = if_permitted(api, "repeatingFormsEvents", "form_name")
    return Project(
        id=info["project_id"],
        title=info.get("project_title", "")[:200],
        dictionary=Dictionary(metadata),
        missing_codes=tuple(parse_choices(info.get("missing_data_codes", ""))),
        events=events,
        repeating={(row.get("event_name", ""), row["form_name"]) for row in repeating or ()},
        knows_repeats=repeating is not None,
    )


def if_permitted(api: RedcapApi, content: str, key: str) -> list[Row] | None:
    """An export that takes a right which gbar can do without."""
    try:
        return api.table(content, key)
    except RedcapError as error:
        if error.status in (400, 401, 403):
            return None
        raise
