"""Protocols and patients for the tests of the design."""

import numpy as np

from gbar.design.cohort import Cohort
from gbar.design.engine import Engine
from gbar.design.lockstep import run_together
from gbar.design.rerandomization import Rerun
from gbar.protocol import Protocol
from gbar.protocol.platform import ArmChange

COVARIATES = [
    {"name": "w", "type": "number"},
    {"name": "level", "type": "category", "levels": ["a", "b", "c"]},
]


def protocol_with(arms=2, fields=None, **design):
    return Protocol.model_validate(
        {
            "id": "t",
            "arms": [f"arm{arm}" for arm in range(arms)],
            "covariates": COVARIATES,
            "outcome": {"type": "continuous"},
            "design": design,
            **(fields or {}),
        }
    )


def patients(protocol, n, seed=0, sites=3):
    """A cohort with covariates, sites and outcomes, and no arms."""
    rng, cohort = np.random.default_rng(seed), Cohort(protocol)
    rows = cohort.enroll(n)
    cohort.observe(rows, 0, np.column_stack([rng.normal(size=n), rng.integers(3, size=n)]))
    cohort.sites[:] = [cohort.site_code(f"site {site}") for site in rng.integers(sites, size=n)]
    cohort.record(rows, rng.normal(size=n))
    return cohort


def steep(w, arm):
    return np.where((arm % 2 == 1) == (w > 0), 6, 1)


def enrol(protocol, n, changes=None, spread=steep, seed=0):
    """The engine after a trial whose outcomes come at once. `changes` are by units enrolled."""
    engine, people, changes = Engine(protocol), patients(protocol, n, seed), changes or {}
    cohort, ledger, rng = engine.cohort, engine.ledger, np.random.default_rng([1, seed])
    while (done := len(cohort)) < n:
        if done in changes:
            engine.amend(ArmChange(**changes[done]).applied_to(engine.protocol))
        if issue := engine.due():
            ledger.adopt(issue)
        version = ledger.versions[-1]
        end = min(n, version.first_sequence + version.size - 1, *(c for c in changes if c > done))
        rows = cohort.enroll(end - done)
        cohort.observe(rows, 0, w := people.covariates[rows])
        cohort.sites[rows] = people.sites[rows]
        designs = ledger.step(0, w, cohort.arms[rows], version.number).probabilities
        designs = np.broadcast_to(designs, (len(rows), ledger.arm_count))
        arms = engine.randomize(rows, 0, designs, rng.random(len(rows)))
        y = people.outcomes[rows] * spread(w[:, 0], arms)
        cohort.record(rows, (y > 1.5) * 1.0 if protocol.outcome.type == "binary" else y)
    return engine


def rerun(course, draws):
    again = Rerun(course, draws)
    run_together([again.steps()])
    return again.engine
