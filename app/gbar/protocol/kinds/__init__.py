"""The kinds of outcome. Other code asks a kind what it needs, and never which kind it is.

Reading a protocol must not load NumPy, so a kind imports it only where it scores.
"""

from typing import Literal

from gbar.protocol.kinds.binary import Binary
from gbar.protocol.kinds.continuous import Continuous
from gbar.protocol.kinds.count import Count
from gbar.protocol.kinds.kind import Kind, Quantity, Result
from gbar.protocol.kinds.ordinal import Ordinal
from gbar.protocol.kinds.time_to_event import TimeToEvent

__all__ = ["KINDS", "QUANTITIES", "EstimandName", "Kind", "KindName", "Quantity", "Result"]

KINDS: dict[str, Kind] = {
    kind.name: kind for kind in (Continuous(), Binary(), TimeToEvent(), Ordinal(), Count())
}
"""Each without its settings. `Outcome.kind` has them."""

QUANTITIES = {name: one for kind in KINDS.values() for name, one in kind.estimands.items()}
"""Kinds that share an estimand's name share its scale, though not its title."""

KindName = Literal["continuous", "binary", "time_to_event", "ordinal", "count"]
EstimandName = Literal[
    "ate",
    "mean_control",
    "mean_treatment",
    "risk_ratio",
    "odds_ratio",
    "regime_mean",
    "regime_contrast",
    "survival_difference",
    "rmst_difference",
    "survival_control",
    "survival_treatment",
    "hazard_ratio",
    "win_probability",
    "win_odds",
    "rate_ratio",
    "rate_difference",
]
