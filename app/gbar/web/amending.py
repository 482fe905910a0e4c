"""The amendment forms. Each edits a copy of the protocol, which the use case then judges."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from gbar.errors import InvalidInput, about
from gbar.protocol import Protocol
from gbar.protocol.files import parse_json
from gbar.protocol.values import choose, is_blank, number
from gbar.web.rendering import exact

Form = Mapping[str, str]
Document = dict[str, Any]

_PLAN_SWITCHES = ("time_term", "exclude_randomized_in_error")


def changes_in(form: Form, protocol: Protocol) -> Document:
    """The merge patch that a form asks for."""
    kind = choose("kind", form.get("kind"), [*_EDITS, "patch"])
    if kind == "patch":
        with about("changes"):
            return parse_json(form.get("changes", "").encode())
    old, new = (protocol.model_dump(mode="json") for _ in range(2))
    _EDITS[kind](form, new)
    return {name: new[name] for name in new if new[name] != old[name]}


def plan_form(document: Document) -> dict[str, str]:
    """The plan's form as it stands, before anything is typed."""
    plan, looks = document["analysis"], document["analysis"]["looks"] or {}
    names = [name for name in _covariates(document) if _adjusts_for(plan, name)]
    return {
        "outcome_model": plan["outcome_model"],
        "alpha": exact(plan["alpha"]),
        "planned_size": str(document["planned_size"] or ""),
        "looks": " ".join(f"{100 * share:.6g}" for share in looks.get("fractions", ())),
        "spending": looks.get("spending", ""),
        **{name: "true" for name in _PLAN_SWITCHES if plan[name]},
        **{f"adjust_for.{name}": "true" for name in names},
    }


def ranges(protocol: Protocol) -> dict[str, str]:
    """The variables that have limits, and how a list shows each."""
    limits = {c.name: (c.min, c.max) for c in protocol.all_covariates}
    if not protocol.outcome.kind.answers:
        limits["outcome"] = protocol.outcome.min, protocol.outcome.max
    return {
        name: f"{name}: {' to '.join('any' if end is None else exact(end) for end in ends)}"
        for name, ends in limits.items()
        if ends != (None, None)
    }


def _widen(form: Form, document: Document) -> None:
    # No covariate can be named "outcome", since a column of the exports is.
    variables = _covariates(document) | {"outcome": document["outcome"]}
    variable = variables[choose("variable", form.get("variable"), list(variables))]
    variable |= _numbers(form, "min", "max")


def _add_level(form: Form, document: Document) -> None:
    covariates = _covariates(document)
    covariate = covariates[choose("covariate", form.get("covariate"), list(covariates))]
    _add(covariate["levels"], form.get("level", "").strip())


def _add_site(form: Form, document: Document) -> None:
    site, chances = form.get("site", "").strip(), document["design"]["site_probabilities"]
    if chances:
        chances[site] = number("probability", form.get("probability", ""), 0, 1)
    if document["sites"] or not chances:
        _add(document["sites"], site)


def _settle_plan(form: Form, document: Document) -> None:
    plan, shown, covariates = document["analysis"], plan_form(document), _covariates(document)
    plan |= {name: name in form for name in _PLAN_SWITCHES}
    plan["outcome_model"] = form.get("outcome_model")
    plan["alpha"] = number("alpha", form.get("alpha", ""), None, None)
    document["planned_size"] = _numbers(form, "planned_size").get("planned_size")
    ticked = [name for name in covariates if f"adjust_for.{name}" in form]
    if ticked != [name for name in covariates if _adjusts_for(plan, name)]:
        plan["adjust_for"] = ticked
    typed = form.get("looks", "").strip()
    if typed != shown["looks"]:  # as shown, a third is rounded
        plan["looks"] = {"fractions": _shares(typed)} if typed else None
    if plan["looks"]:
        plan["looks"]["spending"] = form.get("spending")


def _add_subgroup(form: Form, document: Document) -> None:
    condition: Document = {"covariate": form.get("covariate")}
    condition |= _numbers(form, "at_least", "below")
    if level := form.get("level", "").strip():
        condition["levels"] = [level]
    name, plan = form.get("name", "").strip(), document["analysis"]
    subgroups = {subgroup["name"]: subgroup for subgroup in plan["subgroups"]}
    subgroups[name] = {"name": name, "where": [condition]}
    plan["subgroups"] = list(subgroups.values())


_EDITS: dict[str, Callable[[Form, Document], None]] = {
    "range": _widen,
    "level": _add_level,
    "site": _add_site,
    "plan": _settle_plan,
    "subgroup": _add_subgroup,
}


def _covariates(document: Document) -> dict[str, Document]:
    stages = [document, *document["later_stages"]]
    return {covariate["name"]: covariate for stage in stages for covariate in stage["covariates"]}


def _adjusts_for(plan: Document, name: str) -> bool:
    return plan["adjust_for"] is None or name in plan["adjust_for"]


def _add(labels: list[str], label: str) -> None:
    if label not in labels:  # as it is after a double click
        labels.append(label)


def _numbers(form: Form, *names: str) -> dict[str, float]:
    given = (name for name in names if not is_blank(form.get(name)))
    return {name: number(name, form[name], None, None) for name in given}


def _shares(typed: str) -> list[float]:
    """In "37,5 100" the comma is a decimal mark, and in "50,100" it is not."""
    spaced = re.split(r",?[\s;]+", typed.replace("%", "").strip(" ,;"))
    pieces = spaced if len(spaced) > 1 else spaced[0].split(",")
    shares = [round(number("looks", piece, None, None) / 100, 12) for piece in pieces]
    if shares[-1] != 1:
        raise InvalidInput("looks: give percentages that rise to 100, as in 50 75 100")
    return shares
