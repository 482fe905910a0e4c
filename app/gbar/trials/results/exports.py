"""A trial's units as CSV."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, Literal

import numpy as np

from gbar.arrays import NOT_RANDOMIZED, Floats, Ints
from gbar.errors import Conflict
from gbar.inference.initial import Modelling, fit_initial
from gbar.storage.times import stamp
from gbar.tabular import write_csv
from gbar.trials.access.roles import Caller, Permission
from gbar.trials.results.cut import Cut
from gbar.trials.results.estimation import stored_average_design, take_cut
from gbar.trials.service import Service
from gbar.trials.state import TrialState

View = Literal["units", "analysis"]
Columns = dict[str, Sequence[Any]]


def export(service: Service, caller: Caller, view: View) -> Iterator[str]:
    if view == "units":
        with service.read(caller, Permission.ANALYSE) as state:
            cut = Cut.of(state, service.now())
            conduct, times = conduct_columns(state, cut.at), state.enrolled_at.rows.tolist()
        columns = unit_columns(cut) | conduct
        columns["enrolled_at"] = [stamp(datetime.fromtimestamp(time, UTC)) for time in times]
    else:
        cut = take_cut(service, caller)
        columns = analysis_columns(cut, stored_average_design(service, cut))
    service.audit_read(caller, "export", view=view)
    return as_csv(columns)


def as_csv(columns: Columns) -> Iterator[str]:
    return write_csv(list(columns), zip(*columns.values(), strict=True))


def unit_columns(cut: Cut) -> Columns:
    rows = np.arange(len(cut.unit_ids))
    counts = cut.ledger.counts(rows)
    columns: Columns = {
        "unit_id": cut.unit_ids,
        "sequence": (rows + 1).tolist(),
        "site": cut.sites,
        "arm": _arms(cut, rows, 0),
        "probability": cut.cohort.probabilities[:, 0, 1].tolist(),
        "design_version": np.repeat(np.arange(len(counts)) + 1, counts).tolist(),
        "outcome": cut.cohort.outcomes.tolist(),
        **_covariates(cut, rows),
    }
    for stage in range(1, len(cut.protocol.stages)):
        columns[f"arm_{stage + 1}"] = _arms(cut, rows, stage)
        columns[f"probability_{stage + 1}"] = cut.cohort.probabilities[:, stage, 1].tolist()
    return columns


def conduct_columns(state: TrialState, at: str) -> Columns:
    columns: Columns = {
        "outcome_status": state.outcome_statuses(at).tolist(),
        "withdrawn": state.flagged("withdrawn").astype(int).tolist(),
        "randomized_in_error": state.flagged("randomized_in_error").astype(int).tolist(),
    }
    if state.sites != state.sites_as_randomized:
        columns["site_as_randomized"] = list(state.sites_as_randomized)
    return columns


def analysis_columns(cut: Cut, design: Floats) -> Columns:
    """Enough to reproduce the estimate, with no individual probability."""
    if cut.protocol.later_stages:
        raise Conflict(
            "view: a trial with several stages has no one initial fit, since the earlier stages' "
            "fits depend on the regime. Use view=units, or `gbar archive` to reproduce estimates."
        )
    rows, sample = cut.analyzed, cut.sample
    initial = fit_initial(sample, Modelling.of(cut.protocol))
    columns: Columns = {
        "unit_id": [cut.unit_ids[row] for row in rows],
        "sequence": (rows + 1).tolist(),
        "arm": _arms(cut, rows, 0),
        "outcome": sample.outcomes.tolist(),
        "average_design": design[:, 0, 1].tolist(),
        "initial_control": initial.outcome[:, 0].tolist(),
        "initial_treatment": initial.outcome[:, 1].tolist(),
        **_covariates(cut, rows),
    }
    if not sample.observed.all():
        columns["response_control"] = initial.response[:, 0, 0].tolist()
        columns["response_treatment"] = initial.response[:, 0, 1].tolist()
    for name, bound in zip(("outcome_min", "outcome_max"), sample.bounds, strict=True):
        if bound is not None:
            columns[name] = [bound] * len(rows)
    return columns


def _arms(cut: Cut, rows: Ints, stage: int) -> list[str | None]:
    labels = dict(enumerate(cut.protocol.stages[stage].arms)) | {NOT_RANDOMIZED: "(not randomized)"}
    return [labels.get(arm) for arm in cut.cohort.arms[rows, stage].tolist()]


def _covariates(cut: Cut, rows: Ints) -> Columns:
    return {
        covariate.name: [covariate.decode(code) for code in codes.tolist()]
        for covariate, codes in zip(
            cut.protocol.all_covariates, cut.cohort.covariates[rows].T, strict=True
        )
    }
