"""Routes about single units: randomizing them, reporting on them and looking them up."""

from typing import Annotated, Any

from fastapi import Query, Response

from gbar.api.routing import (
    Pharmacy,
    Recorder,
    TheService,
    Unblinder,
    UnitReader,
    WritingEnroller,
    example,
    new_router,
)
from gbar.trials.conduct import enrolment, outcomes, outside, reporting, unblinding, units
from gbar.trials.conduct.assignments import Assignment
from gbar.trials.conduct.enrolment import Advance, Enrolment
from gbar.trials.conduct.outcomes import OutcomeReport, RecordedOutcome
from gbar.trials.conduct.outside import OutsideAssignment, RecordedAssignment
from gbar.trials.conduct.reporting import Correction, Flagging, Receipt
from gbar.trials.conduct.unblinding import Dispensing, Emergency, Revealed
from gbar.trials.conduct.units import Unit, UnitFilter, UnitPage, UnitQuery

router = new_router("Units")


def _repeatable(model: type) -> dict[str, Any]:
    repeat = {"model": model, "description": "A repeat of an earlier request, answered alike"}
    return {"status_code": 201, "response_model": model, "responses": {200: repeat}}


def _answer(document: str, created: bool) -> Response:
    """Made here, because FastAPI would validate a model again, on yet another thread."""
    return Response(document, 201 if created else 200, media_type="application/json")


@router.post("/enroll", **_repeatable(Assignment))
def enroll(
    service: TheService,
    caller: WritingEnroller,
    body: Annotated[
        Enrolment,
        example(
            unit={"unit_id": "007", "covariates": {"age": 54, "smoker": "no"}, "site": "leeds"}
        ),
    ],
) -> Response:
    """Randomize a new unit. The answer comes only after the commit, and a repeat is safe."""
    assignment, created = enrolment.screen_and_enroll(service, caller, body)
    return _answer(assignment.model_dump_json(exclude_none=True), created)


@router.post("/advance", **_repeatable(Assignment))
def advance(
    service: TheService,
    caller: WritingEnroller,
    body: Annotated[
        Advance, example(second={"unit_id": "007", "stage": 2, "covariates": {"responded": "no"}})
    ],
) -> Response:
    """Take a unit to its next stage, and randomize it there if the protocol says so."""
    with service.write(caller) as change:
        assignment, created = enrolment.advance(change, body)
    return _answer(assignment.model_dump_json(exclude_none=True), created)


@router.post("/outside")
def record_outside(
    service: TheService,
    caller: Recorder,
    body: Annotated[
        OutsideAssignment,
        example(
            envelope={
                "unit_id": "010",
                "arm": "placebo",
                "source": "envelope",
                "enrolled_at": "2024-03-31T14:05Z",
                "covariates": {"age": 58},
                "reason": "envelope 3, opened during the outage",
            }
        ),
    ],
) -> RecordedAssignment:
    """Record an arm that was given outside the record. It is audited and marked."""
    outside.note_the_read(service, caller)
    with service.write(caller) as change:
        return outside.record_outside(change, body)


@router.post("/outcome", **_repeatable(RecordedOutcome))
def outcome(
    service: TheService,
    caller: WritingEnroller,
    body: Annotated[
        OutcomeReport,
        example(
            observed={"unit_id": "007", "value": 2},
            followed={"unit_id": "007", "days": 120, "event": False},
            missing={"unit_id": "007", "missing": True, "reason": "moved away"},
            corrected={"unit_id": "007", "value": 3, "reason": "misread from the chart"},
        ),
    ],
) -> Response:
    """Record a unit's outcome, declare it missing or, with a reason, correct it."""
    with service.write(caller) as change:
        recorded, created = outcomes.record_outcome(change, body)
    return _answer(recorded.model_dump_json(), created)


@router.post("/correct", response_model_exclude_none=True)
def correct(
    service: TheService,
    caller: WritingEnroller,
    body: Annotated[
        Correction,
        example(
            age={"unit_id": "007", "covariates": {"age": 45}, "reason": "typo"},
            site={"unit_id": "007", "site": "york", "reason": "wrong site chosen"},
        ),
    ],
) -> Receipt:
    """Correct covariates, the site or the id. The assignment and values as randomized stand."""
    with service.write(caller) as change:
        return reporting.correct(change, body)


@router.post("/withdraw", response_model_exclude_none=True)
def withdraw(
    service: TheService,
    caller: WritingEnroller,
    body: Annotated[Flagging, example(consent={"unit_id": "007", "reason": "withdrew consent"})],
) -> Receipt:
    """Record a withdrawal. The unit stays in the analysis; an absent outcome counts as missing."""
    with service.write(caller) as change:
        return reporting.set_flag(change, "withdrawn", body)


@router.post("/randomized-in-error", response_model_exclude_none=True)
def randomized_in_error(
    service: TheService,
    caller: WritingEnroller,
    body: Annotated[Flagging, example(ineligible={"unit_id": "007", "reason": "not eligible"})],
) -> Receipt:
    """Flag a unit that should not have been randomized. By default it is still analysed."""
    with service.write(caller) as change:
        return reporting.set_flag(change, "randomized_in_error", body)


@router.get("/unit", response_model_exclude_none=True)
def get_unit(service: TheService, caller: UnitReader, query: Annotated[UnitQuery, Query()]) -> Unit:
    """Look up one unit, as in `/unit?unit_id=007`."""
    return units.get_unit(service, caller, query.unit_id)


@router.get("/units", response_model_exclude_none=True)
def list_units(
    service: TheService, caller: UnitReader, query: Annotated[UnitFilter, Query()]
) -> UnitPage:
    """List units in order of enrolment, as in `/units?outcome_status=overdue`."""
    return units.list_units(service, caller, query)


@router.post("/dispense")
def dispense(
    service: TheService,
    caller: Pharmacy,
    body: Annotated[Dispensing, example(unit={"unit_id": "007"}, code={"code": "K7XQ2-M4PD-9TBC"})],
) -> Revealed:
    """Tell the pharmacy which arm to dispense. Each call is audited."""
    with service.write(caller) as change:
        return unblinding.dispense(change, body)


@router.post("/unblind")
def unblind(
    service: TheService,
    caller: Unblinder,
    body: Annotated[Emergency, example(emergency={"unit_id": "007", "reason": "anaphylaxis"})],
) -> Revealed:
    """Reveal one unit's arm in an emergency. The reason goes into the audit trail."""
    with service.write(caller) as change:
        return unblinding.unblind(change, body)
