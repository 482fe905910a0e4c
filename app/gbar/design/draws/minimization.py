"""Pocock and Simon's minimization, by the totals of each arm at the unit's own levels.

With unequal shares, favouring the arm that is behind would move a unit's overall chance away from
the ratio. So a ratio of 2:1 is run as three equal slots, two of which are one arm (Kuznetsova and
Tymofyeyev). The slots are alike, so each has a third of the chance. A unit's draw names its slot.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from operator import mul

from gbar.arrays import Floats
from gbar.design.draws.rule import DrawRule, Units, pick
from gbar.design.draws.strata import levels_of
from gbar.protocol.balance import Balancing

Levels = tuple[int, ...]


class Minimization(DrawRule):
    def __init__(self, balancing: Balancing, floor: float) -> None:
        balance = balancing.settings
        self._balancing, self._favour = balancing, balance.probability
        self._weights = [balance.weights.get(name, 1.0) for name in balancing.factors] or [1.0]
        first, *others = ([arm] * part for arm, part in enumerate(balancing.ratio))
        # The arm of each slot, in the order in which `pick` lays the arms out.
        self._slots = [0, *(arm for slots in others for arm in slots), *first[1:]]
        zeros = [0] * len(self._slots)
        self._counts: dict[tuple[int, int], list[int]] = defaultdict(partial(list, zeros))

    def encode(self, units: Units) -> Sequence[Levels]:
        return [levels or (0,) for levels in levels_of(self._balancing, units)]

    def chances(self, unit: Levels, design: Floats) -> Sequence[float]:
        by_arm = [0.0] * len(design)
        for arm, chance in zip(self._slots, self._slot_chances(unit), strict=True):
            by_arm[arm] += chance
        return by_arm

    def add(self, unit: Levels, design: Floats, draw: float, arm: int) -> None:
        slot, *others = own = [slot for slot, its in enumerate(self._slots) if its == arm]
        if others:
            chances = self._slot_chances(unit)
            # A unit that was assigned outside the record has no draw.
            slot = max(own, key=chances.__getitem__) if math.isnan(draw) else pick(chances, draw)
        for factor in enumerate(unit):
            self._counts[factor][slot] += 1

    def _slot_chances(self, unit: Levels) -> list[float]:
        """The slot with the least total is favoured. Tied slots take turns at being that one."""
        counts = zip(*map(self._counts.__getitem__, enumerate(unit)), strict=True)
        totals = [sum(map(mul, self._weights, own)) for own in counts]
        least = min(totals) * (1 + 1e-12)
        other = (1 - self._favour) / (len(totals) - 1)
        favoured = other + (self._favour - other) / sum(total <= least for total in totals)
        return [favoured if total <= least else other for total in totals]
