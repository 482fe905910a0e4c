"""The re-randomization test of a live trial. No trial lock is held while it runs."""

import heapq
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from pydantic import Field
from sqlalchemy import Connection, Table

from gbar.design.engine import Engine
from gbar.design.lockstep import trials_at_once
from gbar.design.rerandomization import Course, Event, Rerun, p_value
from gbar.errors import InvalidInput, NotEstimable, TooLarge, TooManyRequests
from gbar.inference.estimands import Question
from gbar.inference.family import Family
from gbar.protocol import Protocol, Value
from gbar.storage import history, tables
from gbar.storage.chain import Row
from gbar.trials.access.roles import Caller
from gbar.trials.results.cut import Cut
from gbar.trials.results.estimation import take_cut
from gbar.trials.service import Service

FEWEST, MOST = 19, 99_999  # with fewer, no p-value can reach 0.05
_DEFAULTS = (999, 499, 199)
_LEAST_DEFAULT = 99
_USUAL_SECONDS, MOST_SECONDS = 20, 600
_TABLES = (tables.protocols, tables.assignments, tables.outcomes, tables.corrections, tables.flags)
_RUNNING = threading.Lock()  # one at a time in a process, so that enrolments keep their speed


class RerandomizationQuery(Value):
    """With no `arm` or `contrast`, the statistic is the largest |z| of the trial's comparisons."""

    replications: int | None = Field(
        None, ge=FEWEST, le=MOST, description="999 by default, or fewer if each takes long"
    )
    arm: str | None = Field(None, description="Compared with the control")
    versus: str | None = Field(None, description="The arm to compare `arm` with instead")
    contrast: str | None = Field(None, description="A contrast of the protocol, in place of `arm`")


class Rerandomization(Value):
    p_value: float = Field(description="Two-sided, against no effect of any arm on any unit")
    replications: int


def rerandomize(service: Service, caller: Caller, query: RerandomizationQuery) -> Rerandomization:
    cut = take_cut(service, caller)
    question = Question(arm=query.arm, versus=query.versus, contrast=query.contrast)
    question.comparison(cut.protocol)  # check it early
    questions = question.family(cut.protocol) if question == Question() else [question]
    cut.require_outcomes()
    count = _replications(query.replications, _seconds(cut, len(questions)))

    def statistic(engine: Engine) -> float:
        with suppress(NotEstimable):
            return _largest_z(replace(cut, ledger=engine.ledger, cohort=engine.cohort), questions)
        return 0.0

    if not _RUNNING.acquire(blocking=False):
        raise TooManyRequests("Another re-randomization test is running. Ask again when it ends.")
    try:
        observed = _largest_z(cut, questions)
        with service.database.reading() as connection:
            course = course_of(connection, cut)
        p = p_value(course, statistic, observed, count)
    finally:
        _RUNNING.release()
    service.audit_read(caller, "rerandomization", replications=count)
    return Rerandomization(p_value=p, replications=count)


def _largest_z(cut: Cut, questions: Sequence[Question]) -> float:
    asked = [(question, cut.estimand(question)) for question in questions]
    family = Family.of(cut.analysis(cut.average_design()), asked)
    return max(abs(found.inference.z) for found in family.found.values())


def _seconds(cut: Cut, comparisons: int) -> float:
    """About how long one rerun takes. No clock is read, so one cut always gets one default."""
    protocol, units, fits = cut.protocol, len(cut.cohort), cut.ledger.fits
    width = 1 + sum(len(covariate.levels) // 4 + 1 for covariate in protocol.all_covariates)
    arms, stages = len(protocol.arms), len(protocol.stages)

    def fitting(rows: int) -> float:
        return stages * (1e-3 + 4e-5 * width) * (arms + rows / 200)

    learners = 300 if protocol.analysis.outcome_model == "super_learner" else 2
    estimating = learners * fitting(units) + comparisons * (1e-3 + 1e-6 * units)
    drawing = units * (5e-5 * bool(protocol.design.balance) + 5e-4 * (stages - 1))
    averaging = 1e-8 * units * len(fits) * arms
    shared = math.sqrt(min(trials_at_once(units), 9))  # reruns are fitted together
    refitting = sum(fitting(fit.outcomes // 4) for fit in fits) / shared
    return estimating + drawing + averaging + refitting


def _replications(asked: int | None, seconds: float) -> int:
    most = math.floor(MOST_SECONDS / seconds)
    work = f"Each rerun of this trial takes about {seconds:.2g} s, and a test may take 10 minutes"
    if most < FEWEST:
        raise TooLarge(f"{work}. That is too few reruns for a test. Use the estimate's p-value.")
    if asked and asked > most:
        raise InvalidInput(f"replications: got {asked}; allowed: {FEWEST} to {most}. {work}.")
    quick = (count for count in _DEFAULTS if count * seconds <= _USUAL_SECONDS)
    return asked or next(quick, min(_LEAST_DEFAULT, most))


def course_of(connection: Connection, cut: Cut) -> Course:
    """From the history up to the cut, which never changes."""

    def rows(table: Table) -> Iterator[tuple[Table, Row]]:
        for page in history.pages(connection, table, cut.protocol.id, 0, cut.entry):
            yield from ((table, row) for row in page)

    protocols: dict[int, Protocol] = {}
    events: list[Event] = []
    enrolled, excludes, in_error = 0, False, set[int]()
    for table, row in heapq.merge(*map(rows, _TABLES), key=lambda item: item[1]["entry"]):
        unit = row.get("sequence", 0) - 1
        if table is tables.protocols:
            protocol = protocols[enrolled] = Protocol.model_validate(row["document"])
            if excludes != protocol.analysis.exclude_randomized_in_error:
                excludes = not excludes
                events += [Event(enrolled, Rerun.include, (u, not excludes)) for u in in_error]
        elif table is tables.assignments and row["stage"] == 1:
            enrolled += 1
        elif table is tables.assignments:
            events.append(Event(enrolled, Rerun.advance, (unit, row["stage"] - 1)))
        elif table is tables.outcomes:
            result = (math.nan if row[name] is None else row[name] for name in ("value", "extent"))
            events += [Event(enrolled, Rerun.record, (unit, *result))] * (row["outcome"] is None)
        elif table is tables.corrections:
            stage = row["stage"] - 1
            encoded = protocol.stages[stage].encode(row["covariates"])
            events.append(Event(enrolled, Rerun.correct, (unit, stage, encoded)))
        elif row["flag"] == "randomized_in_error":
            (in_error.add if row["value"] else in_error.discard)(unit)
            events += [Event(enrolled, Rerun.include, (unit, not row["value"]))] * excludes
    return Course(list(protocols.items()), cut.cohort, events)
