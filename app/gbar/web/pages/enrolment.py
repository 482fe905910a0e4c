"""Randomizing a unit, at enrolment or at a later stage: a form, a confirmation, and the result.

The unit's ID makes the last step safe to repeat: a double click or a reload gets the first answer.
"""

from fastapi import Response

from gbar.errors import Conflict, GbarError, InvalidInput
from gbar.protocol import parse
from gbar.trials.access.roles import Permission
from gbar.trials.conduct.enrolment import Advance, Enrolment, advance, checked_site, enroll
from gbar.trials.conduct.screening import record_failure
from gbar.trials.conduct.sites import require_room
from gbar.trials.conduct.twins import check_new_id
from gbar.trials.conduct.units import UnitQuery, get_unit
from gbar.trials.state import TrialState
from gbar.web.forms import (
    LikelyTwin,
    answers_in,
    ask_about_twins,
    covariate_errors,
    covariates_in,
    field_message,
    step_in,
)
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import Visit

pages = Pages()


@pages.get("/enroll", Permission.ENROLL)
def blank_form(visit: Visit) -> Response:
    visit.form = visit.asked("unit_id", "stage")
    if step_in(visit.form, visit.protocol).number > 1:
        get_unit(visit.service, visit.caller, parse(UnitQuery, visit.sent("unit_id")).unit_id)
    elif visit.caller.site and (obstacle := _obstacle(visit, visit.caller.site)):
        return visit.page("enroll.html", step=step_in({}, visit.protocol), obstacle=obstacle)
    return _form(visit)


@pages.post("/enroll/edit", Permission.ENROLL)
def edit(visit: Visit) -> Response:
    return _form(visit)


@pages.post("/enroll/check", Permission.ENROLL)
def check(visit: Visit) -> Response:
    step, caller = step_in(visit.form, visit.protocol), visit.caller
    criteria = visit.protocol.eligibility if step.number == 1 else ()
    answers = answers_in(visit.form, visit.protocol)
    unmet = [one for one in criteria if answers.get(one.name) is False]
    errors = {}
    if not unmet:  # someone who is turned away may have had nothing measured
        errors = covariate_errors(visit.form, step.stage)
        unanswered = (one.name for one in criteria if one.name not in answers)
        errors |= {f"eligibility.{name}": "Answer yes or no." for name in unanswered}
    site = unit_id = twins = None
    try:
        unit_id = parse(UnitQuery, visit.sent("unit_id")).unit_id
        if step.number == 1:
            with visit.service.read(caller, Permission.ENROLL) as state:
                twins = _twins(visit, state, unit_id)
    except (Conflict, InvalidInput) as error:
        errors["unit_id"] = field_message("unit_id", error)
    try:
        if step.number == 1:
            typed = parse(Enrolment, {"unit_id": "any", **visit.sent("site")}).site
            site = visit.protocol.check_site(caller.site or typed)
    except InvalidInput as error:
        errors["site"] = field_message("site", error) if visit.sent("site") else "Choose a site."
    if errors:
        return _form(visit, InvalidInput("Nothing was saved. Mend what is marked below."), errors)
    if unmet:
        return visit.page("ineligible.html", unit_id=unit_id, site=site, unmet=unmet)
    if step.number == 1 and (obstacle := _obstacle(visit, site)):
        return _form(visit, obstacle)
    values = step.stage.check(covariates_in(visit.form, step.stage))
    return visit.page(
        "confirm.html", step=step, unit_id=unit_id, site=site, values=values, twins=twins
    )


def _obstacle(visit: Visit, site: str | None) -> Conflict | None:
    try:
        with visit.service.read(visit.caller, Permission.ENROLL) as state:
            require_room(state, site, visit.service.now())
    except Conflict as error:
        return error
    return None


def _twins(visit: Visit, state: TrialState, unit_id: str) -> list[str] | None:
    """What to ask about before a new ID is enrolled."""
    row = state.holder(unit_id)
    if row is not None and state.is_named(row, unit_id):
        raise Conflict("A participant with this ID is enrolled already.")
    return check_new_id(state, visit.caller, unit_id, distinct=True)


@pages.post("/enroll", Permission.ENROLL)
def randomize(visit: Visit) -> Response:
    step = step_in(visit.form, visit.protocol)
    fields: dict[str, object] = {
        **visit.sent("unit_id"),
        "covariates": covariates_in(visit.form, step.stage),
    }
    try:
        with visit.service.write(visit.caller) as change:
            if step.number == 1:
                fields["eligibility"] = answers_in(visit.form, visit.protocol)
                request = parse(Enrolment, fields | visit.sent("site", "distinct"))
                if change.state.holder(request.unit_id) is None:
                    ask_about_twins(change, request.unit_id, request.distinct)
                assignment, _ = enroll(change, request)
            else:
                assignment, _ = advance(change, parse(Advance, fields | {"stage": step.number}))
    except LikelyTwin:  # one enrolled since the review
        return check(visit)
    except MENDABLE as error:
        return _form(visit, error)
    done = "enrolled" if step.number == 1 else "advanced"
    return visit.redirect("/unit", unit_id=assignment.unit_id, done=done)


@pages.post("/enroll/ineligible", Permission.ENROLL)
def turn_away(visit: Visit) -> Response:
    answers = answers_in(visit.form, visit.protocol)
    request = parse(Enrolment, visit.sent("unit_id", "site"))
    if not (unmet := [name for name, is_met in answers.items() if not is_met]):
        return check(visit)
    with visit.service.write(visit.caller) as change:
        site = checked_site(visit.caller, change.state, request.site)
        record_failure(change, request.unit_id, site, unmet)
    return visit.redirect("/site", done="screened")


def _form(
    visit: Visit, error: GbarError | None = None, errors: dict[str, str] | None = None
) -> Response:
    return visit.page(
        "enroll.html", error, step=step_in(visit.form, visit.protocol), errors=errors or {}
    )
