"""One record's values, out of the rows that REDCap exports for it."""

from collections import defaultdict
from collections.abc import Sequence

from gbar.edc import follow_up
from gbar.edc.meaning import COMPLETE, Cell
from gbar.edc.redcap.api import RedcapApi, RedcapError, Row
from gbar.edc.redcap.layout import Layout, Place, StageLayout, study_arm
from gbar.edc.redcap.mapping import GROUP
from gbar.protocol.values import folded, listed
from gbar.spelling import is_missing, read_yes_or_no

EVENT = "redcap_event_name"
BATCH_SIZE = 100
_INSTRUMENT, _INSTANCE = "redcap_repeat_instrument", "redcap_repeat_instance"


class Record:
    def __init__(self, layout: Layout, name: str, rows: Sequence[Row]) -> None:
        self.layout, self.name, self._rows = layout, name, rows
        self.is_exported = bool(rows)
        present = {study_arm(row.get(EVENT, "")) for row in rows}
        arms = [arm for arm in layout.ready.events if arm in present]
        ready = [arm for arm in arms if self._raw(layout.ready, arm) == COMPLETE]
        self.exists, self.is_ready, self.is_ambiguous = bool(arms), bool(ready), len(ready) > 1
        self._study_arm = next(iter([*ready, *arms, *layout.ready.events]))

    def raw(self, place: Place) -> str:
        return self._raw(place, self._study_arm)

    def is_complete(self, place: Place) -> bool:
        return place.is_complete(self._row(place, self._study_arm))

    def cell(self, place: Place) -> Cell:
        read = (
            place.read_entered if any(place is own for own in self.layout.results) else place.read
        )
        return read(self._row(place, self._study_arm), self.layout.missing_codes)

    def is_excluded(self, stage: StageLayout) -> bool:
        """Whether a field says that it is not eligible. A blank one says nothing."""
        answers = ((self.cell(place).text, code) for place, code in stage.only_if)
        return any(text is not None and folded(text) != folded(code) for text, code in answers)

    @property
    def unmet(self) -> list[str]:
        """The criteria that it answers no to."""
        answers = {name: self.cell(place).text for name, place in self.layout.eligibility.items()}
        return [name for name, text in answers.items() if read_yes_or_no(text) is False]

    @property
    def is_distinct(self) -> bool:
        return bool(self.layout.distinct and read_yes_or_no(self.cell(self.layout.distinct).text))

    @property
    def has_outcome(self) -> bool:
        text = (place := self.layout.outcome) and self.cell(place).text
        if place and place.extents.keys() & follow_up.FIELDS and follow_up.says_no(text):
            return False  # everyone is free of the event at first
        return not is_missing(text or "", among_numbers=True)

    def shows_repeating(self, place: Place) -> bool:
        """For a token that may not list the forms that repeat.

        Such a form has instances, and a blank status where any other form has at least 0.
        """
        if self.layout.knows_repeats:
            return False
        event = place.events[self._study_arm]
        return any(
            row.get(_INSTRUMENT) == place.form
            or (not row.get(_INSTRUMENT) and (row.get(_INSTANCE) or not row[place.status_column]))
            for row in self._rows
            if row.get(EVENT, "") == event
        )

    def rows_with(self, values: Sequence[tuple[Place, str]]) -> list[Row]:
        """What to import, so that these places hold these values."""
        rows: dict[str, Row] = {}
        for place, value in values:
            event = place.events[self._study_arm]
            key = {self.layout.record_field: self.name} | ({EVENT: event} if event else {})
            rows.setdefault(event, key)[place.column] = value
        return list(rows.values())

    def _raw(self, place: Place, arm: str) -> str:
        return self._row(place, arm).get(place.column, "").strip()

    def _row(self, place: Place, arm: str) -> Row:
        if place.column == GROUP:
            return next((row for row in self._rows if row.get(GROUP)), {})
        rows = [row for row in self._rows if row.get(EVENT, "") == place.events[arm]]
        own = [row for row in rows if row.get(_INSTRUMENT) == place.form]
        for row in own or [row for row in rows if not row.get(_INSTRUMENT)]:
            if (row.get(_INSTANCE) or "1") == str(place.instance):
                return row
        return {}


def list_records(api: RedcapApi, layout: Layout) -> list[str]:
    rows = api.export([layout.record_field])
    return list(dict.fromkeys(row[layout.record_field] for row in rows))


def read_records(api: RedcapApi, layout: Layout, names: Sequence[str]) -> list[Record]:
    """A record for each name, in one call. Those that REDCap lacks have `exists` false."""
    rows = api.export(layout.fields, names) if names else []
    # A field that the token may not see is left out, and must not be taken for a blank.
    if rows and (absent := {place.column for place in layout.exported} - rows[0].keys()):
        raise RedcapError(
            f"REDCap's export leaves out {listed(sorted(absent))}. The token's user needs Full "
            "Data Set export rights"
            + (" and no group, and the project needs groups" if GROUP in absent else "")
        )
    by_name = defaultdict(list)
    for row in rows:
        by_name[row[layout.record_field]].append(row)
    return [Record(layout, name, by_name[name]) for name in names]
