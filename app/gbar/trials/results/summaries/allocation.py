"""The first stage's design: along one covariate, and over the course of the trial."""

from dataclasses import dataclass

import numpy as np

from gbar.arrays import NO_ARMS, Floats
from gbar.learners.variance import variances
from gbar.protocol import Covariate, Covariates
from gbar.protocol.values import choose
from gbar.trials.results.cut import Cut

_GRID_POINTS = 41
_MOST_STEPS = 150
_MOST_GROUPS = 40
_FEWEST_GROUPS = 10
_LEAST_GROUP = 10  # once there are units enough


@dataclass(frozen=True)
class Curves:
    """The chance of one arm, against `x`. NaN where a design has no such quantity."""

    x: Floats
    average: Floats  # ḡ, since the arms last changed
    target: Floats
    neyman: Floats  # π̂
    current: Floats  # g


@dataclass(frozen=True)
class Profile:
    arm: int  # whose chances the curves are
    covariate: Covariate | None  # None in a trial that has none
    held: Covariates  # the other covariates, at their median or commonest level
    at: float | str | None  # the covariate's value in `over_time`
    along: Curves  # x is the covariate's value, or its level's position
    over_time: Curves  # x is the number enrolled
    deviations: Floats | None  # the fitted SDs, as x × arms


@dataclass(frozen=True)
class Issued:
    """The chances of one arm that units had, in groups of consecutive units."""

    enrolled: Floats  # by the end of each group
    mean: Floats
    low: Floats  # the 10th percentile
    high: Floats  # the 90th
    share_treated: Floats  # the arm's, of all the units so far


def profile(cut: Cut, name: str | None = None, at: str | None = None, arm: int = 1) -> Profile:
    """Given no name, the covariate along which the design varies most. The cut needs a unit."""
    stage = cut.protocol.stages[0]
    typical = np.array([_typical(cut, column) for column in range(len(stage.covariates))])
    held, covariate, value = stage.decode(typical), None, None
    x: Floats = np.zeros(1)
    grid, chosen = typical[None], typical.copy()
    if names := [known.name for known in stage.covariates]:
        if name is None:
            column = max(
                range(len(names)), key=lambda c: _variation(cut, _grid(cut, typical, c), arm)
            )
        else:
            column = names.index(choose("covariate", name, names))
        covariate, grid = stage.covariates[column], _grid(cut, typical, column)
        x, value = grid[:, column], held.pop(covariate.name, None)
        if at is not None:
            value = covariate.check(at)
            chosen[column] = covariate.encode({covariate.name: value})

    enrolled, curves = _walk(cut, np.vstack([grid, chosen]), arm)
    shown = np.unique(np.linspace(0, len(enrolled) - 1, _MOST_STEPS).round().astype(int))
    along, over_time = curves[:, -1, :-1], curves[:, shown, -1]
    both = Curves(x, *along), Curves(enrolled[shown], *over_time)
    return Profile(arm, covariate, held, value, *both, _deviations(cut, grid))


def issued(cut: Cut) -> tuple[Issued, ...]:
    return tuple(_issued(cut, arm) for arm in range(len(cut.protocol.arms)))


def _issued(cut: Cut, arm: int) -> Issued:
    count = len(cut.unit_ids)
    wanted = min(max(count // _LEAST_GROUP, _FEWEST_GROUPS), _MOST_GROUPS, count)
    groups = np.array_split(cut.cohort.probabilities[:, 0, arm], wanted)
    ends = np.cumsum([len(group) for group in groups])
    low, high = np.array([np.quantile(group, [0.1, 0.9]) for group in groups]).T
    means = np.array([group.mean() for group in groups])
    return Issued(
        ends * 1.0, means, low, high, np.cumsum(cut.cohort.arms[:, 0] == arm)[ends - 1] / ends
    )


def _walk(cut: Cut, covariates: Floats, arm: int) -> tuple[Floats, Floats]:
    """The number enrolled after each version, and the fields of `Curves` as 4 × versions × rows."""
    counts = cut.ledger.counts(np.arange(len(cut.unit_ids)))
    enrolled = np.cumsum(counts)
    curves = np.full((4, len(counts), len(covariates)), np.nan)
    average, target, neyman, current = curves
    for index, step in enumerate(cut.ledger.steps(0, covariates, NO_ARMS)):
        current[index] = step.probabilities[:, arm]
        if step.version.site_probabilities:
            end = enrolled[index]
            current[index] = cut.cohort.designs[end - counts[index] : end, 0, arm].mean()
        if step.version.rule == "gbar_neyman" and step.targets is not None:
            target[index] = step.targets[:, arm]
        if step.neyman is not None:
            neyman[index] = step.neyman[:, arm]
    for period in cut.ledger.periods:
        own = slice(period.versions[0].number - 1, period.versions[-1].number)
        sizes = counts[own, None]
        average[own] = np.cumsum(sizes * current[own], axis=0) / np.cumsum(sizes, axis=0)
    return enrolled * 1.0, curves


def _known(cut: Cut, column: int) -> Floats:
    values = cut.cohort.as_randomized[:, column]
    return values[~np.isnan(values)]


def _typical(cut: Cut, column: int) -> float:
    if not len(values := _known(cut, column)):
        return np.nan
    if cut.protocol.covariates[column].levels:
        return float(np.bincount(values.astype(int)).argmax())
    return float(np.quantile(values, 0.5, method="lower"))


def _grid(cut: Cut, typical: Floats, column: int) -> Floats:
    """Typical patients who differ in one covariate, over the values that units have had."""
    values = _known(cut, column)
    if levels := cut.protocol.covariates[column].levels:
        x = np.arange(float(len(levels)))
    elif len(values):
        ends = np.quantile(values, [0.005, 0.995])
        x = np.unique(np.linspace(ends[0], ends[1], _GRID_POINTS))
    else:
        x = np.array([np.nan])
    grid = np.tile(typical, (len(x), 1))
    grid[:, column] = x
    return grid


def _deviations(cut: Cut, covariates: Floats) -> Floats | None:
    if not cut.ledger.versions[-1].fit or cut.protocol.design.kind == "benefit":
        return None
    features = cut.ledger.bases[0].expand(covariates)
    fitted = np.sqrt(variances(cut.ledger.fits[-1].models[0], features))
    return fitted if fitted.shape[1] == len(cut.protocol.arms) else None  # or one has opened since


def _variation(cut: Cut, covariates: Floats, arm: int) -> float:
    """How far the Neyman allocation ranges over these patients."""
    if (deviations := _deviations(cut, covariates)) is None:
        return 0.0
    return round(float(np.ptp(deviations[:, arm] / (deviations.sum(axis=1) + 1e-300))), 6)
