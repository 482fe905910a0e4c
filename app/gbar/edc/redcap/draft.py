"""A first protocol and mapping, from a data dictionary and a few choices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gbar.edc.meaning import field_of, has_decimal_comma
from gbar.edc.redcap.dictionary import Dictionary, Field
from gbar.edc.redcap.mapping import GROUP, FieldMapping
from gbar.errors import InvalidInput, about, shown
from gbar.protocol import Protocol, parse
from gbar.protocol.values import LONGEST_REASON, choose, listed, number
from gbar.spelling import read_answer

Document = dict[str, Any]


@dataclass(frozen=True)
class LaterStage:
    form: str
    arm_field: str
    events: Sequence[str] = ()
    arms: Sequence[str] = ()


@dataclass(frozen=True)
class Choices:
    id: str
    outcome: str
    arm_field: str
    covariates: Sequence[str] | None = None
    form: str | None = None
    arms: Sequence[str] = ()
    events: Sequence[str] = ()
    outcome_events: Sequence[str] = ()
    only_if: Sequence[str] = ()
    checklist: Sequence[str] = ()
    kit_field: str | None = None
    groups_as_sites: bool = False
    disclosure: str = "open"
    distinct_field: str | None = None
    later_stages: Sequence[LaterStage] = ()


class Draft:
    """Both documents are valid. `notes` lists the guesses that someone should confirm."""

    def __init__(self, dictionary: Dictionary, choices: Choices) -> None:
        self._dictionary, self._choices = dictionary, choices
        self.notes: list[str] = []
        named = [
            column
            for name in choices.covariates or ()
            for column in self._columns(name, "--covariates")
        ]
        later_forms = [
            choose("--later-stage", s.form, dictionary.forms) for s in choices.later_stages
        ]
        at_first = [c for c in named if dictionary.find(c).form not in later_forms]
        form = choose("--form", choices.form or self._last_form(at_first), dictionary.forms)
        at_first = [c for c in named if c in at_first or dictionary.find(c).form == form]
        self._names: set[str] = set()
        covariates = self._covariates(form, at_first, 1)
        outcome, outcome_source = self._outcome()
        arms, arm_source = self._arms(choices.arm_field, choices.arms)
        self.notes.append(f"A record is randomized as soon as {form!r} is marked Complete.")
        later = [
            self._later_stage(stage, own, named, number)
            for number, (stage, own) in enumerate(
                zip(choices.later_stages, later_forms, strict=True), 2
            )
        ]
        if choices.distinct_field:
            self._find(choices.distinct_field, "--distinct-field")
        if choices.kit_field:
            self._written(choices.kit_field)
        criteria = list(map(self._criterion, choices.checklist))
        design: Document = {"kind": "gbar_neyman", "burn_in": 40, "balance": {"method": "lean"}}
        self.protocol: Document = {
            "id": choices.id,
            "arms": arms,
            "covariates": [covariate for covariate, _ in covariates],
            "outcome": outcome,
            "design": design,
            "disclosure": choices.disclosure,
            "refuse_similar_ids": True,
        } | _present(
            eligibility=criteria,
            kits=bool(choices.kit_field),
            later_stages=[stage for stage, _ in later],
        )
        self.mapping = _present(
            form=form,
            events=list(choices.events),
            only_if=dict(map(self._condition, choices.only_if)),
            covariates={covariate["name"]: source for covariate, source in covariates},
            site={"field": GROUP} if choices.groups_as_sites else None,
            distinct=choices.distinct_field,
            eligibility={column: column for column in choices.checklist},
            kit=choices.kit_field,
            arm=arm_source,
            later_stages=[source for _, source in later],
            outcome=outcome_source,
        )
        design["min_probability"] = parse(Protocol, self.protocol).design.min_probability
        parse(FieldMapping, self.mapping)
        declared = [c for c, _ in covariates] + [c for s, _ in later for c in s["covariates"]]
        if optional := [c["name"] for c in declared if not c["required"]]:
            self.notes.append(f"Randomization does not wait for the optional {listed(optional)}.")
        if any({"min", "max"} & set(part) for part in (outcome, *declared)):
            self.notes.append("REDCap only warns of a value outside min and max. gbar refuses it.")

    def _later_stage(
        self, stage: LaterStage, form: str, named: Sequence[str], number: int
    ) -> tuple[Document, Document]:
        own = [column for column in named if self._dictionary.find(column).form == form]
        covariates = self._covariates(form, own, number)
        arms, source = self._arms(stage.arm_field, stage.arms)
        self.notes.append(
            f"Everyone is randomized at stage {number} once {form!r} is Complete. To randomize "
            "only some, give the stage a `randomize_if`."
        )
        return {"arms": arms, "covariates": [covariate for covariate, _ in covariates]}, _present(
            form=form,
            events=list(stage.events),
            covariates={covariate["name"]: source for covariate, source in covariates},
            arm=source,
            not_randomized=None if "codes" in source else "not randomized",
        )

    def _covariates(
        self, form: str, named: Sequence[str], stage: int
    ) -> list[tuple[Document, Document]]:
        columns = self._usable(form) if self._choices.covariates is None else named
        covariates = list(map(self._covariate, columns))
        for covariate, _ in covariates:
            if covariate["name"] in self._names:  # a form that is filled in at several stages
                covariate["name"] += f"_{stage}"
        self._names |= {covariate["name"] for covariate, _ in covariates}
        return covariates

    def _find(self, column: str, option: str) -> Field:
        with about(option):
            return self._dictionary.find(column)

    def _columns(self, name: str, option: str) -> list[str]:
        field = self._dictionary.fields.get(name)
        columns = field.columns if field and field.columns else [name]
        if self._find(columns[0], option).name == self._choices.outcome:
            self.notes.append(f"{name!r} is the outcome too, so it needs `events` of its own.")
        return columns

    def _last_form(self, columns: Sequence[str]) -> str:
        forms = [self._dictionary.find(column).form for column in columns]
        return max(forms, key=self._dictionary.forms.index, default=self._dictionary.forms[0])

    def _usable(self, form: str) -> list[str]:
        choices = self._choices
        taken = {self._dictionary.record_field, choices.outcome, choices.arm_field}
        taken |= {stage.arm_field for stage in choices.later_stages}
        taken |= set(map(field_of, (choices.distinct_field or "", *choices.checklist)))
        taken |= {condition.partition("=")[0].strip() for condition in choices.only_if}
        fields = [f for f in self._dictionary.fields.values() if f.form == form and f.columns]
        usable = [
            field.name
            for field in fields
            if (field.is_number or field.choices)
            and not (field.identifier or field.kind == "checkbox" or field.name in taken)
        ]
        if left := [f.name for f in fields if f.name not in usable and f.name not in taken]:
            self.notes.append(
                f"Left out as text, identifiers or checkboxes: {listed(left)}. "
                "--covariates chooses others."
            )
        return usable

    def _covariate(self, column: str) -> tuple[Document, Document]:
        field = self._dictionary.find(column)
        codes = {"0": "no", "1": "yes"} if field.kind == "checkbox" else field.labels
        covariate: Document = {"name": _unreserved(column), "type": "number"}
        if codes:
            covariate |= {"type": "category", "levels": list(codes.values())}
        else:
            covariate |= self._range(field, "--covariates")
        is_named = self._choices.covariates is not None
        covariate["required"] = (is_named or field.required) and not field.branching
        if field.identifier:
            self.notes.append(f"{column!r} is marked as an identifier, and gbar would store it.")
        return covariate, _present(field=column, codes=codes)

    def _outcome(self) -> tuple[Document, Document]:
        column = self._choices.outcome
        field = self._find(column, "--outcome")
        source = _present(field=column, events=list(self._choices.outcome_events))
        if field.kind == "checkbox":
            return {"type": "binary"}, source
        labels = field.labels
        if len(labels) == 2:
            no, yes = sorted(labels) if set(labels) == {"0", "1"} else labels
            self.notes.append(f"The outcome is 1 for {labels[yes]!r} and 0 for {labels[no]!r}.")
            return {"type": "binary"}, source | {"codes": {no: "0", yes: "1"}}
        if not labels:
            return {"type": "continuous"} | self._range(field, "--outcome"), source
        scores = [number(f"--outcome: a code of {column!r}", code, None, None) for code in labels]
        self.notes.append(f"The outcome is the code of {column!r} as a score: {listed(labels)}.")
        return {"type": "continuous", "min": min(scores), "max": max(scores)}, source

    def _range(self, field: Field, option: str) -> Document:
        if not field.is_number:
            if field.kind != "text" or field.validation:
                raise InvalidInput(f"{option}: {field.name!r} holds neither a number nor a choice")
            self.notes.append(f"{field.name!r} is free text in REDCap, and is read as a number.")
        defaults = ("0", "100") if field.kind == "slider" else ("", "")
        limits = {}
        for side, text in {
            "min": field.low or defaults[0],
            "max": field.high or defaults[1],
        }.items():
            try:
                plain = text.replace(",", ".") if has_decimal_comma(field.validation) else text
                limits[side] = number(side, plain, None, None)
            except InvalidInput:
                if text:
                    self.notes.append(f"The {side} of {field.name!r}, {shown(text)}, is left out.")
        return limits

    def _criterion(self, column: str) -> Document:
        field = self._find(column, "--checklist")
        answers = {read_answer(label) for label in field.labels.values()}
        if not (field.calculated or field.kind == "checkbox" or answers >= {0, 1}):
            raise InvalidInput(f"--checklist: {column!r} is no yes/no field, box or calculation")
        boxes = dict(zip(field.columns, field.labels.values(), strict=False))
        label = boxes[column] if field.kind == "checkbox" else field.label
        self.notes.append(f"A record whose {column!r} says no counts as a screening failure.")
        return _present(name=column, label=label[:LONGEST_REASON])

    def _written(self, name: str) -> Field | None:
        """A field that gbar writes to. The project may not have it yet."""
        field = self._dictionary.fields.get(name)
        if field is None:
            self.notes.append(
                f"The project has no field {name!r} yet. Add it as a text field with no "
                "validation and the action tag @READONLY."
            )
        return field

    def _arms(self, name: str, arms: Sequence[str]) -> tuple[list[str], Document]:
        labels = field.labels if (field := self._written(name)) else {}
        if not labels:
            return list(arms) or ["control", "treatment"], {"field": name}
        if len(labels) < 2 or self._choices.disclosure == "blinded":
            raise InvalidInput(
                f"--arm-field: {name!r} must be a text field or, unless the trial is blinded, "
                "have a choice for each arm"
            )
        arms = [choose("--arms", arm, list(labels.values())) for arm in arms or labels.values()]
        self.notes.append(f"{arms[0]!r} is the control. --arms sets the order.")
        return arms, {"field": name, "codes": {c: arm for c, arm in labels.items() if arm in arms}}

    def _condition(self, text: str) -> tuple[str, str]:
        column, _, code = (part.strip() for part in text.partition("="))
        if not code:
            raise InvalidInput(f"--only-if: got {shown(text)}; allowed: FIELD=CODE")
        self._find(column, "--only-if")
        return column, code


def _unreserved(name: str) -> str:
    """Exports keep a few names, such as `site`, for their own columns."""
    covariates = [{"name": name, "type": "number"}]
    try:
        parse(Protocol, {"id": "x", "outcome": {"type": "binary"}, "covariates": covariates})
    except InvalidInput:
        return f"{name}_redcap"
    return name


def _present(**parts: Any) -> Document:
    return {name: part for name, part in parts.items() if part}
