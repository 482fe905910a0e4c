"""A REDCap field mapping as a form: a row for each thing that the protocol needs."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any, NamedTuple

from gbar.errors import InvalidInput, shown
from gbar.protocol import Outcome, Protocol

Document = dict[str, Any]
Path = tuple[str | int, ...]


class Row(NamedTuple):
    path: Path  # in the mapping
    title: str
    hint: str = ""
    is_form: bool = False  # it names a form, and not a field
    is_optional: bool = False


def rows(protocol: Protocol) -> Iterator[Row]:
    written = "the blinded code" if protocol.disclosure == "blinded" else "the arm"
    for index, stage in enumerate(protocol.stages):
        at: Path = ("later_stages", index - 1) if index else ()
        where = f" at stage {index + 1}" * bool(index)
        yield Row(
            at, f"The form that randomizes{where}", "Once it is marked Complete", is_form=True
        )
        yield Row((*at, "arm"), f"The field that receives {written}{where}")
        yield from (Row((*at, "covariates", c.name), c.title) for c in stage.covariates)
    if protocol.kits:
        yield Row(("kit",), "The field that receives the kit")
    yield Row(("site",), "Site", is_optional=not protocol.known_sites)
    yield from (Row(("eligibility", c.name), c.title) for c in protocol.eligibility)
    for name, outcome in protocol.outcomes.items():
        yield from _outcome(("secondary_outcomes", name) if name else ("outcome",), outcome)
    hint = "A yes here says that an ID like an earlier one is someone else's"
    yield Row(("distinct",), "Someone else", hint, is_optional=True)


def _outcome(at: Path, outcome: Outcome) -> Iterator[Row]:
    is_timed = bool(outcome.kind.times)
    yield Row(at, outcome.title, "Whether it has happened" * is_timed, is_optional=True)
    extents = {entry.name: entry.title.lower() for entry in outcome.kind.entries[1:]}
    if is_timed:
        extents |= {
            "date": "or the date of the event or last contact",
            "event_date": "its own date",
        }
    for name, title in extents.items():
        yield Row((*at, name), f"{outcome.title}: {title}", is_optional=True)


def as_form(protocol: Protocol, mapping: Document, columns: Mapping[str, str]) -> dict[str, str]:
    """The present mapping or, where it is silent, the field of the same name."""
    form = {}
    for index, row in enumerate(rows(protocol)):
        source: Any = mapping
        for part in row.path:
            is_there = part in source if isinstance(part, str) else part < len(source)
            source = source[part] if is_there else {}
        guess = str(row.path[-1]).lower() if row.path else ""
        chosen = source.get("form" if row.is_form else "field", guess * (guess in columns))
        form[f"field.{index}"] = chosen
        form[f"events.{index}"] = " ".join(source.get("events", ()))
        form[f"codes.{index}"] = "; ".join(map("=".join, source.get("codes", {}).items()))
    return form


def from_form(protocol: Protocol, form: Mapping[str, str], present: Document) -> Document:
    """What the form does not ask about stays as in the `present` mapping."""
    mapping, stages = deepcopy(present), present.get("later_stages", ())
    mapping["later_stages"] = deepcopy(list(stages)) or [{} for _ in protocol.later_stages]
    for index, row in enumerate(rows(protocol)):
        holder: Any = {"": mapping}
        *parents, last = "", *row.path
        for part in parents:
            holder = holder[part] if isinstance(part, int) else holder.setdefault(part, {})
        if not (chosen := form.get(f"field.{index}", "")) and not row.is_form:
            holder.pop(last, None)
            continue
        source = holder[last] if row.is_form else holder.setdefault(last, {})
        source["events"] = form.get(f"events.{index}", "").replace(",", " ").split()
        if row.is_form:
            source["form"] = chosen
        else:
            source |= {"field": chosen, "codes": _codes(row, form.get(f"codes.{index}", ""))}
    secondary = {name: one for name, one in mapping.get("secondary_outcomes", {}).items() if one}
    return mapping | {"outcome": mapping.get("outcome") or None, "secondary_outcomes": secondary}


def _codes(row: Row, typed: str) -> dict[str, str]:
    pairs = [pair.partition("=") for pair in typed.split(";") if pair.strip()]
    if not all(code.strip() and value.strip() for code, _, value in pairs):
        raise InvalidInput(f"{row.title}: got {shown(typed)}; allowed: codes as in 1=yes; 0=no")
    return {code.strip(): value.strip() for code, _, value in pairs}
