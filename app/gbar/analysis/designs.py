"""Designs that a file states, as units × stages × arms, multiplied along each unit's stages."""

from collections.abc import Sequence

import numpy as np

from gbar.analysis import columns
from gbar.analysis.dataset import Dataset
from gbar.arrays import Floats, given
from gbar.design.average import along_stages
from gbar.errors import shown
from gbar.tabular.by_arm import for_arm, for_stage

_ROUNDING = 0.0051  # of each probability, when written to two places


def pair(chance: Floats) -> Floats:
    """Both arms' chances, from the second's."""
    return np.column_stack([1 - chance, chance])


def constant(data: Dataset, parts: Sequence[float]) -> Floats:
    """One ratio at every stage, among the arms that were open."""
    shares = np.tile(np.array(parts, float), (len(data.arms), 1 + len(data.later_labels), 1))
    if data.offered is not None:
        shares *= data.offered[:, None]
    return along_stages(shares / shares.sum(axis=2, keepdims=True), data.all_arms)


def average(data: Dataset, stem: str) -> Floats:
    """A later stage's ḡ is already a product, so each of its arms has a column."""
    stages = [_first_stage(data, stem)]
    for interval in range(2, len(data.declared.kind.times) + 1 if data.declared else 0):
        name = f"{stem}_interval_{interval}"  # in an export, where ḡ depends on the follow-up
        if data.table.has(name) or data.table.has(for_arm(name, data.arm_labels[0])):
            stages.append(_first_stage(data, name))
    for stage, labels in enumerate(data.later_labels, start=1):
        names = columns.by_arm(data.table, for_stage(stem, stage), labels)
        stages.append(possible(data, names, _read(data, names), stage))
    return np.stack(stages, axis=1)


def own(data: Dataset, stem: str) -> Floats:
    stages = [_first_stage(data, stem)]
    for stage, arms in enumerate(data.later_arms.T, start=1):
        name = for_stage(stem, stage)
        chance = np.where(arms >= 0, data.table.numbers(name), 0)
        allowed = "a probability from 0 to 1, for a unit that was randomized"
        columns.require(data.table, name, chance, (chance >= 0) & (chance <= 1), allowed)
        stages.append(possible(data, [name] * 2, pair(chance), stage))
    return along_stages(np.stack(stages, axis=1), data.all_arms)


def possible(data: Dataset, names: Sequence[str], chances: Floats, stage: int = 0) -> Floats:
    """Refuse a unit that had no chance of its arm. `names` has the column of each arm."""
    arms, labels = data.all_arms[:, stage], [data.arm_labels, *data.later_labels][stage]
    if (impossible := (given(chances, arms) == 0) & (arms >= 0)).any():
        row = data.table.first(impossible)
        arm = arms[row]
        stated = f"the treatment is {1 - arm}" if len(set(names)) == 1 else "this arm is 0"
        cause = (
            f"the chance of {stated}, yet the unit got {shown(labels[arm])}. Correct the arm or "
            "the probability."
        )
        raise data.table.refusal(row, names[arm], cause)
    return chances


def _first_stage(data: Dataset, stem: str) -> Floats:
    table, labels = data.table, data.arm_labels
    if len(labels) == 2 and (table.has(stem) or not table.has(for_arm(stem, labels[0]))):
        table.require(stem)
        return possible(data, [stem] * 2, pair(columns.probabilities(table, stem)))
    names = columns.by_arm(table, stem, labels)
    chances = _read(data, names)
    total = chances.sum(axis=1)
    if (off := np.abs(total - 1) > _ROUNDING * len(labels)).any():
        cause = f"the arms' probabilities sum to {total[table.first(off)]:.4g}; allowed: 1."
        raise table.refusal(table.first(off), names[0], cause)
    return possible(data, names, chances)


def _read(data: Dataset, names: Sequence[str]) -> Floats:
    return np.column_stack([columns.probabilities(data.table, name) for name in names])
