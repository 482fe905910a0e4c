"""The protocol builder: its steps, and what can be done with the result.

In a trial, the same steps amend its protocol.
"""

import json

from fastapi import Response

from gbar.errors import GbarError, InvalidInput, about
from gbar.protocol import Protocol, advice, parse
from gbar.protocol.files import parse_json
from gbar.protocol.values import choose
from gbar.trials.access.roles import Permission
from gbar.trials.conduct.amendments import patch_between
from gbar.trials.conduct.lifecycle import create_trial
from gbar.trials.rehearsal import rehearse
from gbar.web.builder.checking import Checked, check
from gbar.web.builder.draft import Draft
from gbar.web.builder.steps import STEPS
from gbar.web.forms import field_message
from gbar.web.methods import methods
from gbar.web.pages.amendments import protocol_file, review_or_amend
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import Visit

pages = Pages()

REVIEW = "Review"
_ORDER = [*STEPS, REVIEW]


@pages.get("/build", Permission.ADMINISTER)
def start(visit: Visit) -> Response:
    step = choose("step", visit.asked("step").get("step", _ORDER[0]), list(STEPS))
    return _show(visit, _bound(visit, Draft.of(visit.viewed_protocol)), step)


@pages.post("/build", Permission.ADMINISTER, is_large=True)
def go_on(visit: Visit) -> Response:
    form = visit.form
    if "draft" not in form:
        with about("The file"):
            return _review(visit, Draft.of(parse(Protocol, parse_json(visit.upload))))
    draft = _bound(visit, Draft.loads(form["draft"]))
    step = choose("step", form.get("step", REVIEW), _ORDER)
    if step in STEPS:
        draft.take(step, form)
    if "next" in form and step in STEPS:
        if step in (checked := check(draft)).steps:
            return _show(visit, draft, step, checked)
        wanted = _ORDER[_ORDER.index(step) + 1]
    else:
        wanted = choose("go", form.get("go", step), _ORDER)
    return _review(visit, draft) if wanted == REVIEW else _show(visit, draft, wanted)


def _bound(visit: Visit, draft: Draft) -> Draft:
    if visit.viewed:
        with visit.service.read(visit.caller, Permission.ADMINISTER) as state:
            draft.is_running = bool(len(state))
    return draft


def _show(visit: Visit, draft: Draft, step: str, checked: Checked | None = None) -> Response:
    error, mistakes = None, {}
    if checked:
        mistakes = {name: field_message(name, text) for name, text in checked.mistakes.items()}
        faults = [field_message("", fault) for fault in checked.faults.get(step, ())]
        error = InvalidInput(" ".join(faults) or "Mend what is marked below.")
    sections = [(one, list(draft.groups(one, spare=True))) for one in draft.sections(step)]
    return visit.page(
        "build.html",
        error,
        draft=draft,
        steps=_ORDER,
        step=step,
        sections=sections,
        mistakes=mistakes,
    )


def _review(visit: Visit, draft: Draft, error: GbarError | None = None) -> Response:
    checked, act = check(draft), None if error else visit.form.get("act")
    if (protocol := checked.protocol) is None:
        return _show(visit, draft, next(step for step in STEPS if step in checked.steps), checked)
    if visit.viewed:
        changes = patch_between(draft.base_document, protocol.model_dump(mode="json"))
        visit.form = {"changes": json.dumps(changes), "draft": draft.dumps()}
        visit.form["token"] = visit.token
        return review_or_amend(visit)
    if act == "download":
        return protocol_file(protocol)
    if act in ("create", "rehearse"):
        try:
            return _create(visit, protocol) if act == "create" else _rehearse(visit, protocol)
        except MENDABLE as refusal:
            return _review(visit, draft, refusal)
    size: dict[str, object] = {}
    if checked.plan:
        from gbar.planning import words

        plan = checked.plan
        size = {"headline": words.headline(plan), "aim": words.aim(plan)}
        size |= {"tables": words.tables(plan)[:2], "needed": plan.sizes.rounded_size}
    return visit.page(
        "build_review.html",
        error,
        draft=draft,
        steps=_ORDER,
        step=REVIEW,
        built=protocol,
        size=size,
        warnings=[
            *advice.warnings(protocol),
            *(checked.plan.sizes.warnings if checked.plan else ()),
        ],
        methods=methods(protocol),
    )


def _create(visit: Visit, protocol: Protocol) -> Response:
    created = create_trial(visit.service, visit.caller, protocol)
    return visit.page("issued.html", keys=created.keys, trial_id=created.id, is_new=True)


def _rehearse(visit: Visit, protocol: Protocol) -> Response:
    made = rehearse(visit.service, visit.caller, protocol)
    if made.roles:
        return visit.redirect("/results", **{"as": made.roles["statistician"]})
    return visit.page("issued.html", keys=made.keys, trial_id=made.id)
