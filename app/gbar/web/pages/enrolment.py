"""Randomizing a unit, at enrolment or at a later stage: a form, a confirmation, and the result.

The unit's ID makes the last step safe to repeat: a double click or a reload gets the first answer.
"""

from fastapi import Response

from gbar.errors import GbarError, InvalidInput
from gbar.protocol import parse
from gbar.trials.access.roles import Permission
from gbar.trials.conduct.enrolment import Advance, Enrolment, advance, enroll
from gbar.trials.conduct.units import UnitQuery, get_unit
from gbar.web.forms import covariate_errors, covariates_in, field_message, step_in
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import Visit

pages = Pages()


@pages.get("/enroll", Permission.ENROLL)
def blank_form(visit: Visit) -> Response:
    visit.form = visit.asked("unit_id", "stage")
    if step_in(visit.form, visit.protocol).number > 1:
        get_unit(visit.service, visit.caller, parse(UnitQuery, visit.sent("unit_id")).unit_id)
    return _form(visit)


@pages.post("/enroll/edit", Permission.ENROLL)
def edit(visit: Visit) -> Response:
    return _form(visit)


@pages.post("/enroll/check", Permission.ENROLL)
def check(visit: Visit) -> Response:
    step, caller = step_in(visit.form, visit.protocol), visit.caller
    errors = covariate_errors(visit.form, step.stage)
    site = unit_id = None
    try:
        unit_id = parse(UnitQuery, visit.sent("unit_id")).unit_id
    except InvalidInput as error:
        errors["unit_id"] = field_message("unit_id", error)
    try:
        if step.number == 1:
            typed = parse(Enrolment, {"unit_id": "any", **visit.sent("site")}).site
            site = visit.protocol.check_site(caller.site or typed)
    except InvalidInput as error:
        errors["site"] = field_message("site", error) if visit.sent("site") else "Choose a site."
    with visit.service.read(caller, Permission.ENROLL) as state:
        if step.number == 1 and unit_id in state.rows:
            errors["unit_id"] = "A unit with this ID is enrolled already."
    if errors:
        return _form(visit, InvalidInput("Nothing was saved. Mend what is marked below."), errors)
    values = step.stage.check(covariates_in(visit.form, step.stage))
    return visit.page("confirm.html", step=step, unit_id=unit_id, site=site, values=values)


@pages.post("/enroll", Permission.ENROLL)
def randomize(visit: Visit) -> Response:
    step = step_in(visit.form, visit.protocol)
    fields = {**visit.sent("unit_id"), "covariates": covariates_in(visit.form, step.stage)}
    try:
        with visit.service.write(visit.caller) as change:
            if step.number == 1:
                assignment, _ = enroll(change, parse(Enrolment, fields | visit.sent("site")))
            else:
                assignment, _ = advance(change, parse(Advance, fields | {"stage": step.number}))
    except MENDABLE as error:
        return _form(visit, error)
    done = "enrolled" if step.number == 1 else "advanced"
    return visit.redirect("/unit", unit_id=assignment.unit_id, done=done)


def _form(
    visit: Visit, error: GbarError | None = None, errors: dict[str, str] | None = None
) -> Response:
    return visit.page(
        "enroll.html", error, step=step_in(visit.form, visit.protocol), errors=errors or {}
    )
