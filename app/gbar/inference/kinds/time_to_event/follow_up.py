"""Each unit's follow-up, and the weights that make up for its censoring."""

from typing import Any, NamedTuple, Self

import numpy as np

from gbar.arrays import Flags, Floats
from gbar.inference.initial import LEAST_RESPONSE
from gbar.inference.sample import Sample
from gbar.protocol.kinds.time_to_event import CALENDAR_SLACK


class FollowUp(NamedTuple):
    """As far as the horizon. A unit with no report is lost before day 0."""

    days: Floats
    event: Flags
    lost: Flags  # censored for a reason of its own, and not by the horizon or the data cut

    @classmethod
    def of(cls, sample: Sample, rows: Any = slice(None)) -> Self:
        assert sample.extents is not None
        horizon = sample.kind.times[-1]
        days = np.where(sample.observed, sample.extents, -1.0)[rows]
        event = (sample.outcomes[rows] == 1) & (days <= horizon)
        possible = horizon if sample.reach is None else np.minimum(sample.reach[rows], horizon)
        lost = ~event & ((days < possible - CALENDAR_SLACK) | (days < 0))
        return cls(np.minimum(days, horizon), event, lost)

    def censoring(self, ended: Flags, risk: Floats, at: Floats) -> Floats:
        """The cumulative hazard of one way to be censored, just before `at`, for a risk of 1.

        It is Kalbfleisch and Prentice's. On one day, events come first and the data cut last.
        """
        order = np.lexsort((2 - 2 * self.event - self.lost, self.days))
        days, risk, ended = self.days[order], risk[order], ended[order]
        times, first, tied = np.unique(days[ended], return_index=True, return_inverse=True)
        at_risk, leaving = risk[::-1].cumsum()[::-1][ended][first], np.bincount(tied, risk[ended])
        steps = -np.log(np.maximum(1 - leaving / at_risk, 1e-12)) * np.bincount(tied) / leaving
        return np.append(0, steps.cumsum())[np.searchsorted(times, at)]

    def weights(self, risk: Floats, ends: Floats) -> Floats:
        """Intervals × units: one over the chance of being followed to the end, or to the event."""
        at = np.append(ends, self.days)
        loss = self.censoring(self.lost, risk, at)
        cut = self.censoring(~self.event & ~self.lost, np.ones(len(risk)), at)
        outlasts = self.days >= ends[:, None]
        loss, cut = (np.where(outlasts, h[: len(ends), None], h[len(ends) :]) for h in (loss, cut))
        own = np.minimum((risk - 1) * loss, -np.log(LEAST_RESPONSE))
        return np.exp(loss + cut + own) * (outlasts | self.fails(ends))

    def fails(self, ends: Floats) -> Flags:
        return self.event & (np.searchsorted(ends, self.days) == np.arange(len(ends))[:, None])

    def reaches(self, day: float) -> bool:
        """Whether survival to that day can be estimated."""
        return bool(len(self.days) and (self.days.max() >= day or self.event.all()))
