"""Estimates, from the stored average design. No trial lock is held while one is computed."""

import numpy as np
from sqlalchemy import delete, select

from gbar.arrays import Floats
from gbar.inference.estimands import Estimand, Question
from gbar.method import METHOD
from gbar.protocol import Protocol
from gbar.storage.tables import average_designs, estimates
from gbar.trials.access.roles import Caller, Permission
from gbar.trials.results.cut import Comparisons, Cut, Estimate
from gbar.trials.service import Service


def take_cut(service: Service, caller: Caller) -> Cut:
    """The caller must audit what it shows of the cut."""
    with service.read(caller, Permission.ANALYSE) as state:
        return Cut.of(state, service.now())


def estimate(service: Service, caller: Caller, question: Question) -> Estimate:
    question = Question(**question.model_dump(include=set(Question.model_fields)))
    with service.read(caller, Permission.ANALYSE) as state:
        Estimand.of(state.protocol, question, state.engine.cohort.covariates[:0])  # check it early
        point = {"entry": state.revision, "analyzed": len(state.analysis_set(service.now()))}
    key = {"trial_id": caller.trial_id, "question": question.model_dump_json(exclude_none=True)}
    with service.database.reading() as connection:
        query = select(estimates.c.result).filter_by(**key, **point, method=METHOD)
        stored = connection.scalar(query)

    if stored is not None:
        result = Estimate.model_validate(stored)
    else:
        cut = take_cut(service, caller)
        result = cut.estimate(question, stored_average_design(service, cut))
        row = _point(cut) | {"method": METHOD, "result": result.model_dump(mode="json")}
        insert = service.database.insert(estimates).values(key | row)
        with service.database.writing() as connection:
            connection.execute(insert.on_conflict_do_update(index_elements=list(key), set_=row))
    service.audit_read(caller, "estimate", **_asked(question))
    return result


def comparisons(service: Service, caller: Caller, question: Question) -> Comparisons:
    """Each arm against the control, or else the protocol's contrasts."""
    cut = take_cut(service, caller)
    for one in question.family(cut.protocol):  # a wrong question is refused before there are data
        Estimand.of(cut.protocol, one, cut.cohort.covariates[:0])
    result = cut.comparisons(question, stored_average_design(service, cut))
    service.audit_read(caller, "comparisons", **_asked(question))
    return result


def _asked(question: Question) -> dict[str, object]:
    """For the trail. It names no arm, since monitors read it, and the choice of one is telling."""
    return {"estimator": question.estimator, "estimand": question.estimand, "method": METHOD}


def stored_average_design(service: Service, cut: Cut) -> Floats:
    """The cut's ḡ, as units × stages × arms, brought up to date in storage if need be."""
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
