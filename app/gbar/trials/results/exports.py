"""A trial's units as CSV."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, Literal

import numpy as np

from gbar.arrays import NOT_RANDOMIZED, NOT_RANDOMIZED_LABEL, Floats, Ints
from gbar.protocol.kinds import Kind
from gbar.storage.times import stamp
from gbar.tabular import write_csv
from gbar.tabular.by_arm import for_arm, for_stage
from gbar.trials.access.roles import Caller, Permission
from gbar.trials.results.cut import Cut
from gbar.trials.results.estimation import stored_average_design, take_cut
from gbar.trials.service import Service
from gbar.trials.state import TrialState

View = Literal["units", "analysis"]
Columns = dict[str, Sequence[Any]]


def export(
    service: Service, caller: Caller, view: View, outcome: str | None = None
) -> Iterator[str]:
    if view == "units":
        with service.read(caller, Permission.ANALYSE) as state:
            cut = Cut.of(state, service.now())
            conduct, times = conduct_columns(state, cut.at), state.enrolled_at.rows.tolist()
        columns = unit_columns(cut) | conduct
        columns["enrolled_at"] = [stamp(datetime.fromtimestamp(time, UTC)) for time in times]
    else:
        cut = take_cut(service, caller, outcome)
        columns = analysis_columns(cut, stored_average_design(service, cut))
    service.audit_read(caller, "export", view=view)
    return as_csv(columns)


def as_csv(columns: Columns) -> Iterator[str]:
    return write_csv(list(columns), zip(*columns.values(), strict=True))


def unit_columns(cut: Cut) -> Columns:
    rows = np.arange(len(cut.unit_ids))
    cohort, counts = cut.cohort, cut.ledger.counts(rows)
    columns: Columns = {
        "unit_id": cut.unit_ids,
        "sequence": (rows + 1).tolist(),
        "site": cut.sites,
        "arm": _arms(cut, rows, 0),
        "probability": [None] * len(rows),
        **_chances(cut, "probability", cohort.probabilities[:, 0]),
        "design_version": np.repeat(np.arange(len(counts)) + 1, counts).tolist(),
        **_results(cut.protocol.outcome.kind, *cohort.results()),
        **_covariates(cut, rows),
    }
    for stage in range(1, len(cut.protocol.stages)):
        columns[f"arm_{stage + 1}"] = _arms(cut, rows, stage)
        columns[f"probability_{stage + 1}"] = cohort.probabilities[:, stage, 1].tolist()
    if not np.array_equal(cohort.designs, cohort.probabilities, equal_nan=True):
        for stage, design in enumerate(cohort.designs.swapaxes(0, 1)):
            columns |= _chances(cut, for_stage("design_probability", stage), design)
    for one in cut.protocol.secondary_outcomes:
        found = _results(one.kind, *cohort.results(one.name))
        columns |= {f"{column}.{one.name}": cells for column, cells in found.items()}
    return columns | _offered(cut, rows)


def _results(kind: Kind, values: Floats, extents: Floats | None) -> Columns:
    cells: list[Sequence[Any]] = [values.tolist(), [] if extents is None else extents.tolist()]
    if kind.answers and not kind.by_mean and not kind.times:
        names = {value: name for name, value in kind.answers.items()}
        cells[0] = [names.get(value) for value in cells[0]]
    columns = {entry.column: own for entry, own in zip(kind.entries, cells, strict=False)}
    return dict(sorted(columns.items()))


def conduct_columns(state: TrialState, at: str) -> Columns:
    columns: Columns = {
        "outcome_status": state.outcome_statuses(at).tolist(),
        "withdrawn": state.flagged("withdrawn").astype(int).tolist(),
        "randomized_in_error": state.flagged("randomized_in_error").astype(int).tolist(),
    }
    for one in state.protocol.secondary_outcomes:
        columns[f"outcome_status.{one.name}"] = state.outcome_statuses(at, one.name).tolist()
    if state.protocol.kits:
        columns["kit"] = [state.stock.given(row)[-1] for row in range(len(state))]
    if state.outside:
        columns["assigned_outside"] = [state.outside.get(row) for row in range(len(state))]
    if state.sites != state.sites_as_randomized:
        columns["site_as_randomized"] = list(state.sites_as_randomized)
    return columns


def analysis_columns(cut: Cut, design: Floats) -> Columns:
    """Enough to reproduce the estimate, with no individual probability."""
    rows, sample = cut.analyzed, cut.sample
    columns: Columns = {
        "unit_id": [cut.unit_ids[row] for row in rows],
        "sequence": (rows + 1).tolist(),
        "arm": _arms(cut, rows, 0),
        **_results(sample.kind, sample.outcomes, sample.extents),
        **_chances(cut, "average_design", design[:, 0]),
    }
    if cut.protocol.later_stages:  # no one initial fit: the earlier stages' depend on the regime
        columns |= _covariates(cut, rows)
        for index, stage in enumerate(cut.protocol.later_stages, start=1):
            columns[for_stage("arm", index)] = _arms(cut, rows, index)
            columns |= _by_arm(for_stage("average_design", index), stage.arms, design[:, index])
    elif not sample.kind.by_mean:  # its initial fit is no column, so the protocol reproduces it
        columns |= _covariates(cut, rows)
        if sample.reach is not None:
            columns["outcome_reach"] = sample.reach.tolist()
        for interval, own in enumerate(design.swapaxes(0, 1)[1:], start=2):
            columns |= _chances(cut, f"average_design_interval_{interval}", own)
    else:
        initial = cut.analysis(design).initial.under(sample, design)
        columns |= _fitted(cut, "initial", initial.outcome) | _covariates(cut, rows)
        if initial.residual_scale is not None:
            columns["initial_residual_scale"] = initial.residual_scale.tolist()
        if not sample.observed.all():
            columns |= _fitted(cut, "response", initial.response[:, 0])
    for name, bound in zip(("outcome_min", "outcome_max"), sample.bounds, strict=True):
        if bound is not None:
            columns[name] = [bound] * len(rows)
    passes_for_binary = np.isin(sample.outcomes[sample.observed], (0, 1)).all()
    if not sample.kind.by_mean or (sample.kind.name != "binary" and passes_for_binary):
        columns.setdefault("outcome_type", [sample.kind.name] * len(rows))
    if cut.outside:
        columns["assigned_outside"] = [cut.outside.get(row) for row in rows.tolist()]
    if cut.outcome:
        columns["outcome_name"] = [cut.outcome] * len(rows)
    if sample.sites is not None and any(sites := [cut.sites[row] for row in rows]):
        columns["site"] = sites
    return columns | _offered(cut, rows)


def _chances(cut: Cut, stem: str, chances: Floats) -> Columns:
    """Of two arms, the second's says it all."""
    arms = cut.protocol.arms
    return {stem: chances[:, 1].tolist()} if len(arms) == 2 else _by_arm(stem, arms, chances)


def _fitted(cut: Cut, stem: str, values: Floats) -> Columns:
    if len(arms := cut.protocol.arms) > 2:
        return _by_arm(stem, arms, values)
    return {f"{stem}_control": values[:, 0].tolist(), f"{stem}_treatment": values[:, 1].tolist()}


def _offered(cut: Cut, rows: Ints) -> Columns:
    offered = cut.ledger.offered(rows)
    return {} if offered is None else _by_arm("offered", cut.protocol.arms, offered.astype(int))


def _by_arm(stem: str, arms: Sequence[str], values: Floats | Ints) -> Columns:
    return {for_arm(stem, arm): column.tolist() for arm, column in zip(arms, values.T, strict=True)}


def _arms(cut: Cut, rows: Ints, stage: int) -> list[str | None]:
    labels = dict(enumerate(cut.protocol.stages[stage].arms)) | {
        NOT_RANDOMIZED: NOT_RANDOMIZED_LABEL
    }
    return [labels.get(arm) for arm in cut.cohort.arms[rows, stage].tolist()]


def _covariates(cut: Cut, rows: Ints) -> Columns:
    return {
        covariate.name: [covariate.decode(code) for code in codes.tolist()]
        for covariate, codes in zip(
            cut.protocol.all_covariates, cut.cohort.covariates[rows].T, strict=True
        )
    }
