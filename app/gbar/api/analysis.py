"""The statistician's routes. Each read is audited."""

from typing import Annotated

from fastapi import Query
from fastapi.responses import StreamingResponse
from pydantic import Field

from gbar.api.routing import Statistician, TheService, example, new_router
from gbar.inference.estimands import AskedEstimand, EstimatorName, Question
from gbar.protocol import Label
from gbar.trials.access.roles import Scoped
from gbar.trials.results import estimation, exports, looks, rerandomization, trace
from gbar.trials.results.cut import Comparisons, Estimate
from gbar.trials.results.looks import LookList, LookRequest
from gbar.trials.results.rerandomization import Rerandomization, RerandomizationQuery
from gbar.trials.results.trace import Trace, TraceRequest
from gbar.trials.results.verdicts import Look

router = new_router("Analysis")


class Pretending(Scoped):
    as_of: Label | None = Field(None, description="For a rehearsal alone: a date or time to cut at")

    @property
    def question(self) -> Question:
        return Question(**self.model_dump(exclude={"trial", "as_of"}))


class EstimateQuery(Pretending, Question):
    pass


class ProfilesQuery(Pretending):
    estimator: EstimatorName = "adl_tmle"
    alpha: float | None = Field(None, ge=1e-6, le=0.5, description="The protocol's by default")
    subgroup: str | None = Field(None, description="A subgroup named in the protocol")
    outcome: str | None = Field(None, description="A secondary outcome's name")


class ComparisonsQuery(ProfilesQuery):
    estimand: AskedEstimand = Field("default", description="One that compares arms")


class RerunQuery(Scoped, RerandomizationQuery):
    pass


class ExportQuery(Scoped):
    view: exports.View = "units"
    outcome: str | None = Field(None, description="The secondary one that the analysis view is of")


class CsvResponse(StreamingResponse):
    media_type = "text/csv"


@router.get("/estimate")
def estimate(
    service: TheService, caller: Statistician, query: Annotated[EstimateQuery, Query()]
) -> Estimate:
    """Estimate from the stored average design, as in `/estimate?estimand=risk_ratio`."""
    return estimation.estimate(service, caller, query.question, query.as_of)


@router.get("/comparisons")
def comparisons(
    service: TheService, caller: Statistician, query: Annotated[ComparisonsQuery, Query()]
) -> Comparisons:
    """Each arm against the control, or else the protocol's contrasts, adjusted for their number."""
    return estimation.comparisons(service, caller, query.question, query.as_of)


@router.get("/profiles")
def profiles(
    service: TheService, caller: Statistician, query: Annotated[ProfilesQuery, Query()]
) -> estimation.Profiles:
    """Each arm's survival curve, shares of the levels, or rate, with an interval at each point."""
    return estimation.profiles(service, caller, query.question, query.as_of)


@router.get("/rerandomization")
def rerandomize(
    service: TheService, caller: Statistician, query: Annotated[RerunQuery, Query()]
) -> Rerandomization:
    """Test for any effect by rerunning the trial's own design. Ten minutes' work is the limit."""
    return rerandomization.rerandomize(service, caller, query)


@router.post("/design/trace")
def design_trace(
    service: TheService,
    caller: Statistician,
    body: Annotated[TraceRequest, example(patient={"covariates": {"age": 54, "smoker": "no"}})],
) -> Trace:
    """Evaluate every randomization function issued so far at these covariates."""
    return trace.trace(service, caller, body)


@router.get("/export", response_class=CsvResponse, status_code=200)
def export(
    service: TheService, caller: Statistician, query: Annotated[ExportQuery, Query()]
) -> CsvResponse:
    """Download every unit or, with `/export?view=analysis`, what reproduces the estimate."""
    disposition = f'attachment; filename="{caller.trial_id}-{query.view}.csv"'
    rows = exports.export(service, caller, query.view, query.outcome)
    return CsvResponse(rows, headers={"Content-Disposition": disposition})


@router.post("/looks", status_code=201)
def take_look(
    service: TheService,
    caller: Statistician,
    body: Annotated[LookRequest, example(interim={}, final={"final": True})],
) -> Look:
    """Take a formal look. It spends alpha, and cannot be taken back."""
    return looks.take_look(service, caller, body)


@router.get("/looks")
def list_looks(service: TheService, caller: Statistician) -> LookList:
    """The looks taken so far, each as it was frozen."""
    return looks.list_looks(service, caller)
