"""The pharmacy's page and the emergency page. Each shows one unit's arm, and is audited."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import TypeVar

from fastapi import Response

from gbar.protocol import parse
from gbar.protocol.values import choose
from gbar.trials.access.roles import Permission
from gbar.trials.conduct.unblinding import Dispensing, Emergency, Revealed, dispense, unblind
from gbar.trials.service import Change
from gbar.web.confirming import confirmed
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import Visit

pages = Pages()

Asked = TypeVar("Asked", bound=Dispensing)


@pages.get("/dispense", Permission.DISPENSE)
@pages.get("/unblind", Permission.UNBLIND)
def blank_form(visit: Visit) -> Response:
    return visit.page("reveal.html", revealed=None)


@pages.post("/dispense", Permission.DISPENSE)
def dispense_unit(visit: Visit) -> Response:
    return _reveal(visit, dispense, Dispensing, {})


@pages.post("/unblind", Permission.UNBLIND)
def unblind_unit(visit: Visit) -> Response:
    return _reveal(visit, unblind, Emergency, visit.sent("reason"))


def _reveal(
    visit: Visit, act: Callable[[Change, Asked], Revealed], model: type[Asked], more: dict[str, str]
) -> Response:
    """The arm is in the answer to the form alone, so no address or history holds it."""
    try:
        by = choose("by", visit.form.get("by", "unit_id"), ["unit_id", "code", "kit"])
        request = parse(model, {by: visit.form.get("which", ""), **more})
        step = confirmed(visit) if model is Emergency else nullcontext()
        with step, visit.service.write(visit.caller) as change:
            revealed = act(change, request)
    except MENDABLE as error:
        return visit.page("reveal.html", error, revealed=None)
    return visit.page("reveal.html", revealed=revealed)
