"""Permuted blocks within strata, each of a size chosen at random.

No list is made, and no size is ever chosen. For each stratum the rule keeps every block that could
be under way, with its chance given the arms so far, and draws from their mixture. The arms have
exactly the distribution that a list would give them, but there is no list to find or to hide.
"""

from collections import defaultdict
from collections.abc import Sequence

from gbar.arrays import Floats
from gbar.design.draws.rule import DrawRule, Units
from gbar.design.draws.strata import levels_of
from gbar.protocol.balance import Balancing

Stratum = tuple[int, ...]
Mixture = dict[tuple[int, ...], float]
"""What is left of a block, by arm, and its chance."""


class Blocks(DrawRule):
    def __init__(self, balancing: Balancing, floor: float) -> None:
        self._balancing = balancing
        ratio, sizes = balancing.ratio, balancing.block_sizes
        self._new: Mixture = defaultdict(float)
        for size in sizes:
            self._new[tuple(part * size // sum(ratio) for part in ratio)] += 1 / len(sizes)
        self._strata: dict[Stratum, Mixture] = {}

    def encode(self, units: Units) -> Sequence[Stratum]:
        return levels_of(self._balancing, units)

    def chances(self, unit: Stratum, design: Floats) -> Sequence[float]:
        by_arm = [0.0] * len(design)
        for left, chance in self._strata.get(unit, self._new).items():
            size = sum(left)
            for arm, count in enumerate(left):
                by_arm[arm] += chance * count / size
        total = sum(by_arm)
        return [chance / total for chance in by_arm]

    def add(self, unit: Stratum, design: Floats, draw: float, arm: int) -> None:
        after: Mixture = defaultdict(float)
        for left, chance in self._strata.get(unit, self._new).items():
            if left[arm]:
                rest = (*left[:arm], left[arm] - 1, *left[arm + 1 :])
                for block, share in self._new.items() if not any(rest) else [(rest, 1.0)]:
                    after[block] += share * chance * left[arm] / sum(left)
        if total := sum(after.values()):  # an arm from an envelope may fit no block
            self._strata[unit] = {block: chance / total for block, chance in after.items()}
