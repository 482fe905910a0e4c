"""A draft as a protocol with its size, or else what is wrong with it and at which step."""

import math
import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from gbar.errors import InvalidInput
from gbar.protocol import Protocol, describe_errors, parse
from gbar.web.builder.draft import Draft
from gbar.web.builder.shapes import Document
from gbar.web.builder.steps import STEPS

if TYPE_CHECKING:
    from gbar.planning.classical import Plan

# The step for a refusal that starts so. The first match counts.
_STEP_OF = {
    r"design\.ratio|arms|closed_arms|id|title|disclosure|kits|low_stock": "Trial",
    r"eligibility|covariate": "Participants",
    r"site|closed_sites|design\.site": "Sites",
    r"outcome|secondary_outcomes|the names of secondary": "Outcomes",
    r"design": "Randomization",
    r"analysis\.(subgroups|adjust_for|outcome_model)|analysis: subgroup": "Analysis",
}
_ASKED_AS = {r"^arms\.(\d+)$": r"arms.\1.name", r"^sites\.(\d+)$": r"sites.\1.name"}
_PLAINER = {"id": "Use up to 64 letters, digits and hyphens, with no space"}


@dataclass
class Checked:
    protocol: Protocol | None = None
    plan: "Plan | None" = None
    mistakes: dict[str, str] = field(default_factory=dict)  # by field
    faults: dict[str, list[str]] = field(default_factory=dict)  # by step: those of no one field
    steps: set[str] = field(default_factory=set)  # that have either


def check(draft: Draft) -> Checked:
    document, mistakes = draft.document()
    found, assumed = Checked(mistakes=mistakes), document.pop("assumed", {})
    step_of = {
        place.name: step
        for step in STEPS
        for section in draft.sections(step)
        for places in draft.groups(section)
        for place in places
    }
    try:
        # The size may be the very thing that is to be worked out.
        protocol = Protocol.model_validate(
            document | {"planned_size": document.get("planned_size") or 1}
        )
        if not mistakes:
            found.plan = _plan(protocol, assumed)
            found.protocol = _sized(document, found.plan)
    except ValidationError as refusal:
        for error in refusal.errors():
            name = ".".join(map(str, error["loc"]))
            for pattern, asked in _ASKED_AS.items():
                name = re.sub(pattern, asked, name)
            if name in step_of:
                said = _PLAINER.get(name) or describe_errors([{**error, "loc": ()}])
                mistakes.setdefault(
                    name, "this is required" if error["type"] == "missing" else said
                )
            elif message := describe_errors([error]):
                step = next(
                    (s for start, s in _STEP_OF.items() if re.match(start, message)), "Size"
                )
                found.faults.setdefault(step, []).append(_with_rows_from_one(message))
    except InvalidInput as refusal:
        found.faults["Size"] = [str(refusal)]
    found.steps = {*found.faults, *(step_of[name] for name in mistakes)}
    return found


def _with_rows_from_one(message: str) -> str:
    return re.sub(
        r"^(?:analysis\.)?(\w+)\.(\d+)[\w.]*:", lambda m: f"{m[1]}, row {int(m[2]) + 1}:", message
    )


def _sized(document: Document, plan: "Plan | None") -> Protocol:
    size = document.get("planned_size")
    if size is None and plan:
        size = plan.sizes.rounded_size
    if size is None and document["analysis"]["looks"]:
        raise InvalidInput(
            "Give the most participants, or else the effect to show and what you assume of the "
            "outcome, from which the size is worked out."
        )
    return parse(Protocol, document | {"planned_size": size})


def _plan(protocol: Protocol, assumed: Document) -> "Plan | None":
    from gbar.planning.brief import (  # SciPy's optimizers stay out of a server's start
        Brief,
        Request,
    )
    from gbar.planning.classical import Plan

    if (outcome := _assumptions(protocol, assumed)) is None:
        return None
    if protocol.analysis.aim is None:
        raise InvalidInput("Give the difference or the ratio to show, or the size cannot be found.")
    request = parse(Request, {"outcome": outcome, "dropout": assumed.get("dropout", 0)})
    return Plan.of(Brief.of(request, protocol))


def _assumptions(protocol: Protocol, assumed: Document) -> Document | None:
    """As `gbar plan` takes them. None if the one that the outcome needs is not given."""
    outcome, median = protocol.outcome, assumed.get("median")
    by_type: dict[str, dict[str, Any]] = {
        "continuous": {"sd": assumed.get("sd"), "control": assumed.get("mean")},
        "binary": {"control": assumed.get("risk")},
        "time_to_event": {
            "control": median and math.log(2) / median,
            "follow_up": outcome.horizon_days,
        },
        "ordinal": {"control": assumed.get("shares"), "levels": outcome.levels},
        "count": {"control": assumed.get("rate"), "dispersion": assumed.get("dispersion")},
    }
    given = by_type[outcome.type]
    if next(iter(given.values())) is None:
        return None
    return {"type": outcome.type} | {name: v for name, v in given.items() if v is not None}
