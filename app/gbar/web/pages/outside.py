"""Recording one assignment that was made outside the record."""

from fastapi import Response

from gbar.errors import GbarError, InvalidInput
from gbar.protocol import parse
from gbar.trials.access.roles import Permission
from gbar.trials.conduct.outside import OutsideAssignment, note_the_read, record_outside
from gbar.web.forms import LikelyTwin, ask_about_twins, covariates_in, step_in
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import Visit

pages = Pages()


@pages.get("/outside", Permission.RECORD_OUTSIDE)
def show_form(visit: Visit, error: GbarError | None = None) -> Response:
    step = step_in(visit.asked("stage"), visit.protocol)
    return visit.page("outside.html", error, step=step, has_twin=isinstance(error, LikelyTwin))


@pages.post("/outside", Permission.RECORD_OUTSIDE)
def record(visit: Visit) -> Response:
    number, stage = step_in(visit.asked("stage"), visit.protocol)
    fields = visit.sent(*OutsideAssignment.model_fields.keys() - {"trial"})
    try:
        known = {"stage": number, "covariates": covariates_in(visit.form, stage)}
        request = parse(OutsideAssignment, fields | known)
        if not visit.sent("sure"):
            raise InvalidInput("This cannot be undone, so tick the box to confirm it.")
        note_the_read(visit.service, visit.caller)
        with visit.service.write(visit.caller) as change:
            if request.unit_id not in change.state.rows:
                ask_about_twins(change, request.unit_id, request.distinct)
            recorded = record_outside(change, request)
    except MENDABLE as error:
        return show_form(visit, error)
    return visit.redirect("/outside", done="recorded" if recorded.changed else "known")
