"""Conditions and policies, which are data in the protocol, applied to encoded covariates."""

from collections.abc import Sequence

import numpy as np

from gbar.arrays import Flags, Floats
from gbar.protocol.plan import Case, Condition, Policy
from gbar.protocol.trial import Protocol
from gbar.protocol.values import choose, folded


def meets(protocol: Protocol, conditions: Sequence[Condition], covariates: Floats) -> Flags:
    """Which rows meet every condition."""
    names = [covariate.name for covariate in protocol.all_covariates]
    passed = np.ones(len(covariates), dtype=bool)
    for condition in conditions:
        column = names.index(condition.covariate)
        values = covariates[:, column]
        if condition.levels:
            levels = [folded(level) for level in protocol.all_covariates[column].levels]
            passed &= np.isin(values, [levels.index(folded(level)) for level in condition.levels])
        if condition.at_least is not None:
            passed &= values >= condition.at_least
        if condition.below is not None:
            passed &= values < condition.below
    return passed


def policy_probabilities(protocol: Protocol, policy: Policy, covariates: Floats) -> Floats:
    """Each arm's chance under `policy`, as units × stages × arms."""
    result = np.empty((len(covariates), len(protocol.stages), len(protocol.arms)))
    for case in reversed(policy.cases):  # so that an earlier case overwrites a later one
        arms, chances = protocol.stages[case.stage - 1].arms, np.zeros(len(protocol.arms))
        if case.probability is None:
            chances[arms.index(choose("arm", case.arm, arms))] = 1
        else:
            chances[:2] = 1 - case.probability, case.probability
        result[meets(protocol, case.where, covariates), case.stage - 1] = chances
    return result


def fixed_regime(arms: Sequence[str]) -> Policy:
    """The policy that gives everyone these arms, one for each stage."""
    cases = tuple(Case(stage=stage, arm=arm) for stage, arm in enumerate(arms, start=1))
    return Policy(name="fixed regime", cases=cases)
