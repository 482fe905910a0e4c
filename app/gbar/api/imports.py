"""Routes that take a whole file as their body."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import Query, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse

from gbar.api.bodies import read_body
from gbar.api.problems import MEDIA_TYPE, Problem
from gbar.api.routing import Enroller, Pharmacy, Recorder, TheService, new_router
from gbar.edc import batches
from gbar.edc.batches import (
    BadFile,
    EnrolmentOptions,
    ImportReport,
    KitOptions,
    OutcomeOptions,
    OutsideOptions,
    RowProblem,
)
from gbar.errors import InvalidInput

router = new_router("Imports")


def _takes_a_file(example: str) -> dict[str, Any]:
    refusal = Problem.model_json_schema()
    refusal["properties"]["problems"] = {"type": "array", "items": RowProblem.model_json_schema()}
    content = {
        "text/csv": {"schema": {"type": "string"}, "example": example},
        "application/octet-stream": {"schema": {"type": "string", "format": "binary"}},
    }
    description = "CSV, Excel, SAS, Stata, SPSS or CDISC ODM 1.3. The content decides which"
    return {
        "response_model": ImportReport,
        "response_model_exclude_none": True,
        "openapi_extra": {
            "requestBody": {"required": True, "description": description, "content": content}
        },
        "responses": {
            422: {
                "description": "Nothing was imported. `problems` lists the faults of each bad row",
                "content": {MEDIA_TYPE: {"schema": refusal}},
            }
        },
    }


async def _import(request: Request, run: Callable[[bytes], ImportReport]) -> Any:
    data = await read_body(request, batches.MAX_UPLOAD_BYTES)
    if not data or request.headers.get("content-type", "").startswith("multipart/"):
        raise InvalidInput(
            "body: is empty or a form; allowed: the file itself (`curl --data-binary @FILE`)"
        )
    try:
        return await run_in_threadpool(run, data)
    except BadFile as error:
        refusal = Problem(title="Bad rows", status=error.status, detail=str(error)).model_dump()
        problems = [problem.model_dump() for problem in error.problems]
        return JSONResponse(refusal | {"problems": problems}, error.status, media_type=MEDIA_TYPE)


@router.post("/import/enrolments", **_takes_a_file("unit_id,age,smoker\n008,61,yes\n009,47,\n"))
async def import_enrolments(
    service: TheService,
    caller: Enroller,
    request: Request,
    query: Annotated[EnrolmentOptions, Query()],
) -> Any:
    """Randomize a file's units in its order, at one stage, all or none. A repeat is safe."""
    return await _import(
        request, lambda data: batches.import_enrolments(service, caller, data, query)
    )


@router.post("/import/outcomes", **_takes_a_file("unit_id,outcome,missing\n008,3,\n009,,yes\n"))
async def import_outcomes(
    service: TheService,
    caller: Enroller,
    request: Request,
    query: Annotated[OutcomeOptions, Query()],
) -> Any:
    """Record a file's outcomes, all or none. A repeat is safe."""
    return await _import(
        request, lambda data: batches.import_outcomes(service, caller, data, query)
    )


@router.post(
    "/import/kits", **_takes_a_file("kit,arm,site,expires\n1041,placebo,leeds,2040-06-30\n")
)
async def import_kits(
    service: TheService,
    caller: Pharmacy,
    request: Request,
    query: Annotated[KitOptions, Query()],
) -> Any:
    """List numbered kits, all or none. Needs a key that is tied to no site. A repeat is safe."""
    return await _import(request, lambda data: batches.import_kits(service, caller, data, query))


@router.post(
    "/import/outside", **_takes_a_file("unit_id,arm,enrolled_at,age\n010,placebo,2024-03-31,58\n")
)
async def import_outside(
    service: TheService,
    caller: Recorder,
    request: Request,
    query: Annotated[OutsideOptions, Query()],
) -> Any:
    """Record assignments that were made outside the record, all or none. A repeat is safe."""
    return await _import(request, lambda data: batches.import_outside(service, caller, data, query))
