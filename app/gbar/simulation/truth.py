"""What a scenario's estimands really are, and the variance that a design allows."""

from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np

from gbar.arrays import Flags, Floats
from gbar.errors import InvalidInput
from gbar.inference.estimands import Estimand, Question
from gbar.inference.kinds import METHODS
from gbar.protocol import Protocol
from gbar.simulation import kinds
from gbar.simulation.patients import Patients, Population, draw_patients
from gbar.simulation.scenario import Scenario

_PATIENTS = 500_000
_AT_ONCE = 50_000


@dataclass(frozen=True)
class Truth:
    """The bounds are P D(Q₀, g)², for a one-stage trial whose arms are always open."""

    values: (
        Floats  # sizes × questions; on the scale of its test. NaN until the arms are open together
    )
    oracle_bounds: Floats | None  # for each of the protocol's comparisons, at the optimum for all
    equal_bound: float | None  # their sum under equal shares

    @property
    def oracle_bound(self) -> float | None:
        return None if self.oracle_bounds is None else float(self.oracle_bounds.sum())

    @classmethod
    def of(cls, scenario: Scenario, population: Population) -> Self:
        sizes, protocol, questions = scenario.analysis_sizes, scenario.final, scenario.questions
        formulas = [scenario.mean, *scenario.covariates.values()]
        # Over time, an estimand is the average over the concurrent patients enrolled so far.
        moves = scenario.drift or scenario.arm_changes or any("time" in f for f in formulas)
        values = []
        for size in sizes if moves else sizes[-1:]:
            sums: list[Any] = [0.0] * len(questions)
            places, bounds = (np.arange(_AT_ONCE) + 0.5) / _AT_ONCE * size, []
            offered, time = scenario.offered(places), places / sizes[-1]
            for seed, outcome in product(range(_PATIENTS // _AT_ONCE), scenario.asked_outcomes):
                patients = draw_patients(scenario, population, time, seed, True, outcome)
                summed = _sums if protocol.outcomes[outcome].kind.by_mean else _summed_numbers
                for q in scenario.asked_outcomes[outcome]:
                    sums[q] += summed(protocol, questions[q], patients, offered)
                if scenario.has_bounds and outcome is None:
                    bounds.append(_bounds(protocol, patients))
            values.append(
                [
                    _value(protocol, q, *own) if own.ndim == 1 else _of_numbers(protocol, q, own)
                    for q, own in zip(questions, sums, strict=True)
                ]
            )
        table = np.broadcast_to(values, (len(sizes), len(questions)))
        if not bounds:
            return cls(table, None, None)
        oracle, equal = np.mean(bounds, axis=0)
        return cls(table, oracle, float(equal.sum()))


def excess_variance(protocol: Protocol, sds: Floats, design: Floats) -> Floats:
    """Each comparison's bound less the oracle's, over these units. It has far less noise."""
    costs = (sds**2 / np.maximum(design.T, 1e-12)).mean(axis=1)
    return _weights(protocol) ** 2 @ (costs - _oracle_costs(protocol, sds))


def _weights(protocol: Protocol) -> Floats:
    return np.array([comparison.weights for comparison in protocol.comparisons])


def _oracle_costs(protocol: Protocol, sds: Floats) -> Floats:
    """Each arm's mean σ²/g, at the shares that make the family's summed variance least."""
    sizes = np.linalg.norm(_weights(protocol), axis=0)
    return (sds * (sizes @ sds)).mean(axis=1) / np.where(sizes > 0, sizes, np.inf)


def _bounds(protocol: Protocol, patients: Patients) -> list[Floats]:
    """Each comparison's, under the oracle's shares and under equal ones."""
    weights, sds = _weights(protocol), patients.sds
    spread = (weights @ patients.means).var(axis=1)
    costs = _oracle_costs(protocol, sds), len(sds) * (sds**2).mean(axis=1)
    return [weights**2 @ own + spread for own in costs]


def _sums(protocol: Protocol, question: Question, patients: Patients, offered: Flags) -> Floats:
    """The number of members, and their summed means under the two regimes that are compared."""
    sums = np.zeros(3)
    stages = range(len(protocol.stages))
    for path, arms in enumerate(product(range(len(protocol.arms)), repeat=len(stages))):
        estimand = Estimand.of(protocol, question, patients.covariates[path])
        if estimand.regime is None and arms[0] not in estimand.arms:
            continue
        members = offered[:, estimand.arms].all(axis=1)
        members = members if estimand.members is None else members & estimand.members
        sums[0] = members.sum()
        for slot, policy in enumerate(estimand.policies, start=1):
            wanted = policy[list(arms)] if policy.ndim == 1 else policy[:, stages, arms]
            chance = np.where(patients.eligible[path], wanted, np.equal(arms, 0)).prod(axis=1)
            sums[slot] += np.sum(members * chance * patients.means[path])
    return sums


def _summed_numbers(
    protocol: Protocol, question: Question, patients: Patients, offered: Flags
) -> Floats:
    """For each arm, the number of members and then the sums of their `kinds.numbers`."""
    estimand = Estimand.of(protocol, question, patients.covariates[0])
    members = offered[:, estimand.arms].all(axis=1)
    members = members if estimand.members is None else members & estimand.members
    kind, by_arm = (
        protocol.outcomes[question.outcome].kind,
        zip(patients.outcomes, patients.extents, strict=True),
    )
    return np.array([[members.sum(), *kinds.numbers(kind, *own) @ members] for own in by_arm])


def _of_numbers(protocol: Protocol, question: Question, sums: Floats) -> float:
    if not sums[0, 0]:
        return _value(protocol, question, 0, 0, 0)
    estimand = Estimand.of(protocol, question, np.empty((0, len(protocol.covariates))))
    method = METHODS[protocol.outcomes[question.outcome].kind.name]
    return float(method.formula(estimand.name, estimand.by_arm, sums[:, 1:] / sums[0, 0]))


def _value(
    protocol: Protocol, question: Question, members: float, first: float, second: float
) -> float:
    if not members:
        if question.subgroup is None or len(protocol.arms) > 2:
            return np.nan
        raise InvalidInput(f"subgroup: no simulated patient is in {question.subgroup!r}")
    first, second = first / members, second / members
    if question.estimand == "odds_ratio":
        first, second = first / (1 - first), second / (1 - second)
    if question.estimand.endswith("ratio"):
        if min(first, second) <= 0:
            raise InvalidInput(f"estimand: {question.estimand!r} needs means above 0")
        return float(np.log(first / second))
    means = {"mean_control": second, "mean_treatment": first, "regime_mean": first}
    side = sum(weight for weight in question.comparison(protocol).weights if weight > 0)
    return means.get(question.estimand, side * (first - second))
