"""Draw rules. The design says what share of each arm is wanted; a rule says how a unit is drawn."""

from collections.abc import Callable

from gbar.design.draws.blocks import Blocks
from gbar.design.draws.lean import Lean
from gbar.design.draws.minimization import Minimization
from gbar.design.draws.rule import Coin, DrawRule, Units, pick, toss
from gbar.protocol import Protocol
from gbar.protocol.balance import Balancing

__all__ = ["Coin", "DrawRule", "Units", "pick", "rule_for", "toss"]

_RULES: dict[str, Callable[[Balancing, float], DrawRule]] = {
    "lean": Lean,
    "blocks": Blocks,
    "minimization": Minimization,
}


def rule_for(protocol: Protocol) -> DrawRule:
    """The first stage's rule, for a period in which nobody has been drawn yet."""
    if (balancing := protocol.balancing) is None:
        return Coin()
    return _RULES[balancing.settings.method](balancing, protocol.design.min_probability)
