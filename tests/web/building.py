"""Trials built straight through the use cases, many units to a transaction."""

import numpy as np

from gbar.trials.conduct.enrolment import Advance, Enrolment, advance, enroll
from gbar.trials.conduct.outcomes import OutcomeReport, record_outcome

_UNITS_AT_ONCE = 2000


def fill(service, caller, count, pending=0):
    """Enroll `count` more units, whose second arm varies more with age. The last get no outcome."""
    for done in range(0, count, _UNITS_AT_ONCE):
        with service.write(caller) as change:
            state, protocol = change.state, change.state.protocol
            for number in range(done, min(done + _UNITS_AT_ONCE, count)):
                rng = np.random.default_rng([11, len(state)])
                unit_id, age = f"P{len(state) + 1:04}", int(rng.integers(18, 90))
                known = {"age": age, "smoker": str(rng.choice(["no", "no", "yes", ""]))}
                sites = protocol.known_sites
                request = Enrolment(
                    unit_id=unit_id,
                    covariates={c.name: known.get(c.name) for c in protocol.covariates},
                    site=sites[int(len(sites) * rng.random() ** 1.5)] if sites else None,
                )
                enroll(change, request)
                for stage in range(2, len(protocol.stages) + 1):
                    advance(change, Advance(unit_id=unit_id, stage=stage))
                treated = state.engine.cohort.arms[-1, 0] == 1
                value = (
                    age / 10 + rng.normal(0.6, age / 20) if treated else rng.normal(age / 10, 1.5)
                )
                value = int(value > 6) if protocol.outcome.kind.answers else round(value, 1)
                if number < count - pending:
                    report = {"missing": True} if rng.random() < 0.03 else {"value": value}
                    record_outcome(change, OutcomeReport(unit_id=unit_id, **report))
