"""A site's units, and what it reports on them."""

from collections.abc import Callable

from fastapi import Response

from gbar.errors import GbarError
from gbar.protocol import parse
from gbar.protocol.values import choose
from gbar.trials.access.roles import Permission
from gbar.trials.conduct import outcomes, reporting
from gbar.trials.conduct.overview import overview
from gbar.trials.conduct.units import (
    UnitFilter,
    UnitPage,
    UnitQuery,
    get_unit,
    list_units,
    randomizers,
)
from gbar.trials.kits.giving import ReplacedKit, Replacement, replace_kit
from gbar.trials.service import Change
from gbar.trials.state import Flag
from gbar.web.forms import LikelyTwin, ask_about_twins, covariates_in, step_in
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import Visit

pages = Pages()

_Answer = reporting.Receipt | outcomes.RecordedOutcome | ReplacedKit

_PAGE = 50
_AT_HOME = 10
_FLAGS: dict[str, Flag] = {"withdrawn": "withdrawn", "randomized_in_error": "randomized_in_error"}


@pages.get("/site", Permission.ENROLL)
def site_home(visit: Visit) -> Response:
    service, caller = visit.service, visit.caller

    def awaited(status: str, outcome: str | None) -> UnitPage:
        wanted = {"outcome_status": status, "outcome": outcome, "limit": _AT_HOME}
        return list_units(service, caller, parse(UnitFilter, wanted))

    lists = [("overdue", name, awaited("overdue", name)) for name in visit.protocol.outcomes]
    lists.append(("pending", None, awaited("pending", None)))
    return visit.page("site.html", overview=overview(service, caller), lists=lists)


@pages.get("/units", Permission.LIST_UNITS)
def show_units(visit: Visit) -> Response:
    filters = visit.asked("site", "outcome_status", "outcome")
    wanted = parse(UnitFilter, {**filters, **visit.asked("after"), "limit": _PAGE})
    found = list_units(visit.service, visit.caller, wanted)
    return visit.page("units.html", found=found, filters=filters)


@pages.get("/unit", Permission.LIST_UNITS)
def show_unit(visit: Visit, error: GbarError | None = None, attempt: str = "") -> Response:
    """`attempt` names the form that `error` refused."""
    unit_id = parse(UnitQuery, visit.asked("unit_id")).unit_id
    return visit.page(
        "unit.html",
        unit=get_unit(visit.service, visit.caller, unit_id),
        reports=visit.caller.may(Permission.ENROLL) and visit.trial.status != "locked",
        error=error,
        attempt=attempt,
        has_twin=isinstance(error, LikelyTwin),
    )


@pages.get("/confirmation", Permission.LIST_UNITS)
def show_confirmation(visit: Visit) -> Response:
    unit = get_unit(visit.service, visit.caller, parse(UnitQuery, visit.asked("unit_id")).unit_id)
    return visit.page(
        "confirmation.html",
        unit=unit,
        origins=randomizers(visit.service, visit.caller, unit.unit_id),
        now=visit.service.now(),
    )


@pages.post("/unit/kit", Permission.ENROLL)
def replace_damaged_kit(visit: Visit) -> Response:
    fields = visit.asked("unit_id") | visit.sent("kit", "reason")
    return _report(visit, "kit", lambda change: replace_kit(change, parse(Replacement, fields)))


@pages.post("/unit/outcome", Permission.ENROLL)
def record_outcome(visit: Visit) -> Response:
    entries = ("outcome", "value", "exposure", "event", "date", "missing", "reason")
    fields = visit.asked("unit_id") | visit.sent(*entries)
    if visit.form.get("choice"):  # an answer's position, since a level may be called "missing"
        kind = visit.protocol.outcomes[visit.protocol.outcome_name(fields.get("outcome"))].kind
        answers = {str(place): name for place, name in enumerate(kind.answers)}
        choice = choose("choice", visit.form["choice"], [*answers, "missing"])
        fields |= {"missing": "true"} if choice == "missing" else {"value": answers[choice]}
    return _report(
        visit,
        f"outcome {fields.get('outcome', '')}".strip(),
        lambda change: outcomes.record_outcome(change, parse(outcomes.OutcomeReport, fields))[0],
    )


@pages.post("/unit/covariates", Permission.ENROLL)
def correct_covariates(visit: Visit) -> Response:
    number, stage = step_in(visit.form, visit.protocol)
    fields = {
        **visit.asked("unit_id"),
        **visit.sent("reason"),
        "stage": number,
        "covariates": covariates_in(visit.form, stage),
    }
    return _report(
        visit,
        f"covariates-{number}",
        lambda change: reporting.correct_covariates(change, parse(reporting.Correction, fields)),
    )


@pages.post("/unit/identity", Permission.ENROLL)
def correct_identity(visit: Visit) -> Response:
    fields = visit.asked("unit_id") | visit.sent("new_unit_id", "site", "distinct", "reason")

    def correct(change: Change) -> reporting.Receipt:
        request, state = parse(reporting.Correction, fields), change.state
        if request.new_unit_id and not state.rows.spellings(request.new_unit_id):
            row = state.find(change.caller, request.unit_id)
            ask_about_twins(change, request.new_unit_id, request.distinct, row)
        return reporting.correct(change, request)

    return _report(visit, "identity", correct)


@pages.post("/unit/flag", Permission.ENROLL)
def set_flag(visit: Visit) -> Response:
    flag = _FLAGS[choose("flag", visit.form.get("flag"), list(_FLAGS))]
    fields = visit.asked("unit_id") | visit.sent("reason", "undo")
    return _report(
        visit,
        flag,
        lambda change: reporting.set_flag(change, flag, parse(reporting.Flagging, fields)),
    )


def _report(visit: Visit, attempt: str, act: Callable[[Change], _Answer]) -> Response:
    try:
        with visit.service.write(visit.caller) as change:
            unit_id = act(change).unit_id
    except MENDABLE as error:
        return show_unit(visit, error, attempt)
    done = attempt.split()[0] if attempt.startswith(("outcome", "kit")) else "saved"
    return visit.redirect("/unit", unit_id=unit_id, done=done)
