"""The size that gbar needs for a plan's information, beside best practice's, by simulation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field

from gbar.errors import InvalidInput
from gbar.inference.stopping import FREEDOM_LOST, LEAST_UNITS
from gbar.planning.classical import Plan
from gbar.protocol import Value, parse
from gbar.protocol.aim import RATIOS, off_scale
from gbar.simulation.patients import FormulaPopulation, Population, draw_patients
from gbar.simulation.pilot import PilotPopulation
from gbar.simulation.replications import Study, replicate
from gbar.simulation.results import Results
from gbar.simulation.scenario import BLOCKS, MAX_SIZE, Scenario
from gbar.simulation.truth import Truth
from gbar.simulation.yardstick import yardsticks

_PATIENTS = 100_000
_MOST_REFITS = 40  # more would take longer, and change the size by little
_NEAR = 1.25  # a first guess within this factor needs no second
_FIRST_SHARE = 0.1  # of the trials, to test that guess
_NOTICEABLE = 0.01


class Simulated(Value):
    """The most patients that each needs for the plan's power, with the same looks."""

    gbar_size: float
    best_practice_size: float | None = Field(description="Null if it cannot be compared")
    mc_error: dict[str, float]
    replications: int
    verdict: str


@dataclass(frozen=True)
class Setting:
    """The patients that a plan's trial will meet."""

    scenario: Scenario
    population: Population

    def outcome(self) -> dict[str, Any]:
        """What the classical size assumes of the control arm, with no covariates."""
        declared = self.scenario.protocol.outcome
        time = np.linspace(0, 1, _PATIENTS)
        patients = draw_patients(self.scenario, self.population, time, 0, stratified=True)
        values, extents, kind = patients.outcomes[0], patients.extents[0], declared.kind
        fields: dict[str, Any] = {"control": values.mean()}
        if kind.times:
            horizon = kind.times[-1]
            fields = {
                "control": -np.log(np.mean(extents > horizon)) / horizon,
                "follow_up": horizon,
            }
        elif not kind.by_mean and kind.answers:
            shares = np.bincount(values.astype(int), minlength=len(kind.answers)) + 1e-6
            fields = {"control": (shares / shares.sum()).tolist(), "levels": list(kind.answers)}
        elif not kind.by_mean:
            means = extents * (rate := values.sum() / extents.sum())
            excess = np.mean((values - means) ** 2 - means) / np.mean(means**2)
            fields = {"control": rate, "exposure": extents.mean(), "dispersion": max(excess, 0)}
        elif not kind.answers:
            fields = {"sd": math.sqrt(patients.outcomes.var(axis=1).mean())}
            fields |= {"control": values.mean()} if values.mean() > 0 else {}
        rounded = {n: float(f"{v:.4g}") for n, v in fields.items() if isinstance(v, float)}
        return {"type": declared.type} | fields | rounded

    def effect(self, estimand: str | None) -> dict[str, Any]:
        """The first comparison's true one, as the fields of a request."""
        protocol = self.scenario.protocol
        name = estimand or protocol.outcome.kind.default_estimand
        own = self._with({"estimands": [{"estimand": name}]}, protocol.model_dump(), 100)
        value = off_scale(name, float(Truth.of(own.scenario, own.population).values[0, 0]))
        if name in RATIOS[protocol.outcome.type]:
            return {"estimand": name, "effect_ratio": float(f"{value:.3g}")}
        return {"estimand": name, "difference": float(f"{value - off_scale(name, 0):.3g}")}

    def study(self, plan: Plan, size: int, replications: int, seed: int) -> Study:
        protocol, usual = plan.brief.protocol, plan.brief.protocol.outcome.kind
        document = parse(type(protocol), plan.brief.protocol_document(size)).model_dump()
        design = document["design"]
        design["refit_every"] = max(design["refit_every"], size // _MOST_REFITS)
        names = dict.fromkeys([plan.sizes.estimand, *["ate"] * usual.by_mean])
        changes = {"estimands": [{"estimand": name} for name in names], "designs": [design["kind"]]}
        own = self._with(
            changes | {"compare": [BLOCKS], "estimators": ["adl_tmle"]}, document, size
        )
        return Study(own.scenario, own.population, replications, seed)

    def _with(self, changes: dict[str, Any], protocol: dict[str, Any], size: int) -> "Setting":
        """One analysis at this size."""
        plan = {
            name: own for name, own in protocol["analysis"].items() if name not in ("aim", "looks")
        }
        single = {"protocol": protocol | {"analysis": plan, "planned_size": size}, "sizes": []}
        scenario = parse(Scenario, self.scenario.model_dump() | single | changes)
        is_real = isinstance(self.population, PilotPopulation)
        return Setting(scenario, self.population if is_real else FormulaPopulation(scenario))


def simulate_sizes(
    plan: Plan,
    setting: Setting,
    replications: int,
    seed: int,
    advance: Callable[[int], object] = lambda _: None,
) -> Simulated:
    """A trial's information grows as its size does, so trials of about the right size suffice."""
    if replications < 50:
        raise InvalidInput(f"replications: got {replications}; allowed: at least 50")
    kept, least = 1 - plan.brief.dropout, LEAST_UNITS * len(plan.brief.protocol.arms) // 2
    size = _allowed(plan.sizes.max_size * kept, least)
    first = setting.study(plan, size, math.ceil(_FIRST_SHARE * replications), seed)
    if not 1 / _NEAR < (guess := _needed(plan, first, replicate(first))[0]) / size < _NEAR:
        size = _allowed(guess, least)
    study = setting.study(plan, size, replications, seed)
    results = replicate(study, advance=advance)
    needed, error = _needed(plan, study, results)
    ours, errors = max(needed, least) / kept, {"gbar_size": error / kept}
    beside = next(yardsticks(study, Truth.of(study.scenario, study.population), results), None)
    if beside:
        errors["best_practice_size"] = ours * beside.mc_error["patients_needed"] / size
    theirs = ours * beside.patients_needed / size if beside else None
    return Simulated(
        gbar_size=ours,
        best_practice_size=theirs,
        mc_error=errors,
        replications=replications,
        verdict=_verdict(ours, theirs, errors.get("best_practice_size", 0)),
    )


def _allowed(size: float, least: int) -> int:
    if size > MAX_SIZE:
        raise InvalidInput(
            f"This trial needs {size:,.0f} patients; at most {MAX_SIZE:,} can be simulated."
        )
    return max(round(size), least)


def _needed(plan: Plan, study: Study, results: Results) -> tuple[float, float]:
    """For the least precise comparison, with the guard that the looks apply, and its error."""
    size, own = study.scenario.analysis_sizes[-1], np.s_[:, 0, -1, : study.scenario.family_size, 0]
    guard = 1 - FREEDOM_LOST / np.clip(results.freedom[own], 2 * FREEDOM_LOST, size)
    variances = results.std_errors[own] ** 2 / guard
    if np.isnan(variances).mean(axis=0).max() > 0.5:
        raise InvalidInput(
            f"Most simulated trials of {size:,} gave no estimate. Check the scenario."
        )
    sizes = variances[:, np.nanmean(variances, axis=0).argmax()] * size * plan.sizes.information
    return float(np.nanmean(sizes)), float(np.nanstd(sizes) / np.sqrt(len(sizes)))


def _verdict(ours: float, theirs: float | None, error: float) -> str:
    start = f"gbar needs at most about {ours:,.0f} patients."
    if theirs is None:
        return f"{start} Best practice cannot be compared in this setting."
    both = f"{start} Best practice needs {theirs:,.0f} ± {max(error, 1):,.0f}"
    if theirs - ours > max(2 * error, _NOTICEABLE * ours):
        return f"{both}, so gbar saves {1 - ours / theirs:.0%}."
    if theirs + 2 * error > 1.05 * ours:
        return f"{both}. That is no clear gain; more replications would settle it."
    return f"{both}, so there is no gain from gbar here."
