"""One of a few levels in order. The value is the level's position, and 0 is the worst."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gbar.protocol.kinds.kind import Kind, Quantity, Range, Result
from gbar.protocol.values import choose, require_distinct

if TYPE_CHECKING:
    from gbar.arrays import Floats, Ints

_ENOUGH_ELSEWHERE = 5


@dataclass(frozen=True)
class Ordinal(Kind):
    levels: tuple[str, ...] = ()

    name = "ordinal"
    measure = "distribution over the levels"
    estimands = {
        "win_probability": Quantity("Win probability", "logit"),
        "win_odds": Quantity("Win odds", "log"),
        "odds_ratio": Quantity("Mean cumulative odds ratio", "log"),
    }
    shared_settings = ("follow_up_days",)

    def check_settings(self) -> None:
        if len(self.levels) < 2:
            raise ValueError("an ordinal outcome needs at least two levels, the worst first")
        require_distinct(self.levels, "levels")

    @property
    def answers(self) -> Mapping[str, float]:
        return {level: float(position) for position, level in enumerate(self.levels)}

    def read(self, value: object, allowed: Range) -> float:
        return float(self.levels.index(choose("value", value, self.levels)))

    def report(self, result: Result) -> dict[str, object]:
        return {"value": self.levels[int(result.value)]}

    def scores(self, values: "Floats", extents: "Floats", arms: "Ints") -> "Floats":
        """The share of its rivals that a unit beats: the control's units, or for those the rest."""
        import numpy as np

        scores, known = np.full(len(values), np.nan), ~np.isnan(values)
        for own in (known & (arms == 0), known & (arms > 0)):
            if len(rivals := values[known & ~own]):
                shares = np.bincount(rivals.astype(int), minlength=len(self.levels)) / len(rivals)
                scores[own] = (shares.cumsum() - shares / 2)[values[own].astype(int)]
        return scores

    def doubt(self, outcomes: "Sequence[Floats]", influence: "Floats") -> str | None:
        levels = range(len(self.levels))
        fewest = min(int((values != level).sum()) for values in outcomes for level in levels)
        if fewest >= _ENOUGH_ELSEWHERE:
            return None
        return (
            f"One arm has only {fewest} outcomes outside its commonest level. Intervals on so few "
            "can be too narrow."
        )
