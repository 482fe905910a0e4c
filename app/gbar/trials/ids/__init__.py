"""Unit ids: which spellings are the same id, and which are likely slips for one another."""

from gbar.trials.ids.register import UnitIds
from gbar.trials.ids.spelling import canonical

__all__ = ["UnitIds", "canonical"]
