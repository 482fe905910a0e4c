"""Randomizing a unit, at enrolment or at a later stage: a form, a confirmation, and the result.

The unit's ID makes the last step safe to repeat: a double click or a reload gets the first answer.
"""

from fastapi import Response

from gbar.errors import Conflict, GbarError, InvalidInput
from gbar.protocol import parse
from gbar.trials.access.roles import Permission
from gbar.trials.conduct.enrolment import Advance, Enrolment, advance, enroll
from gbar.trials.conduct.twins import check_new_id
from gbar.trials.conduct.units import UnitQuery, get_unit
from gbar.trials.state import TrialState
from gbar.web.forms import (
    LikelyTwin,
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
    return _form(visit)


@pages.post("/enroll/edit", Permission.ENROLL)
def edit(visit: Visit) -> Response:
    return _form(visit)


@pages.post("/enroll/check", Permission.ENROLL)
def check(visit: Visit) -> Response:
    step, caller = step_in(visit.form, visit.protocol), visit.caller
    errors = covariate_errors(visit.form, step.stage)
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
    values = step.stage.check(covariates_in(visit.form, step.stage))
    return visit.page(
        "confirm.html", step=step, unit_id=unit_id, site=site, values=values, twins=twins
    )


def _twins(visit: Visit, state: TrialState, unit_id: str) -> list[str] | None:
    """What to ask about before a new ID is enrolled."""
    row = state.holder(unit_id)
    if row is not None and state.is_named(row, unit_id):
        raise Conflict("A unit with this ID is enrolled already.")
    return check_new_id(state, visit.caller, unit_id, distinct=True)


@pages.post("/enroll", Permission.ENROLL)
def randomize(visit: Visit) -> Response:
    step = step_in(visit.form, visit.protocol)
    fields = {**visit.sent("unit_id"), "covariates": covariates_in(visit.form, step.stage)}
    try:
        with visit.service.write(visit.caller) as change:
            if step.number == 1:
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


def _form(
    visit: Visit, error: GbarError | None = None, errors: dict[str, str] | None = None
) -> Response:
    return visit.page(
        "enroll.html", error, step=step_in(visit.form, visit.protocol), errors=errors or {}
    )
