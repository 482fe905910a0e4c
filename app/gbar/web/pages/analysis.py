"""The statistician's results, design and exports. Each read is audited."""

from typing import get_args

from fastapi import Response
from fastapi.responses import StreamingResponse

from gbar.errors import InvalidInput, NotEstimable
from gbar.inference.estimands import Question
from gbar.protocol import parse
from gbar.protocol.values import choose
from gbar.trials.access.roles import Permission
from gbar.trials.results import estimation, exports
from gbar.trials.results.cut import Cut
from gbar.trials.results.looks import due_look, stored_looks
from gbar.trials.results.summaries import allocation, participants
from gbar.trials.results.summaries.growth import current, growth
from gbar.web import figures, questions
from gbar.web.routing import Pages
from gbar.web.visit import Visit

pages = Pages()


@pages.get("/results", Permission.ANALYSE)
def results(visit: Visit) -> Response:
    service, caller, protocol = visit.service, visit.caller, visit.protocol
    question = parse(Question, questions.relevant(visit.asked(*Question.model_fields)))
    with service.read(caller, Permission.ANALYSE) as state:
        cut = Cut.of(state, service.now())
        flows = participants.flows(state, cut.at)
    with service.database.reading() as connection:
        looks = stored_looks(connection, protocol.id)

    result = design = obstacle = None
    charts = {}
    try:
        result, design = current(service, cut, question)
    except NotEstimable as error:
        obstacle = str(error)
    if result is not None:
        is_primary = question == Question()  # the one that looks ask
        shown = looks if is_primary else []
        grown = growth(cut, question, result, [look.result for look in shown])
        charts["growth"] = figures.estimates(protocol, grown, shown)
        if is_primary and protocol.analysis.looks:
            charts["boundaries"] = figures.boundaries(protocol, looks, grown)
    if cut.ledger.fits:
        charts["design"] = figures.design_over_time(protocol, allocation.profile(cut))
    service.audit_read(
        caller, "results page", estimator=question.estimator, estimand=question.estimand
    )
    return visit.page(
        "results.html",
        question=question,
        choices=questions.choices(protocol),
        estimand=questions.estimand_name(protocol, question.estimand),
        result=result,
        obstacle=obstacle,
        due=due_look(protocol, len(cut.analyzed), looks),
        amendments=cut.plan_amendments,
        charts=charts,
        flows=flows,
        baseline=participants.baseline(cut, design),
        in_burn_in=_in_burn_in(cut),
    )


@pages.get("/design", Permission.ANALYSE)
def design(visit: Visit) -> Response:
    cut, protocol = estimation.take_cut(visit.service, visit.caller), visit.protocol
    asked = visit.asked("covariate", "at", "of")
    name, profile, error = asked.get("covariate"), None, None
    charts = {}
    if cut.unit_ids:
        # A value that was typed for one covariate does not carry over to another.
        at = asked.get("at") if asked.get("of", name) == name else None
        try:
            profile = allocation.profile(cut, name, at)
        except InvalidInput as refusal:
            profile, error = allocation.profile(cut, name), refusal
        charts["issued"] = figures.issued(protocol, allocation.issued(cut))
        if cut.ledger.fits:
            charts["over_time"] = figures.design_over_time(protocol, profile)
            if profile.covariate:
                charts["along"] = figures.design_along(protocol, profile)
            if profile.deviations is not None:
                charts["deviations"] = figures.deviations(protocol, profile)
    visit.service.audit_read(visit.caller, "design page")
    return visit.page(
        "design.html",
        error=error,
        profile=profile,
        charts=charts,
        enrolled=len(cut.unit_ids),
        ledger=cut.ledger,
        in_burn_in=_in_burn_in(cut),
    )


@pages.get("/export", Permission.ANALYSE)
def export(visit: Visit) -> Response:
    views: dict[str, exports.View] = {view: view for view in get_args(exports.View)}
    view = views[choose("view", visit.asked("view").get("view", "units"), list(views))]
    disposition = f'attachment; filename="{visit.protocol.id}-{view}.csv"'
    rows = exports.export(visit.service, visit.caller, view)
    return StreamingResponse(rows, 200, {"Content-Disposition": disposition}, "text/csv")


def _in_burn_in(cut: Cut) -> bool:
    return cut.protocol.design.kind != "fixed" and not cut.ledger.fits
