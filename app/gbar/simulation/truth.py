"""What a scenario's estimands really are, and the variance that a design allows."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from gbar.arrays import Floats
from gbar.errors import InvalidInput
from gbar.inference.estimands import Estimand, Question
from gbar.protocol import Protocol
from gbar.simulation.patients import Patients, Population, draw_patients
from gbar.simulation.scenario import Scenario

_PATIENTS = 500_000
_AT_ONCE = 50_000


@dataclass(frozen=True)
class Truth:
    values: Floats  # sizes × estimands; the log of a ratio
    oracle_bound: float | None  # P D(Q₀, π*)², for a one-stage trial
    equal_bound: float | None  # the same under 1:1

    @classmethod
    def of(cls, scenario: Scenario, population: Population) -> Self:
        sizes = scenario.analysis_sizes
        formulas = [scenario.mean, *scenario.covariates.values()]
        # Over time, an estimand is the average over the patients enrolled so far.
        moves = scenario.drift != 0 or any("time" in formula for formula in formulas)
        values = []
        for size in sizes if moves else sizes[-1:]:
            sums, bounds = np.zeros((len(scenario.estimands), 3)), []
            time = (np.arange(_AT_ONCE) + 0.5) / _AT_ONCE * size / sizes[-1]
            for seed in range(_PATIENTS // _AT_ONCE):
                patients = draw_patients(scenario, population, time, seed, stratified=True)
                sums += [_sums(scenario.protocol, q, patients) for q in scenario.estimands]
                spread = np.var(patients.means[1] - patients.means[0])
                squares = (patients.sds.sum(axis=0) ** 2, 2 * (patients.sds**2).sum(axis=0))
                bounds.append([square.mean() + spread for square in squares])
            values.append(
                [_value(q, *row) for q, row in zip(scenario.estimands, sums, strict=True)]
            )
        oracle, equal = (
            (None, None) if scenario.protocol.later_stages else np.mean(bounds, axis=0).tolist()
        )
        return cls(np.broadcast_to(values, (len(sizes), len(scenario.estimands))), oracle, equal)


def excess_variance(sds: Floats, design: Floats) -> float:
    """P D(Q₀, ḡ)² less the oracle's, over these units. Far less noisy than the bound itself."""
    return float(np.mean((sds.T**2 / np.maximum(design, 1e-12)).sum(axis=1) - sds.sum(axis=0) ** 2))


def _sums(protocol: Protocol, question: Question, patients: Patients) -> Floats:
    """The number of members, and their summed means under the two regimes that are compared."""
    sums = np.zeros(3)
    stages = range(len(protocol.stages))
    for path, arms in enumerate(product(range(len(protocol.arms)), repeat=len(stages))):
        estimand = Estimand.of(protocol, question, patients.covariates[path])
        members = np.ones(patients.means.shape[1]) if estimand.members is None else estimand.members
        sums[0] = members.sum()
        for slot, policy in enumerate(estimand.policies, start=1):
            wanted = policy[list(arms)] if policy.ndim == 1 else policy[:, stages, arms]
            chance = np.where(patients.eligible[path], wanted, np.equal(arms, 0)).prod(axis=1)
            sums[slot] += np.sum(members * chance * patients.means[path])
    return sums


def _value(question: Question, members: float, first: float, second: float) -> float:
    if not members:
        raise InvalidInput(f"subgroup: no simulated patient is in {question.subgroup!r}")
    first, second = first / members, second / members
    if question.estimand == "odds_ratio":
        first, second = first / (1 - first), second / (1 - second)
    if question.estimand.endswith("ratio"):
        if min(first, second) <= 0:
            raise InvalidInput(f"estimand: {question.estimand!r} needs means above 0")
        return float(np.log(first / second))
    means = {"mean_control": second, "mean_treatment": first, "regime_mean": first}
    return means.get(question.estimand, first - second)
