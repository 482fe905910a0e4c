"""A trial with an aim, run until its looks say to stop."""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

from gbar.arrays import Floats
from gbar.design.engine import Engine
from gbar.inference.looks import Monitor, name_of
from gbar.inference.progress import due_fraction
from gbar.inference.stopping import LEAST_UNITS, Rule
from gbar.simulation.analyses import Cut
from gbar.simulation.conduct import Trial
from gbar.simulation.scenario import Scenario

_STRIDE = 0.75  # of the way to the size at which the next look is expected
_LEAST_STRIDE = 0.02  # of the size


class Ending(NamedTuple):
    shown: bool  # for some comparison, by a trial that obeys its futility boundaries
    shown_regardless: bool  # by one that ignores them, as it may
    enrolled: int  # by the one that obeys


def follow(
    scenario: Scenario, rule: Rule, steps: Iterator[Trial], columns: Floats | None
) -> Generator[Engine, None, Ending]:
    """Checks the progress as a statistician would, and more often as a look draws near.

    Given ANCOVA's `columns`, it is best practice's analysis that is followed. This is a `Run`.
    """
    most, names = (
        rule.planned_size,
        [name_of(q) for q in scenario.questions[: scenario.family_size]],
    )
    monitor, trial, looked_at = Monitor(rule), next(steps), 0.0
    running, futile = set(range(len(names))), set[int]()
    obeying: Ending | None = None
    size = min(round(LEAST_UNITS * rule.looks.fractions[0] * len(scenario.protocol.arms) / 2), most)
    while True:
        enrolled = scenario.enrolled_by(size)
        while len(trial.engine.cohort) < enrolled:
            yield trial.engine
            trial = next(steps)
        found, correlation = Cut(scenario, trial, trial.patients, size).standings(most, columns)
        fraction = min(rule.fraction(found[q]) if q in found else 0.0 for q in running)
        if size == most or due_fraction(rule.looks.fractions, fraction, looked_at):
            level, looked_at = monitor.level(names, correlation), fraction
            for q in running & found.keys():
                advice = monitor.decide(names[q], found[q], level, size == most).recommendation
                if advice == "stop_for_effect":
                    shown = obeying is None and q not in futile
                    return Ending(shown, True, obeying.enrolled if obeying else enrolled)
                if advice == "stop_at_planned_end":
                    running.discard(q)
                elif advice == "stop_for_futility":
                    futile.add(q)
            if size == most or running <= futile:
                obeying = obeying or Ending(False, False, enrolled)
            if obeying and (size == most or not running):
                return obeying
        wanted = next((f for f in rule.looks.fractions if f > max(fraction, looked_at)), 1.0)
        growth = wanted / max(fraction, wanted / 2) - 1
        if not rule.by_information:
            size = max(math.ceil(wanted * most - 1e-9), size + 1)
        else:
            size += math.ceil(size * max(_STRIDE * growth, _LEAST_STRIDE))
        size = min(size, most)
