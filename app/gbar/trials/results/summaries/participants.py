"""Who took part and what became of them, for all units and by the first stage's arm."""

from dataclasses import dataclass

import numpy as np

from gbar.arrays import Flags, Floats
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
    arms: tuple[Flow, Flow]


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
    arms: tuple[Summary, Summary]
    difference: float  # standardised, second arm less first
    weighted_difference: float  # among the analysed, weighted by 1/ḡ(A|W)


def flows(state: TrialState, at: str) -> Flows:
    cohort = state.engine.cohort
    analyzed = np.zeros(len(state), dtype=bool)
    analyzed[state.analysis_set(at)] = True
    kinds = {
        "randomized": np.ones_like(analyzed),
        "withdrawn": state.flagged("withdrawn"),
        "randomized_in_error": state.flagged("randomized_in_error"),
        "overdue": state.window_closed(at) & ~state.settled(),
        "excluded": ~cohort.included,
        "waiting": cohort.included & ~analyzed,
        "analyzed": analyzed,
        "missing": analyzed & np.isnan(cohort.outcomes),
    }

    def flow(members: Flags) -> Flow:
        return Flow(**{name: int(np.sum(kind & members)) for name, kind in kinds.items()})

    arm = cohort.arms[:, 0]
    return Flows(flow(kinds["randomized"]), (flow(arm == 0), flow(arm == 1)))


def baseline(cut: Cut, design: Floats | None) -> list[Characteristic]:
    """A row for each number and level. `design` is the cut's ḡ, where there is one yet."""
    arm, weights = cut.cohort.arms[:, 0], np.zeros(len(cut.unit_ids))
    if design is not None:
        chance = design[np.arange(len(design)), 0, arm[cut.analyzed]]
        weights[cut.analyzed] = 1 / np.maximum(chance, 1e-12)
    rows = []
    for covariate, values in zip(cut.protocol.covariates, cut.cohort.covariates.T, strict=False):
        columns: list[tuple[str | None, Floats]] = [
            (level, (values == code) * 1.0) for code, level in enumerate(covariate.levels)
        ] or [(None, values)]
        if np.isnan(values).any():
            columns.append(("not recorded", np.isnan(values) * 1.0))
        rows += [_describe(covariate.name, *column, arm == 1, weights) for column in columns]
    return rows


def crude_outcomes(cut: Cut) -> tuple[Summary, Summary]:
    outcomes, arm = cut.cohort.outcomes[cut.analyzed], cut.cohort.arms[cut.analyzed, 0]
    return _summarise(outcomes[arm == 0]), _summarise(outcomes[arm == 1])


def _summarise(values: Floats) -> Summary:
    known = values[~np.isnan(values)]
    mean = float(known.mean()) if len(known) else np.nan
    return Summary(len(known), mean, float(known.std(ddof=1)) if len(known) > 1 else np.nan)


def _describe(
    name: str, level: str | None, values: Floats, treated: Flags, weights: Floats
) -> Characteristic:
    first, second = _summarise(values[~treated]), _summarise(values[treated])
    spread = float(np.hypot(first.deviation, second.deviation) / np.sqrt(2)) or np.nan

    def weighted_mean(members: Flags) -> float:
        counted = members & (weights > 0) & ~np.isnan(values)
        if not counted.any():
            return np.nan
        return float(np.average(values[counted], weights=weights[counted]))

    weighted = (weighted_mean(treated) - weighted_mean(~treated)) / spread
    crude = (second.mean - first.mean) / spread
    return Characteristic(name, level, _summarise(values), (first, second), crude, weighted)
