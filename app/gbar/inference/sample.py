"""The analysed units. A sample holds no assignment probability: the design comes separately."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gbar.arrays import Flags, Floats, Ints
from gbar.errors import NotEstimable, shown
from gbar.protocol import Protocol
from gbar.protocol.kinds import Kind
from gbar.protocol.kinds.kind import Range

LEAST_OUTCOMES = 3  # in each arm that is compared
_LEAST_SHARE_OF_BOUNDS = 0.01


@dataclass(frozen=True)
class Sample:
    covariates: Floats  # units × columns: a number, a level's position, or NaN
    levels: tuple[int, ...]  # each column's number of levels; 0 for a number
    widths: tuple[int, ...]  # how many columns are known at each stage
    arms: Ints  # units × stages
    outcomes: Floats  # NaN where missing
    kind: Kind
    order: Floats | None = None  # of enrolment
    bounds: Range = (None, None)  # as declared
    arm_names: tuple[str, ...] = ("control", "treatment")
    sites: Ints | None = None  # numbered from 0
    offered: Flags | None = None  # units × arms: open at the unit's enrolment. None if all were
    fixed_scale: tuple[float, float] | None = None  # that of the sample which this one is part of
    extents: Floats | None = None  # the days followed, or the exposure, if the kind has them
    reach: Floats | None = None  # the days that each unit could have been followed, if known
    outcome: str | None = None  # a secondary outcome's name

    @classmethod
    def of(
        cls,
        protocol: Protocol,
        rows: Ints,
        covariates: Floats,
        arms: Ints,
        outcomes: Floats,
        sites: Ints | None = None,
        offered: Flags | None = None,
        *,
        extents: Floats | None = None,
        reach: Floats | None = None,
        outcome: str | None = None,
    ) -> Self:
        """The units in `rows`, from arrays that hold a whole trial. `offered` is for `rows`."""
        declared = protocol.outcomes[outcome]
        if extents is not None and reach is not None:  # what came after the cut is not yet known
            outcomes, extents = np.where(extents > reach, 0, outcomes), np.minimum(extents, reach)
        return cls(
            covariates[rows],
            tuple(len(covariate.levels) for covariate in protocol.all_covariates),
            protocol.widths,
            arms[rows].astype(int),
            outcomes[rows],
            declared.kind,
            rows + 1.0,
            (declared.min, declared.max),
            protocol.arms,
            None if sites is None else np.unique(sites[rows], return_inverse=True)[1],
            offered,
            extents=None if extents is None or len(declared.kind.entries) < 2 else extents[rows],
            reach=None if reach is None else reach[rows],
            outcome=outcome,
        )

    def __len__(self) -> int:
        return len(self.outcomes)

    def subset(self, members: Flags, keep_scale: bool = True) -> Self:
        return replace(
            self,
            covariates=self.covariates[members],
            arms=self.arms[members],
            outcomes=self.outcomes[members],
            order=None if self.order is None else self.order[members],
            sites=None if self.sites is None else self.sites[members],
            offered=None if self.offered is None else self.offered[members],
            fixed_scale=self.scale if keep_scale else None,
            extents=None if self.extents is None else self.extents[members],
            reach=None if self.reach is None else self.reach[members],
        )

    @property
    def intervals(self) -> Ints | None:
        """Each unit's last interval of follow-up: the last whose middle it could have reached."""
        if self.reach is None:
            return None
        ends = np.array(self.kind.times)
        return np.searchsorted((ends[:-1] + ends[1:]) / 2, self.reach)

    @property
    def matured(self) -> Flags:
        """The units that count toward a look."""
        return np.ones(len(self), bool) if self.reach is None else self.kind.matured(self.reach)

    @property
    def worth(self) -> float:
        """Its size, with a unit counted for the share of the follow-up that it could have had."""
        if self.reach is None:
            return len(self)
        return float(np.minimum(self.reach / self.kind.times[-1], 1).sum())

    @cached_property
    def observed(self) -> Flags:
        return ~np.isnan(self.outcomes)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """What no mean can pass. Outcomes may have been accepted before a bound was declared."""
        low, high = (
            declared if own is None else own
            for own, declared in zip(self.kind.limits, self.bounds, strict=True)
        )
        return (
            -np.inf if low is None else min(low, float(np.nanmin(self.outcomes))),
            np.inf if high is None else max(high, float(np.nanmax(self.outcomes))),
        )

    @cached_property
    def scale(self) -> tuple[float, float]:
        """The origin and span that map outcomes into [0, 1]."""
        if self.fixed_scale:
            return self.fixed_scale
        least, most = float(np.nanmin(self.outcomes)), float(np.nanmax(self.outcomes))
        low, high = np.where(np.isinf(self.limits), (least, most), self.limits).tolist()
        if 0 < most - least < _LEAST_SHARE_OF_BOUNDS * (high - low):
            # Under such loose bounds the clip on the initial fit could swallow all of it.
            low, high = least, most
        return low, high - low or 1.0

    def scaled(self, values: Floats) -> Floats:
        return (values - self.scale[0]) / self.scale[1]

    def require_outcomes(self, compared: Sequence[int] | None = None, where: str = "") -> None:
        """Enough to compare these arms or, given none, the two that have the most."""
        count = len(self.arm_names)
        for stage, arms in enumerate(self.arms[self.observed].T, start=1):
            counts = np.bincount(arms[arms >= 0], minlength=count)
            wanted = sorted(compared or np.argsort(-counts, kind="stable")[:2].tolist())
            if counts[wanted].min() < LEAST_OUTCOMES:
                at = f" of stage {stage}" if len(self.widths) > 1 else ""
                have = f"The first arm has {counts[0]} and the second has {counts[1]}"
                if count > 2:
                    have = ", ".join(f"{shown(self.arm_names[a])} has {counts[a]}" for a in wanted)
                raise NotEstimable(
                    f"An estimate needs at least {LEAST_OUTCOMES} analysed outcomes in each "
                    f"arm{at}{where}. {have}."
                )
        used = self.observed & (np.isin(self.arms[:, 0], compared) if compared else True)
        if self.extents is not None:
            if not self.outcomes[used].any():
                raise NotEstimable(f"No unit has had an event so far{where}.")
        elif np.ptp(self.outcomes[used]) == 0:
            raise NotEstimable(
                f"Every outcome so far{where} is the same, so no variance can be estimated."
            )
