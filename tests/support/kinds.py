"""Trials with a time to event, an ordinal outcome or a count, run on the engine by the calendar."""

from typing import NamedTuple

import numpy as np

from gbar.design.average import average_design, own_design
from gbar.design.engine import Engine
from gbar.inference.estimands import Estimand, Question
from gbar.inference.initial import Modelling
from gbar.inference.report import Analysis
from gbar.inference.sample import Sample
from gbar.protocol import Protocol

SURVIVAL = {"type": "time_to_event", "horizon_days": 365}
ORDINAL = {"type": "ordinal", "levels": ["dead", "worse", "same", "better", "well"]}
COUNT = {"type": "count"}


def protocol(outcome, covariates=0, **fields):
    """By default a fixed design with no time term. The covariates are the numbers w0, w1, …"""
    named = [{"name": f"w{i}", "type": "number"} for i in range(covariates)]
    defaults = {"design": {"kind": "fixed"}, "analysis": {"time_term": False}}
    return Protocol(id="kinds", outcome=outcome, covariates=named, **defaults | fields)


class Trial(NamedTuple):
    engine: Engine
    elapsed: np.ndarray
    sites: np.ndarray | None = None

    @classmethod
    def run(cls, protocol, covariates, known, rng, entry=None, cut=1e6):
        """`known(rows, arms, elapsed)` gives the values and extents reported by then."""
        engine, count = Engine(protocol), len(covariates)
        cohort, entry = engine.cohort, np.arange(count) if entry is None else entry

        def report(day):
            rows = np.arange(len(cohort))
            cohort.record(rows, *known(rows, cohort.arms[:, 0], day - entry[rows]))

        while len(cohort) < count:
            report(entry[len(cohort)])
            if issue := engine.due():
                engine.ledger.adopt(issue)
            version = engine.ledger.versions[-1]
            rows = cohort.enroll(min(version.size, count - len(cohort)))
            cohort.observe(rows, 0, covariates[rows])
            step = engine.ledger.step(0, covariates[rows], cohort.arms[rows], version.number)
            designs = np.broadcast_to(step.probabilities, (len(rows), len(protocol.arms)))
            engine.randomize(rows, 0, designs, rng.random(len(rows)))
        report(cut)
        return cls(engine, cut - entry)

    def analysis(self, outcome=None):
        protocol, cohort, ledger = self.engine.protocol, self.engine.cohort, self.engine.ledger
        values, extents = cohort.results(outcome)
        settled = np.ones(len(cohort), dtype=bool)
        analysed, reach = protocol.outcomes[outcome].analysed(self.elapsed, extents, settled)
        rows = np.flatnonzero(analysed)
        sample = Sample.of(
            *(protocol, rows, cohort.covariates, cohort.arms, values, self.sites),
            ledger.offered(rows),
            extents=extents,
            reach=reach,
            outcome=outcome,
        )
        average = average_design(ledger, cohort, rows, sample.intervals)
        return Analysis(sample, Modelling.of(protocol), average, own_design(cohort, rows))

    def ask(self, analysis, **fields):
        question = Question(**fields).named(self.engine.protocol)
        return question, Estimand.of(self.engine.protocol, question, analysis.sample.covariates)

    def estimate(self, **fields):
        analysis = self.analysis(fields.get("outcome"))
        return analysis.report(*self.ask(analysis, **fields), 0.05)


def at_once(values, extents=None):
    """Results that are known as soon as a unit has its arm. Both are units × arms."""
    return lambda rows, arms, _: (
        values[rows, arms],
        np.nan if extents is None else extents[rows, arms],
    )


def followed(times, losses, visits=None):
    """Events are reported at once. So is survival, unless it waits for `visits`."""

    def known(rows, arms, elapsed):
        time, until = times[rows, arms], np.minimum(losses[rows, arms], elapsed)
        seen = until if visits is None else np.floor(np.minimum(until, 1e9) / visits) * visits
        event = time <= until
        return np.where(event | (seen > 0), event, np.nan), np.where(event, time, seen)

    return known
