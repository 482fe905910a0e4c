"""How an import is told to read its file."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field, StringConstraints

from gbar.errors import InvalidInput, shown
from gbar.protocol import Label, Reason
from gbar.protocol.values import choose
from gbar.trials.access.roles import Scoped
from gbar.trials.conduct.assignments import Source

_Pair = Annotated[str, StringConstraints(max_length=400)]


class FileOptions(Scoped):
    dry_run: bool = Field(False, description="Checks the file, and changes nothing")
    column: list[_Pair] = Field(
        [], max_length=110, description="`FIELD=NAME`, where the file has its own name for a field"
    )
    code: list[_Pair] = Field(
        [], max_length=2000, description="`FIELD:CODE=VALUE`, where the protocol has another name"
    )
    missing_code: list[Label] = Field(
        [], max_length=50, description="A code that stands for an empty cell, such as `UNK`"
    )
    event: Label | None = Field(
        None, description="Reads one visit: a StudyEventOID, or a `redcap_event_name`"
    )
    sheet: Label | None = Field(None, description="If several sheets have the columns")
    encoding: Label | None = Field(None, description="Of a CSV file, such as `cp1250`")
    decimal: Literal[".", ","] | None = Field(None, description="Settles a number like 1,234")
    unfinished: bool = Field(
        False, description="Reads REDCap's checkboxes and calculations whatever their form's status"
    )

    def columns_of(self, fields: Sequence[str]) -> dict[str, str]:
        mapping: dict[str, str] = {}
        for pair in self.column:
            given, _, name = pair.partition("=")
            if not name.strip():
                raise InvalidInput(
                    f"column: got {shown(pair)}; allowed: FIELD=NAME, as in unit_id=ID"
                )
            if mapping.setdefault(choose("column", given, fields), name.strip()) != name.strip():
                raise InvalidInput(f"column: two columns are given for {shown(given)}")
        return mapping

    def codes_of(self, fields: Sequence[str]) -> dict[str, dict[str, str]]:
        codes: dict[str, dict[str, str]] = {name: {} for name in fields}
        for triple in self.code:
            given, _, pair = triple.partition(":")
            code, _, value = (part.strip() for part in pair.partition("="))
            if not (code and value):
                raise InvalidInput(
                    f"code: got {shown(triple)}; allowed: FIELD:CODE=VALUE, as in smoker:1=yes"
                )
            if codes[choose("code", given, fields)].setdefault(code, value) != value:
                raise InvalidInput(f"code: two values are given for {shown(code)}")
        return codes


class OutcomeOptions(FileOptions):
    outcome: Label | None = Field(None, description="The secondary outcome that the file holds")
    reason: Reason | None = Field(None, description="Lets the file correct recorded outcomes")


class EnrolmentOptions(FileOptions):
    stage: int = Field(1, description="2 or more randomizes enrolled units at that later stage")
    distinct: bool = Field(False, description="Confirms that all likely twins are different people")
    screened: bool = Field(
        False, description="Counts a row that fails the checklist as a screening failure"
    )


class KitOptions(FileOptions):
    reason: Reason | None = Field(None, description="Lets the file change kits that are listed")


class OutsideOptions(FileOptions):
    source: Source = Field(description="Lost with a database, or made from emergency envelopes")
    reason: Reason
    stage: int = Field(1, description="2 or more for enrolled units' later stage")
    distinct: bool = Field(False, description="Confirms that all likely twins are different people")
