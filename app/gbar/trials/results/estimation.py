"""Estimates, from the stored average design. No trial lock is held while one is computed."""

import numpy as np
from sqlalchemy import delete, select

from gbar.arrays import Floats
from gbar.errors import InvalidInput
from gbar.inference.estimands import Estimand, Question
from gbar.inference.profiles import Profile
from gbar.method import METHOD
from gbar.protocol import Protocol, Value
from gbar.storage.tables import average_designs, estimates
from gbar.trials.access.roles import Caller, Permission
from gbar.trials.moments import moment, require_rehearsal
from gbar.trials.results.cut import Comparisons, Cut, Estimate
from gbar.trials.service import Service


class Profiles(Value):
    profiles: list[Profile]


def take_cut(
    service: Service, caller: Caller, outcome: str | None = None, as_of: str | None = None
) -> Cut:
    """The caller must audit what it shows of the cut."""
    with service.read(caller, Permission.ANALYSE) as state:
        if as_of is not None:
            require_rehearsal(state.protocol, "as_of")
        at = service.now() if as_of is None else moment("as_of", as_of)
        return Cut.of(state, at, outcome, as_of is not None)


def estimate(
    service: Service, caller: Caller, question: Question, as_of: str | None = None
) -> Estimate:
    with service.read(caller, Permission.ANALYSE) as state:
        protocol, analyzed = state.protocol, state.analysis_set(service.now())[0]
        question = question.resolved(protocol)
        Estimand.of(protocol, question, state.engine.cohort.covariates[:0])  # check it early
        point = {"entry": state.revision, "analyzed": len(analyzed)}
    if as_of is None and _is_stored(protocol, question.outcome):
        result = _stored_estimate(service, caller, question, point)
    else:
        cut = take_cut(service, caller, question.outcome, as_of)
        result = cut.estimate(question, cut.average_design())
    service.audit_read(caller, "estimate", **_asked(question))
    return result


def _is_stored(protocol: Protocol, outcome: str | None) -> bool:
    """The primary outcome's results are, unless they move with the clock as follow-up does."""
    return outcome is None and not protocol.outcome.kind.times


def _stored_estimate(
    service: Service, caller: Caller, question: Question, point: dict[str, int]
) -> Estimate:
    key = {"trial_id": caller.trial_id, "question": question.model_dump_json(exclude_none=True)}
    with service.database.reading() as connection:
        query = select(estimates.c.result).filter_by(**key, **point, method=METHOD)
        stored = connection.scalar(query)

    if stored is not None:
        return Estimate.model_validate(stored)
    cut = take_cut(service, caller)
    result = cut.estimate(question, stored_average_design(service, cut))
    row = _point(cut) | {"method": METHOD, "result": result.model_dump(mode="json")}
    insert = service.database.insert(estimates).values(key | row)
    with service.database.writing() as connection:
        connection.execute(insert.on_conflict_do_update(index_elements=list(key), set_=row))
    return result


def comparisons(
    service: Service, caller: Caller, question: Question, as_of: str | None = None
) -> Comparisons:
    """Each arm against the control, or else the protocol's contrasts."""
    cut = take_cut(service, caller, question.outcome, as_of)
    question = question.resolved(cut.protocol)
    for one in question.family(cut.protocol):  # a wrong question is refused before there are data
        Estimand.of(cut.protocol, one, cut.cohort.covariates[:0])
    design = cut.average_design() if as_of else stored_average_design(service, cut)
    result = cut.comparisons(question, design)
    service.audit_read(caller, "comparisons", **_asked(question))
    return result


def profiles(
    service: Service, caller: Caller, question: Question, as_of: str | None = None
) -> Profiles:
    cut = take_cut(service, caller, question.outcome, as_of)
    if (kind := cut.sample.kind).by_mean:
        raise InvalidInput(
            f"outcome: one of type {kind.name!r} has no profile. Ask /estimate for each arm's mean."
        )
    question = question.resolved(cut.protocol)
    found = Profiles(profiles=cut.profiles(question, cut.average_design()))
    service.audit_read(caller, "profiles", **_asked(question))
    return found


def _asked(question: Question) -> dict[str, object]:
    """For the trail. It names no arm, since monitors read it, and the choice of one is telling."""
    named = question.model_dump(include={"estimator", "estimand", "outcome"}, exclude_none=True)
    return named | {"method": METHOD}


def stored_average_design(service: Service, cut: Cut) -> Floats:
    """The cut's ḡ, as units × stages × arms, brought up to date in storage if need be."""
    if not _is_stored(cut.protocol, cut.outcome):
        return cut.average_design()
    cut.require_outcomes()
    trial = {"trial_id": cut.protocol.id}
    with service.database.reading() as connection:
        packed = connection.scalar(
            select(average_designs.c.design).filter_by(**trial, **_point(cut))
        )
    if packed is None:
        packed = cut.average_design().astype("<f8").tobytes()
        row = _point(cut) | {"at": cut.at, "design": packed}
        insert = service.database.insert(average_designs).values(trial | row)
        is_newer = average_designs.c.entry <= cut.entry
        with service.database.writing() as connection:
            replacing = {name: insert.excluded[name] for name in row}
            connection.execute(
                insert.on_conflict_do_update(
                    index_elements=list(trial), set_=replacing, where=is_newer
                )
            )
            connection.execute(
                delete(estimates).filter_by(**trial).where(estimates.c.entry < cut.entry)
            )
    return unpack_design(packed, cut.protocol)


def unpack_design(packed: bytes, protocol: Protocol) -> Floats:
    return np.frombuffer(packed, dtype="<f8").reshape(-1, len(protocol.stages), len(protocol.arms))


def _point(cut: Cut) -> dict[str, object]:
    """Names a cut. Between changes the analysis set can only grow, as follow-up windows close."""
    return {"entry": cut.entry, "analyzed": len(cut.analyzed)}
