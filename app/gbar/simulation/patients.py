"""Simulated patients, with what would happen to each along every path of arms."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product, repeat, tee
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtri, stdtrit

from gbar.arrays import NO_SITE, Flags, Floats, Ints
from gbar.errors import InvalidInput
from gbar.protocol import Covariate
from gbar.protocol.rules import meets
from gbar.simulation import kinds
from gbar.simulation.formulas import Uniforms, evaluate
from gbar.simulation.scenario import Formulas, Scenario


@dataclass(frozen=True)
class Course:
    """A population's patients under one sequence of arms."""

    values: dict[str, Floats]  # every variable that a formula may name
    mean: Floats
    sd: Floats
    noise: Floats  # of mean 0 and variance 1
    results: kinds.Potential | None = None  # if the population has its own


class Population(Protocol):
    def draw(self, names: dict[str, Floats], uniforms: Uniforms, outcome: Formulas) -> Course:
        """`names` holds `time`, the arms and any `site`."""


@dataclass(frozen=True)
class FormulaPopulation:
    scenario: Scenario

    def draw(self, names: dict[str, Floats], uniforms: Uniforms, outcome: Formulas) -> Course:
        scenario, protocol = self.scenario, self.scenario.protocol
        formulas = dict(scenario.covariates)
        for covariate in protocol.all_covariates:
            formulas.setdefault(covariate.name, _uninformative(covariate))
        # A covariate may depend on the arms of earlier stages, and never on those still to come.
        stage_of = {c.name: i for i, stage in enumerate(protocol.stages) for c in stage.covariates}
        values = {name: own for name, own in names.items() if name in ("time", "site")}
        values["absent"] = names["time"] * np.nan
        for name, formula in sorted(formulas.items(), key=lambda pair: stage_of.get(pair[0], 0)):
            values |= {arm: names[arm] for arm in map(arm_name, range(stage_of.get(name, 0)))}
            values[name] = evaluate(f"covariates.{name}", formula, values, uniforms)
        values |= {name: names[name] for name in names if name != "site"}
        mean, sd = evaluate("mean", outcome.mean, values), evaluate("sd", outcome.sd, values)
        return Course(values, mean, sd, _standard_noise(outcome.noise, uniforms()))


def arm_name(stage: int) -> str:
    return f"arm_{stage + 1}" if stage else "arm"


def _uninformative(covariate: Covariate) -> str:
    if covariate.levels:
        return f"choice({', '.join('1' * len(covariate.levels))})"
    if covariate.min is not None and covariate.max is not None:
        return f"uniform({covariate.min!r}, {covariate.max!r})"
    return "normal(0, 1)"


def _standard_noise(kind: str, uniform: Floats) -> Floats:
    if kind == "student":
        return stdtrit(5, uniform) * np.sqrt(3 / 5)
    normal = ndtri(uniform)
    return (np.exp(normal - 0.5) - 1) / np.sqrt(np.expm1(1)) if kind == "lognormal" else normal


@dataclass(frozen=True)
class Patients:
    """Each array's first axis is the path: the arms as digits, the first stage's highest."""

    covariates: Floats  # paths × units × columns
    eligible: Flags  # paths × units × stages: whether that stage randomizes the unit
    stays: Flags  # paths × units × stages: whether the unit is followed past that stage
    means: Floats
    sds: Floats
    outcomes: Floats
    extents: Floats  # the exposure, or the true time to the event
    losses: Floats  # the days until follow-up is lost
    sites: Ints  # units

    @cached_property
    def are_followed_up(self) -> bool:
        """Whether the outcome is a time to event. No other has `losses`."""
        return not np.isnan(self.losses[0, 0])


def draw_patients(
    scenario: Scenario,
    population: Population,
    time: Floats,
    seed: Any,
    stratified: bool = False,
    outcome: str | None = None,
) -> Patients:
    """`time` is each patient's place in the trial, from 0 to 1. All paths share their chance.

    So do all outcomes: a secondary `outcome` has the same patients, with the same luck.
    """
    rng, arm_count = np.random.default_rng(seed), len(scenario.final.arms)
    routes = list(product(np.arange(arm_count) * 1.0, repeat=len(scenario.protocol.stages)))
    sites = _sites(scenario.site_sizes, rng.spawn(1)[0], len(time), stratified)
    shared = {"time": time} | ({"site": sites * 1.0} if scenario.site_sizes else {})
    shifts = np.take(scenario.site_effects, sites) if scenario.site_effects and not outcome else 0.0
    stream = (_uniform(rng, len(time), stratified) for _ in repeat(None))
    paths = []
    for arms, own in zip(routes, tee(stream, len(routes)), strict=True):
        names = {
            arm_name(s): np.full(len(time), arm * (not scenario.null)) for s, arm in enumerate(arms)
        }
        course = population.draw(shared | names, own.__next__, scenario.formulas(outcome))
        course = replace(course, mean=course.mean + shifts)
        paths.append(_follow(scenario, outcome, course, own.__next__))
    return Patients(*map(np.array, zip(*paths, strict=True)), sites=sites)  # type: ignore[misc]


def _uniform(rng: np.random.Generator, count: int, stratified: bool) -> Floats:
    if stratified:  # a Latin hypercube, which takes nearly all the error out of a mean
        return (rng.permutation(count) + 0.5) / count
    return np.maximum(rng.random(count), 1e-17)


def _sites(sizes: tuple[float, ...], rng: np.random.Generator, count: int, exact: bool) -> Ints:
    """Sizes that add up to the trial's are kept exactly. Others are each patient's chances."""
    if not sizes:
        return np.full(count, NO_SITE)
    uniform = _uniform(rng, count, exact or sum(sizes) == count)
    return np.searchsorted(np.cumsum(sizes[:-1]), uniform * sum(sizes), side="right")


def _follow(
    scenario: Scenario, name: str | None, course: Course, uniforms: Uniforms
) -> tuple[Any, ...]:
    """The fields of `Patients`, for one path."""
    protocol, time = scenario.protocol, course.values["time"]
    columns = [_checked(c, course.values[c.name]) for c in protocol.all_covariates]
    covariates = np.array(columns).reshape(-1, len(time)).T
    eligible = np.array([meets(protocol, s.randomize_if, covariates) for s in protocol.stages]).T

    drift = time
    if scenario.drift_step_after is not None:
        drift = 1.0 * (time * scenario.analysis_sizes[-1] > scenario.drift_step_after)
    course = replace(course, mean=course.mean + scenario.drift * drift * (name is None))
    if not (np.isfinite(course.mean).all() and np.isfinite(course.sd).all()) or course.sd.min() < 0:
        raise InvalidInput("mean, sd: must be finite for every patient, and sd at least 0")
    kind, formulas = protocol.outcomes[name].kind, scenario.formulas(name)
    extents = lost = time * np.nan
    if not kind.by_mean:
        sd = course.sd
        outcome, extents = course.results or kinds.potential(
            kind, formulas, course.values, course.mean, sd, uniforms
        )
        if kind.times:
            lost = kinds.days_until_lost(formulas, course.values, uniforms())
    elif kind.link == "logit":
        risk = _chance("mean (with the drift and the site's effect)", course.mean)
        sd, outcome = np.sqrt(risk * (1 - risk)), 1.0 * (uniforms() < risk)
    else:
        sd, outcome = course.sd, course.mean + course.sd * course.noise

    losses = [("stage_dropout", scenario.stage_dropout)] * len(protocol.later_stages)
    stays = []
    for stage, (field, formula) in enumerate([*losses, ("dropout", scenario.dropout)]):
        later = {c.name for c in protocol.all_covariates[protocol.widths[stage] :]}
        later |= {arm_name(index) for index in range(stage + 1, len(protocol.stages))}
        known = {key: value for key, value in course.values.items() if key not in later}
        stays.append(uniforms() >= _chance(field, evaluate(field, formula, known)))
    return covariates, eligible, np.array(stays).T, course.mean, sd, outcome, extents, lost


def _chance(field: str, values: Floats) -> Floats:
    if not 0 <= values.min() <= values.max() <= 1:
        raise InvalidInput(
            f"{field}: gives values from {values.min():g} to {values.max():g}; allowed: 0 to 1"
        )
    return values


def _checked(covariate: Covariate, values: Floats) -> Floats:
    field, present = f"covariates.{covariate.name}", values[~np.isnan(values)]
    if np.isinf(present).any() or (covariate.required and len(present) < len(values)):
        raise InvalidInput(f"{field}: must be finite, and can be absent only if it is not required")
    if covariate.levels and not np.isin(present, range(len(covariate.levels))).all():
        raise InvalidInput(
            f"{field}: must give a level's position, from 0 to {len(covariate.levels) - 1}"
        )
    return values
