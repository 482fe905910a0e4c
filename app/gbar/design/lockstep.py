"""Many trials run in memory side by side, so that one pass of the learner fits them all."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress

from gbar.design.engine import Engine
from gbar.design.fitting import Lesson

Run = Iterator[Engine]
"""A trial that stops to show its engine whenever it is about to ask for a version."""

_MOST_TRIALS, _MOST_UNITS = 32, 2**15  # more would only leave the processor's cache


def trials_at_once(size: int) -> int:
    return min(_MOST_TRIALS, _MOST_UNITS // size) or 1


def run_together(runs: Iterable[Run]) -> None:
    """To their ends, under one design. Each goes as it would have gone alone.

    Those with the fewest outcomes go first, so that trials which lose patients stay in step.
    """
    waiting: dict[tuple[object, ...], list[tuple[Run, Engine, Lesson]]] = defaultdict(list)
    while True:
        for run in runs:
            for engine in run:
                with suppress(Exception):  # left unprepared, it will fail alone and record that
                    if lesson := engine.lesson():
                        key = *lesson.shape, id(engine.protocol)
                        waiting[key].append((run, engine, lesson))
                        break
        if not waiting:
            return
        runs, engines, lessons = zip(*waiting.pop(min(waiting)), strict=True)
        with suppress(Exception):
            Engine.prepare_all(engines, lessons)
