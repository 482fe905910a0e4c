"""Draw rules. The design says what share of each arm is wanted; a rule says how a unit is drawn."""

from gbar.design.draws.rule import Coin, DrawRule, Units, pick
from gbar.protocol import Protocol

__all__ = ["Coin", "DrawRule", "Units", "pick", "rule_for"]


def rule_for(protocol: Protocol) -> DrawRule:
    """The first stage's rule, for a period in which nobody has been drawn yet."""
    return Coin()
