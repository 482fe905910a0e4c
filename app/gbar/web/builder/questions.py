"""What the builder asks. A question names its place in the document that `shapes` lays out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from gbar.web.builder.controls import (
    TEXT,
    YES_OR_NO,
    Control,
)


@dataclass(frozen=True)
class Question:
    name: str  # its place, with dots
    label: str
    control: Control = TEXT
    hint: str = ""
    options: Mapping[str, str] = field(default_factory=dict)
    only_for: Sequence[str] = ()  # the answers to its section's `chooser` that it goes with
    fixed: bool = False  # by the first enrolment
    key: str | None = None  # the last part of its place, where that is a user's text


@dataclass(frozen=True)
class Section:
    title: str
    questions: Sequence[Question]
    note: str = ""
    chooser: str = ""
    rows: str = ""  # if it repeats: the list that it fills
    noun: str = ""
    fixed: bool = False  # a running trial can have no more rows


@dataclass(frozen=True)
class Known:
    """The earlier answers that later questions depend on."""

    covariates: Mapping[str, str]  # each one's title, by name
    numbers: Sequence[str]
    outcome_type: str
    sites_have_chances: bool


def yes_or_no(
    name: str, label: str, yes: str = "Yes", no: str = "No", fixed: bool = False
) -> Question:
    return Question(name, label, YES_OR_NO, options={"yes": yes, "no": no}, fixed=fixed)
