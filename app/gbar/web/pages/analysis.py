"""The statistician's results, design and exports. Each read is audited."""

from contextlib import suppress
from typing import get_args

from fastapi import Response
from fastapi.responses import StreamingResponse

from gbar.errors import InvalidInput, NotEstimable
from gbar.inference.estimands import MEANS, Question
from gbar.protocol.values import choose
from gbar.trials.access.roles import Permission
from gbar.trials.results import estimation, exports
from gbar.trials.results.cut import Cut
from gbar.trials.results.looks import stored_looks, tested_question, verdicts_on
from gbar.trials.results.progress import progress
from gbar.trials.results.rerandomization import RerandomizationQuery, rerandomize
from gbar.trials.results.summaries import allocation, participants
from gbar.trials.results.summaries.growth import comparisons, current, growth, profiles
from gbar.web import figures, questions
from gbar.web.boundaries import boundaries
from gbar.web.profiles import draw
from gbar.web.routing import Pages
from gbar.web.visit import Visit

pages = Pages()


@pages.get("/results", Permission.ANALYSE)
def results(visit: Visit) -> Response:
    service, caller, protocol = visit.service, visit.caller, visit.protocol
    question = questions.question_in(protocol, visit.asked(*Question.model_fields, "comparison"))
    with service.read(caller, Permission.ANALYSE) as state:
        cut = Cut.of(state, service.now(), question.outcome)
        flows = participants.flows(state, cut.at, question.outcome)
    with service.database.reading() as connection:
        looks = stored_looks(connection, protocol.id)

    result = design = obstacle = family = None
    charts = {}
    if not protocol.is_one_pair and question.estimand not in (*MEANS, "regime_contrast"):
        with suppress(NotEstimable):
            family = comparisons(service, cut, question)
            charts["forest"] = figures.comparisons(protocol, family.comparisons)
    try:
        result, design = current(service, cut, question)
    except NotEstimable as error:
        obstacle = str(error)
    if result is not None:
        shown = verdicts_on(protocol, looks, question)
        grown = growth(cut, question, result, [look.result for look in shown])
        charts["growth"] = figures.estimates(protocol, grown, shown)
        if protocol.analysis.looks and (shown or question == tested_question(protocol)):
            charts["boundaries"] = boundaries(protocol, looks, grown)
    if cut.ledger.fits:
        (arm,) = protocol.positions("arm", [question.arm or protocol.arms[1]])
        charts["design"] = figures.design_over_time(protocol, allocation.profile(cut, arm=arm))
    service.audit_read(
        caller, "results page", estimator=question.estimator, estimand=question.estimand
    )
    return visit.page(
        "results.html",
        question=question,
        choices=questions.choices(protocol, question.outcome),
        drawing=draw(cut.sample.kind, profiles(cut, question, design), protocol.analysis.alpha),
        estimand=questions.estimand_name(protocol, question),
        family=family,
        result=result,
        obstacle=obstacle,
        progress=protocol.analysis.schedule and progress(service, caller),
        amendments=cut.plan_amendments,
        charts=charts,
        flows=flows,
        baseline=participants.baseline(cut, design),
        in_burn_in=_in_burn_in(cut),
    )


@pages.post("/rerandomization", Permission.ANALYSE)
def rerandomization(visit: Visit) -> Response:
    """Sent by a form, so that following or reloading a link starts no minutes of work."""
    test = rerandomize(visit.service, visit.caller, RerandomizationQuery())
    return visit.page("rerandomization.html", test=test)


@pages.get("/design", Permission.ANALYSE)
def design(visit: Visit) -> Response:
    cut, protocol = estimation.take_cut(visit.service, visit.caller), visit.protocol
    asked = visit.asked("covariate", "at", "of", "arm")
    (arm,) = protocol.positions("arm", [asked.get("arm", protocol.arms[protocol.open_arms[1]])])
    name, profile, error = asked.get("covariate"), None, None
    charts = {}
    if cut.unit_ids:
        # A value that was typed for one covariate does not carry over to another.
        at = asked.get("at") if asked.get("of", name) == name else None
        try:
            profile = allocation.profile(cut, name, at, arm)
        except InvalidInput as refusal:
            profile, error = allocation.profile(cut, name, arm=arm), refusal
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
    rows = exports.export(visit.service, visit.caller, view, visit.asked("outcome").get("outcome"))
    return StreamingResponse(rows, 200, {"Content-Disposition": disposition}, "text/csv")


def _in_burn_in(cut: Cut) -> bool:
    return cut.protocol.design.kind != "fixed" and not cut.ledger.fits
