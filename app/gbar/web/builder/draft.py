"""What has been typed so far. It travels with the form, so the service keeps nothing."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from pydantic import Field

from gbar.errors import InvalidInput
from gbar.protocol import Protocol, Value, parse
from gbar.protocol.files import parse_json
from gbar.protocol.kinds import KINDS
from gbar.protocol.values import is_blank
from gbar.web.builder.questions import Known, Question, Section
from gbar.web.builder.shapes import Document, gather, spread, starter
from gbar.web.builder.steps import STEPS

Answers = dict[str, str]

_NEW_ROW = {"required": "yes", "higher_is_better": "yes"}


class _Carried(Value):
    base: Protocol | None
    answers: Answers
    rows: dict[str, list[Answers]] = Field(max_length=10)


class Place(NamedTuple):
    """One question on the page."""

    name: str
    question: Question
    held: Answers  # where its answer is kept
    is_fixed: bool

    @property
    def key(self) -> str:
        return _key(self.question)

    @property
    def answer(self) -> str:
        return self.held.get(self.key, "")


@dataclass
class Draft:
    base: Protocol | None  # what the forms started from. What they do not ask about stays
    answers: Answers
    rows: dict[str, list[Answers]]
    is_running: bool = False  # the trial that it amends

    @classmethod
    def of(cls, base: Protocol | None) -> Self:
        draft = cls(base and base.model_copy(update={"seed": None}), {}, {})
        document = spread(draft.base_document)
        for step in STEPS:  # in order, since a step's questions go by the earlier answers
            for section in draft.sections(step):
                if section.rows:
                    draft.rows[section.rows] = [
                        _written(section, r) for r in document[section.rows]
                    ]
                else:
                    draft.answers |= _written(section, document)
        return draft

    @classmethod
    def loads(cls, text: str) -> Self:
        carried = parse(_Carried, parse_json(text.encode()))
        return cls(carried.base, carried.answers, carried.rows)

    def dumps(self) -> str:
        return _Carried(base=self.base, answers=self.answers, rows=self.rows).model_dump_json()

    @property
    def base_document(self) -> Document:
        return self.base.model_dump(mode="json") if self.base else starter()

    def sections(self, step: str) -> list[Section]:
        covariates = {_name_of(row): row for row in self.rows.get("covariates", ())}
        kind = self.answers.get("outcome.type", "")
        known = Known(
            {name: row.get("label") or name for name, row in covariates.items()},
            [name for name, row in covariates.items() if row.get("type") == "number"],
            kind if kind in KINDS else "continuous",
            bool(self.base and self.base.design.site_probabilities),
        )
        return STEPS[step](known)

    def kept(self, section: Section) -> int:
        """How many of its first rows a running trial is bound to."""
        is_bound = self.is_running and section.rows not in ("eligibility", "subgroups")
        return len(spread(self.base_document)[section.rows]) if is_bound else 0

    def takes_more(self, section: Section) -> bool:
        return not (self.is_running and section.fixed)

    def groups(self, section: Section, spare: bool = False) -> Iterator[list[Place]]:
        """The section's questions or, if it repeats, each row's. A `spare` row is a blank one."""
        if not section.rows:
            fixed = self.is_running
            yield [Place(_key(q), q, self.answers, fixed and q.fixed) for q in section.questions]
            return
        rows, kept = self.rows.setdefault(section.rows, []), self.kept(section)
        for index, row in enumerate(
            [*rows, *[dict(_NEW_ROW)] * (spare and self.takes_more(section))]
        ):
            prefix = f"{section.rows}.{index}."
            yield [
                Place(prefix + q.name, q, row, q.fixed and index < kept) for q in section.questions
            ]

    def take(self, step: str, form: Mapping[str, str]) -> None:
        """One step's answers. A row that is blank, or whose button was pressed, goes."""
        for section in self.sections(step):
            rows = []
            for index, places in enumerate(self.groups(section, spare=True)):
                for place in (place for place in places if not place.is_fixed):
                    place.held[place.key] = _typed(place, form)
                typed = (p.answer for p in places if p.question.control.widget != "select")
                if any(typed) and form.get("remove") != f"{section.rows}.{index}":
                    rows.append(places[0].held)
            if section.rows:
                self.rows[section.rows] = rows

    def document(self) -> tuple[Document, dict[str, str]]:
        """The protocol as far as it can be read, and what is wrong with each answer that cannot."""
        base, mistakes = self.base_document, dict[str, str]()
        document = spread(base)
        for section in (section for step in STEPS for section in self.sections(step)):
            if section.rows:
                document[section.rows] = []
            for places in self.groups(section):
                target: Document = {} if section.rows else document
                _read(section, places, target, mistakes)
                if section.rows:
                    if name := _name_of(places[0].held):
                        target["name"] = name
                    document[section.rows].append(target)
        return gather(document, base), mistakes


def _key(question: Question) -> str:
    return question.name if question.key is None else f"{question.name}.{question.key}"


def _path(question: Question) -> list[str]:
    return [*question.name.split("."), *([] if question.key is None else [question.key])]


def _name_of(row: Answers) -> str:
    """A short name that is left blank is made from the label."""
    words = re.findall(r"\w+", row.get("label", "").lower())
    return row.get("name", "").strip() or "_".join(words[:6])[:100]


def _written(section: Section, document: Document) -> Answers:
    return {_key(question): _as_typed(question, document) for question in section.questions}


def _as_typed(question: Question, document: Document) -> str:
    value: Any = document
    for part in _path(question):
        value = (value or {}).get(part)
    return "" if value is None else question.control.write(value)


def _typed(place: Place, form: Mapping[str, str]) -> str:
    if place.question.control.widget == "ticks":
        options = enumerate(place.question.options)
        return "\n".join(option for index, option in options if f"{place.name}.{index}" in form)
    text = form.get(place.name, "")
    return "" if is_blank(text) else text.replace("\r\n", "\n").strip()


def _read(
    section: Section, places: list[Place], target: Document, mistakes: dict[str, str]
) -> None:
    chosen = places[0].held.get(section.chooser, "")
    for place in places:
        question = place.question
        answer = place.answer if chosen in (question.only_for or [chosen]) else ""
        # As it was shown, a third is rounded. So an answer that was left alone changes nothing.
        if answer == _as_typed(question, target):
            continue
        *parents, last = _path(question)
        inner = target
        for part in parents:
            inner[part] = inner.get(part) or {}
            inner = inner[part]
        inner.pop(last, None)
        try:
            if answer:
                inner[last] = question.control.read(answer)
        except InvalidInput as error:
            mistakes[place.name] = str(error).removeprefix("it: ")
