"""One simulated trial, run on the engine that the live service uses."""

from collections.abc import Sequence

import numpy as np

from gbar.arrays import NOT_RANDOMIZED, Floats, Ints
from gbar.design.engine import Engine
from gbar.learners.additive import ArmModel
from gbar.learners.basis import Basis
from gbar.learners.terms import NumberTerm
from gbar.protocol import Covariate, Design, Protocol
from gbar.simulation.patients import Patients

ONE_TO_ONE = "1:1"


class OracleEngine(Engine):
    """Its covariates are the patient's true log variances, so it has nothing to learn."""

    def _can_fit(self, rows: Ints, open_arms: list[int]) -> bool:
        latest = self.ledger.versions[-1:]
        return not (latest and latest[0].fit and latest[0].open_arms == open_arms)

    def _new_bases(self) -> Sequence[Basis]:
        return [
            Basis(
                [NumberTerm(0, 1, (-700, 700), (), (), (), optional=False)]
                * len(self.protocol.covariates)
            )
        ]

    def _models(self, bases: Sequence[Basis], rows: Ints) -> Sequence[ArmModel]:
        return [ArmModel(np.eye(1 + len(self.protocol.covariates))[1:], "log")]


def engine_for(protocol: Protocol, name: str) -> Engine:
    """The protocol under a named design. `fixed` means 1:1 unless the protocol itself is fixed."""
    if name == protocol.design.kind:
        return Engine(protocol)
    design = protocol.design.model_dump(exclude={"site_probabilities"})
    design["kind"] = name.removeprefix("oracle_")
    if name in (ONE_TO_ONE, "fixed"):
        design = {"kind": "fixed"}
    elif name == "oracle":
        design = {"kind": "neyman", "burn_in": 0, "min_probability": 0, "refit_every": 10**8}
    fields = {name: getattr(protocol, name) for name in Protocol.model_fields}
    fields["design"] = Design.model_construct(**design)
    if not name.startswith("oracle"):
        return Engine(Protocol.model_construct(**fields))
    fields["covariates"] = tuple(Covariate(name=arm, type="number") for arm in protocol.arms)
    return OracleEngine(Protocol.model_construct(**fields))


def conduct(engine: Engine, patients: Patients, delay: int, draws: Floats, sites: Floats) -> Floats:
    """Enroll every patient. Returns their covariates; the rest is in the engine's cohort.

    An outcome arrives after `delay` further enrolments. `draws` (units × stages) and `sites` are
    uniform; sites are equally likely.
    """
    cohort, ledger, stages = engine.cohort, engine.ledger, len(engine.protocol.stages)
    total, arrived = len(draws), 0
    seen = patients.covariates
    if isinstance(engine, OracleEngine):
        seen = np.array([np.log(patients.sds.T**2 + 1e-300)] * len(patients.sds))
    paths, outcomes = np.zeros(total, dtype=int), np.full(total, np.nan)

    while len(cohort) < total:
        due = np.arange(arrived, max(arrived, len(cohort) - delay))
        cohort.record(due, outcomes[due])
        arrived += len(due)
        if issue := engine.due():
            ledger.adopt(issue)
        version = ledger.versions[-1]
        rows = cohort.enroll(min(version.size, total - len(cohort)))
        for stage in range(stages):
            history = seen[paths[rows], rows]
            cohort.observe(rows, stage, history[:, cohort.columns(stage)])
            designs = ledger.step(stage, history, cohort.arms[rows], version.number).probabilities
            if by_site := list(map(version.at_site, version.site_probabilities)):
                designs = np.array(by_site)[(sites[rows] * len(by_site)).astype(int)]
            drawn = patients.eligible[paths[rows], rows, stage]
            designs = np.broadcast_to(designs, (len(rows), ledger.arm_count))[drawn]
            cohort.arms[rows, stage] = NOT_RANDOMIZED
            arms = engine.randomize(rows[drawn], stage, designs, draws[rows[drawn], stage])
            paths[rows[drawn]] += arms * ledger.arm_count ** (stages - 1 - stage)
            rows = rows[patients.stays[paths[rows], rows, stage]]
            if not len(rows):
                break
        outcomes[rows] = patients.outcomes[paths[rows], rows]

    cohort.record(np.arange(total), outcomes)
    return patients.covariates[0] if isinstance(engine, OracleEngine) else cohort.covariates
