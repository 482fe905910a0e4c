"""The in-memory engine, SQLite and Postgres give the same assignments, whatever happens between."""

import random
import uuid
from contextlib import suppress

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from gbar.design.chance import draw, new_secret
from gbar.design.engine import Engine
from gbar.protocol import Protocol
from gbar.server.app import prepare
from gbar.settings import Settings
from gbar.storage.database import Database
from gbar.trials.access.authentication import authenticate
from gbar.trials.conduct import enrolment, lifecycle, outcomes, reporting
from gbar.trials.record.verification import verify_trial
from gbar.trials.service import Service
from tests.support.trials import ADMIN_KEY, COVARIATES

replicas = st.integers(0, 1)
units = st.integers(0, 1000)
values = st.floats(-100, 100) | st.sampled_from([0.0, 1e9, 1e-9])
patients = st.fixed_dictionaries(
    {"age": st.floats(18, 100)}, optional={"smoker": st.sampled_from(["no", "yes"])}
)
designs = st.fixed_dictionaries(
    {
        "kind": st.sampled_from(["gbar_neyman", "neyman", "benefit"]),
        "burn_in": st.sampled_from([12, 0]),
        "refit_every": st.sampled_from([1, 3]),
        "min_probability": st.sampled_from([0.1, 0.0]),
    }
)


class Stored:
    """A trial on one database, served by two replicas."""

    def __init__(self, database, protocol):
        self.database, self.replicas = database, [Service(database), Service(database)]
        service = self.replicas[0]
        created = lifecycle.create_trial(service, authenticate(service, ADMIN_KEY), protocol)
        self.caller = authenticate(service, created.model_dump()["keys"]["enroller"])

    def change(self, replica):
        return self.replicas[replica].write(self.caller)


class Trials(RuleBasedStateMachine):
    def __init__(self, databases, adapted):
        super().__init__()
        self.databases, self.adapted, self.stored, self.enrolled = databases, adapted, [], []

    @initialize(design=designs, binary=st.booleans(), seed=st.integers(0, 1000))
    def start(self, design, binary, seed):
        self.protocol = Protocol(
            id=uuid.uuid4().hex,
            covariates=COVARIATES,
            outcome={"type": "binary" if binary else "continuous"},
            design=design,
            test=True,
            seed=seed,
        )
        self.engine, self.secret = Engine(self.protocol), new_secret(seed)
        self.stored = [Stored(database, self.protocol) for database in self.databases]
        rng = random.Random(seed)
        for unit in range(14):  # to the brink of the first fit
            self.enroll(0, {"age": rng.uniform(18, 100)})
            self.report(0, unit, rng.gauss(0, 3))

    def encoded(self, covariates):
        return self.protocol.stages[0].encode(covariates)

    @rule(replica=replicas, covariates=patients)
    def enroll(self, replica, covariates):
        engine, sequence = self.engine, len(self.enrolled) + 1
        if issue := engine.due():
            engine.ledger.adopt(issue)
        version, row = engine.ledger.versions[-1], np.array([self.encoded(covariates)])
        chance = float(
            engine.ledger.step(0, row, np.empty((1, 0), int), version.number).probabilities[0, 1]
        )
        arm = int(draw(self.secret, sequence, 1) < chance)
        engine.cohort.observe(rows := engine.cohort.enroll(1), 0, row)
        engine.cohort.arms[rows], engine.cohort.designs[rows] = arm, (1 - chance, chance)
        self.adapted.append(chance != 0.5)

        request = enrolment.Enrolment(unit_id=str(sequence), covariates=covariates)
        self.enrolled.append((request, (sequence, self.protocol.arms[arm], chance, version.number)))
        self.send(replica, *self.enrolled[-1], is_new=True)

    def send(self, replica, request, expected, is_new):
        for trial in self.stored:
            with trial.change(replica) as change:
                got, created = enrolment.enroll(change, request)
            assert (got.sequence, got.arm, got.probability, got.design_version) == expected
            assert created == is_new

    @rule(replica=replicas, unit=units)
    def repeat(self, replica, unit):
        self.send(replica, *self.enrolled[unit % len(self.enrolled)], is_new=False)

    @rule(replica=replicas, covariates=patients)
    def fail_before_the_commit(self, replica, covariates):
        for trial in self.stored:
            with suppress(InterruptedError), trial.change(replica) as change:
                enrolment.enroll(change, enrolment.Enrolment(unit_id="lost", covariates=covariates))
                raise InterruptedError

    @rule(replica=replicas, unit=units, value=st.none() | values)
    def report(self, replica, unit, value):
        """A first outcome, a missing one or a correction."""
        row = unit % len(self.enrolled)
        if value is not None and self.protocol.outcome.kind.answers:
            value = float(value > 0)
        self.engine.cohort.record(row, np.nan if value is None else value + 0.0)
        report = outcomes.OutcomeReport(
            unit_id=str(row + 1), value=value, missing=value is None, reason="checked"
        )
        for trial in self.stored:
            with trial.change(replica) as change:
                outcomes.record_outcome(change, report)

    @rule(replica=replicas, unit=units, covariates=patients)
    def correct(self, replica, unit, covariates):
        row, cohort = unit % len(self.enrolled), self.engine.cohort
        if not np.array_equal(cohort.covariates[row], self.encoded(covariates), equal_nan=True):
            cohort.correct(row, 0, self.encoded(covariates))
        correction = reporting.Correction(
            unit_id=str(row + 1), covariates={"smoker": None} | covariates, reason="typo"
        )
        for trial in self.stored:
            with trial.change(replica) as change:
                reporting.correct_covariates(change, correction)

    @rule(replica=replicas)
    def restart(self, replica):
        for trial in self.stored:
            trial.replicas[replica] = Service(trial.database)

    def teardown(self):
        for replica in (0, 1) if self.stored else ():  # whatever came last must show too
            self.enroll(replica, {"age": 50})
        for trial in self.stored:
            report = verify_trial(trial.database, self.protocol.id)
            assert report.ok, report


def test_memory_sqlite_and_postgres_assign_alike(new_database):
    urls = [new_database(kind) for kind in ("sqlite", "postgres")]
    for url in urls:
        prepare(Settings(database_url=url, admin_key=ADMIN_KEY))
    databases, adapted = [Database(url) for url in urls], []
    budget = settings(max_examples=8, stateful_step_count=30)
    run_state_machine_as_test(lambda: Trials(databases, adapted), settings=budget)
    for database in databases:
        database.close()
    assert any(adapted), "no trial got past 1:1, so nothing was compared"
