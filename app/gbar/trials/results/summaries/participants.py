"""Who took part and what became of them, for all units and by the first stage's arm."""

from dataclasses import dataclass

import numpy as np

from gbar.arrays import Flags, Floats
from gbar.design.cohort import Cohort
from gbar.trials.results.cut import Cut
from gbar.trials.state import TrialState


@dataclass(frozen=True)
class Flow:
    randomized: int
    withdrawn: int
    randomized_in_error: int
    overdue: int
    excluded: int
    waiting: int  # not yet in the analysis set
    analyzed: int
    missing: int  # of those analysed

    @property
    def observed(self) -> int:
        return self.analyzed - self.missing


@dataclass(frozen=True)
class Flows:
    pooled: Flow
    arms: tuple[Flow, ...]


@dataclass(frozen=True)
class Summary:
    """Of a number, or of an indicator, whose mean is then a share."""

    count: int
    mean: float
    deviation: float


@dataclass(frozen=True)
class Characteristic:
    name: str
    level: str | None  # set for an indicator
    pooled: Summary
    arms: tuple[Summary, ...]
    differences: tuple[float, ...]  # standardised: each later arm less its concurrent controls
    weighted_differences: tuple[float, ...]  # among the analysed, weighted by 1/ḡ(A|W)

    @property
    def difference(self) -> float:
        return _largest(self.differences)

    @property
    def weighted_difference(self) -> float:
        return _largest(self.weighted_differences)


def _largest(differences: tuple[float, ...]) -> float:
    return max((one for one in differences if not np.isnan(one)), key=abs, default=np.nan)


def flows(state: TrialState, at: str, outcome: str | None = None) -> Flows:
    cohort = state.engine.cohort
    analyzed = np.zeros(len(state), dtype=bool)
    analyzed[state.analysis_set(at, outcome)[0]] = True
    kinds = {
        "randomized": np.ones_like(analyzed),
        "withdrawn": state.flagged("withdrawn"),
        "randomized_in_error": state.flagged("randomized_in_error"),
        "overdue": state.outcome_statuses(at, outcome) == "overdue",
        "excluded": ~cohort.included,
        "waiting": cohort.included & ~analyzed,
        "analyzed": analyzed,
        "missing": analyzed & np.isnan(cohort.results(outcome)[0]),
    }

    def flow(members: Flags) -> Flow:
        return Flow(**{name: int(np.sum(kind & members)) for name, kind in kinds.items()})

    return Flows(flow(kinds["randomized"]), tuple(map(flow, _by_arm(cohort))))


def _by_arm(cohort: Cohort) -> list[Flags]:
    return [cohort.arms[:, 0] == arm for arm in range(cohort.designs.shape[2])]


def baseline(cut: Cut, design: Floats | None) -> list[Characteristic]:
    """A row for each number and level. `design` is the cut's ḡ, where there is one yet."""
    arm, weights = cut.cohort.arms[:, 0], np.zeros(len(cut.unit_ids))
    if design is not None:
        chance = design[np.arange(len(design)), 0, arm[cut.analyzed]]
        weights[cut.analyzed] = 1 / np.maximum(chance, 1e-12)
    rows, members = [], _by_arm(cut.cohort)
    offered = cut.ledger.offered(np.arange(len(arm)))
    controls = [
        members[0] & (True if offered is None else offered[:, a]) for a in range(1, len(members))
    ]
    for covariate, values in zip(cut.protocol.covariates, cut.cohort.covariates.T, strict=False):
        columns: list[tuple[str | None, Floats]] = [
            (level, (values == code) * 1.0) for code, level in enumerate(covariate.levels)
        ] or [(None, values)]
        if np.isnan(values).any():
            columns.append(("not recorded", np.isnan(values) * 1.0))
        name = covariate.title + (f" ({covariate.unit})" if covariate.unit else "")
        rows += [_describe(name, *column, members, controls, weights) for column in columns]
    return rows


def crude_outcomes(cut: Cut) -> tuple[Summary, ...]:
    outcomes = cut.sample.outcomes
    return tuple(_summarise(outcomes[members[cut.analyzed]]) for members in _by_arm(cut.cohort))


def _summarise(values: Floats) -> Summary:
    known = values[~np.isnan(values)]
    mean = float(known.mean()) if len(known) else np.nan
    return Summary(len(known), mean, float(known.std(ddof=1)) if len(known) > 1 else np.nan)


def _describe(
    name: str,
    level: str | None,
    values: Floats,
    arms: list[Flags],
    controls: list[Flags],
    weights: Floats,
) -> Characteristic:
    """`controls` holds the concurrent ones of each arm after the first."""

    def weighted_mean(members: Flags) -> float:
        counted = members & (weights > 0) & ~np.isnan(values)
        if not counted.any():
            return np.nan
        return float(np.average(values[counted], weights=weights[counted]))

    def differences(treated: Flags, control: Flags) -> tuple[float, float]:
        first, second = _summarise(values[control]), _summarise(values[treated])
        spread = float(np.hypot(first.deviation, second.deviation) / np.sqrt(2)) or np.nan
        weighted = weighted_mean(treated) - weighted_mean(control)
        return (second.mean - first.mean) / spread, weighted / spread

    crude, weighted = zip(*map(differences, arms[1:], controls), strict=True)
    by_arm = tuple(_summarise(values[members]) for members in arms)
    return Characteristic(name, level, _summarise(values), by_arm, crude, weighted)
