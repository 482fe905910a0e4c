"""Errors over several comparisons, several looks, or both."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from gbar.arrays import Flags, Floats
from gbar.inference.intervals import Inference, critical_z
from gbar.inference.looks import Monitor, name_of
from gbar.inference.monitoring import anytime_multiplier
from gbar.inference.multiplicity import Normals
from gbar.inference.paths import LARGEST_BOUNDARY
from gbar.inference.report import DEFAULT_PLANNED_SIZE
from gbar.inference.sample import Sample
from gbar.inference.stopping import Rule, Standing
from gbar.protocol import Looks
from gbar.simulation.measured import fields
from gbar.simulation.replications import Study
from gbar.simulation.report import FamilyRow, Monitoring
from gbar.simulation.results import Results
from gbar.simulation.scenario import Scenario
from gbar.simulation.truth import Truth


def family_rows(study: Study, truth: Truth, results: Results) -> Iterator[FamilyRow]:
    scenario, count = study.scenario, study.scenario.family_size
    alpha = scenario.protocol.analysis.alpha
    for d, design in enumerate(scenario.compared_designs if count > 1 else ()):
        for s, size in enumerate(scenario.analysis_sizes):
            index, correlations = np.s_[:, d, s, :count, 0], results.correlations[:, d, s]
            nulls = {"family_error": truth.values[s, :count], "any_power": np.zeros(count)}
            figures: dict[str, ArrayLike] = {
                name: _any_rejects(results.scores(index, null), correlations, alpha)
                for name, null in nulls.items()
            }
            excess = results.excess[:, d, s].sum(axis=1)
            if truth.oracle_bound is not None:
                figures["summed_bound"] = truth.oracle_bound + excess
            yield FamilyRow.model_validate({"design": design, "n": size} | fields(figures))


def _any_rejects(scores: Floats, correlations: Floats, alpha: float) -> Flags:
    """By each trial's adjusted p-values, which lie between the plain ones and Bonferroni's."""
    largest = np.nan_to_num(scores).max(axis=1)
    rejects = largest > critical_z(alpha / scores.shape[1])
    for trial in np.flatnonzero(~rejects & (largest > critical_z(alpha))):
        found = ~np.isnan(scores[trial])
        normals = Normals(correlations[trial][np.ix_(found, found)])
        rejects[trial] = normals.any_beyond(largest[trial]) < alpha
    return rejects


def monitoring(study: Study, truth: Truth, results: Results) -> Iterator[Monitoring]:
    scenario, protocol = study.scenario, study.scenario.protocol
    sizes, plan, count = scenario.analysis_sizes, protocol.analysis, scenario.family_size
    tuned_for = protocol.planned_size or DEFAULT_PLANNED_SIZE
    anytime = [anytime_multiplier(size, tuned_for, plan.alpha) for size in sizes]
    for d, design in enumerate(scenario.compared_designs if len(sizes) > 1 else ()):
        # An analysis with too little data is NaN, and so crosses nothing.
        index = np.s_[:, d, :, :count, 0]
        misses = results.scores(index, truth.values[:, :count])
        figures: dict[str, ArrayLike] = {
            "anytime_miss": (misses[..., 0] > anytime).any(axis=1),
            "naive_miss": (misses[..., 0] > critical_z(plan.alpha)).any(axis=1),
        }
        described: dict[str, object] = {"design": design}
        if plan.looks:
            looks = np.array(scenario.look_sizes)
            columns = np.searchsorted(sizes, looks)
            limits = _boundaries(scenario, plan.looks, results.correlations[:, d, columns])
            crossed = (results.scores(index, 0)[:, columns] >= limits).any(axis=2)
            stopped = np.any(crossed, axis=1)
            stops = np.where(stopped, crossed.argmax(axis=1), len(looks) - 1)
            figures |= {
                "expected_sample_size": np.minimum(looks[stops] + scenario.delay, looks[-1]),
                "power": stopped,
                "type_1_error": (misses[:, columns] >= limits).any(axis=(1, 2)),
            }
            shares = np.bincount(stops[stopped], minlength=len(looks)) / len(stops)
            described |= {"look_sizes": looks.tolist(), "boundaries": limits[:, 0].tolist()}
            described["stopping_probabilities"] = shares.tolist()
        yield Monitoring.model_validate(described | fields(figures))


def _boundaries(scenario: Scenario, plan: Looks, correlations: Floats) -> Floats:
    """Looks × comparisons. They are solved once, at the trials' mean correlation at each look."""
    protocol, looks = scenario.final, scenario.look_sizes
    family = scenario.questions[: scenario.family_size]
    arms = [question.comparison(protocol).arms for question in family]
    monitor = Monitor(Rule(plan, protocol.analysis.alpha, looks[-1]))
    limits = np.full((len(looks), len(family)), LARGEST_BOUNDARY)
    for look, size in enumerate(looks):
        rows, known = np.arange(size), correlations[:, look]
        known = known[~np.isnan(known).any(axis=(1, 2))]
        correlation = known.mean(axis=0) if len(known) else np.eye(len(family))
        existing = max(len(p.arms) for after, p in scenario.protocols.items() if after < size)
        members = [q for q, own in enumerate(arms) if max(own) < existing]
        if not members:
            continue
        names = [name_of(family[q]) for q in members]
        level = monitor.level(names, correlation[np.ix_(members, members)])
        # A boundary depends on which arms were open to each unit, and on nothing else about them.
        offered, blank = scenario.offered(rows), np.zeros((size, 0))
        sample = Sample.of(
            protocol, rows, blank, np.zeros((size, 1), int), rows * 0.0, None, offered
        )
        for q, name in zip(members, names, strict=True):
            if offered[:, arms[q]].all(axis=1).any():
                now = Standing.of(Inference(0, 1), sample, arms[q], looks[-1])
                limits[look, q] = monitor.decide(name, now, level, size == looks[-1]).boundary.z
    return limits
