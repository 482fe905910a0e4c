"""What a committee is told of a look: the trial as it stood at that look's data cut."""

from dataclasses import dataclass

import numpy as np
from sqlalchemy import select

from gbar.errors import NotFound
from gbar.inference.estimands import Question
from gbar.inference.profiles import Profile
from gbar.protocol import Protocol
from gbar.storage import history, tables
from gbar.trials.access.roles import Caller, Permission
from gbar.trials.conduct.screening import Screening, failures, screening
from gbar.trials.results.cut import Cut
from gbar.trials.results.looks import stored_looks
from gbar.trials.results.summaries import allocation, growth, participants
from gbar.trials.results.summaries.memory import Memory
from gbar.trials.results.summaries.recruitment import Recruitment, recruitment_of
from gbar.trials.results.verdicts import Look
from gbar.trials.service import Service
from gbar.trials.state import PlanAmendment, TrialState


@dataclass(frozen=True)
class Briefing:
    protocol: Protocol
    looks: list[Look]  # up to this one
    audit_hash: str  # of the data cut's entry
    screening: Screening
    flows: participants.Flows
    recruitment: Recruitment
    baseline: list[participants.Characteristic]
    outcomes: tuple[participants.Summary, ...]
    profiles: list[Profile]
    issued: tuple[allocation.Issued, ...]

    @property
    def late_amendments(self) -> list[PlanAmendment]:
        """Changes of plan before this look that came after someone had seen unblinded results."""
        return self.looks[-1].result.late_amendments


_briefings: Memory[Briefing] = Memory(50)


def briefing(service: Service, caller: Caller, number: int) -> Briefing:
    caller.require(Permission.ANALYSE)
    with service.database.reading() as connection:
        looks = stored_looks(connection, caller.trial_id)
        if not 1 <= number <= len(looks):
            raise NotFound(f"There is no look {number}; {len(looks)} have been taken.")
        entry = {"trial_id": caller.trial_id, "entry": looks[number - 1].data_entry}
        audit_hash = connection.execute(select(tables.audit.c.hash).filter_by(**entry)).scalar_one()
    found = _briefings.get(
        (audit_hash, looks[number - 1].taken_at, number),
        lambda: _prepare(service, caller.trial_id, looks[:number], audit_hash),
    )
    service.audit_read(caller, "committee report", look=number)
    return found


def _prepare(service: Service, trial_id: str, looks: list[Look], audit_hash: str) -> Briefing:
    look = looks[-1]
    frozen = select(tables.looks.c.average_design).filter_by(trial_id=trial_id, number=look.number)
    with service.database.reading() as connection:
        design = np.array(connection.scalar(frozen))
        state = TrialState().load(
            lambda table: history.pages(connection, table, trial_id, 0, look.data_entry)
        )
    cut = Cut.of(state, look.taken_at)
    return Briefing(
        state.protocol,
        looks,
        audit_hash,
        screening(state.protocol, failures(state), len(state)),
        participants.flows(state, cut.at),
        recruitment_of(state, cut.at),
        participants.baseline(cut, design),
        participants.crude_outcomes(cut),
        growth.profiles(cut, Question(), design),
        allocation.issued(cut),
    )
