"""The ḡ-driven recursion for one unit at the first stage, made quick for a live enrolment.

An enrolment passes through every version so far. The targets need no loop, and a version that is
not clipped leaves S on its goal, whatever came before. So only the clipped ones are walked.
"""

from operator import sub

import numpy as np

from gbar.arrays import Floats
from gbar.design.recursion import Sums


def steered_sums(start: Sums, sizes: Floats, fitted: Floats, low: float) -> Sums:
    """Where `recursion` stands after these versions. `fitted` is arms × versions."""
    fitted_sums, units = (sizes * fitted).cumsum(axis=1), sizes.cumsum()
    goals = (start.reached + units) * fitted_sums / units
    added = int(units[-1])
    if len(fitted) == 1:
        issued = _walk_two_arms(start.issued, goals[0], sizes, low)
        return Sums(issued, start.reached + added, fitted_sums[0, -1].item(), added)
    goals = np.hstack([np.zeros((len(goals), 1)) + start.issued, goals])
    control = start.reached + np.append(0, units) - goals.sum(axis=0)
    others = np.array(_walk(np.vstack([control, goals]).T, sizes, low)[1:])[:, None]
    return Sums(others, start.reached + added, fitted_sums[:, -1:], added)


def _walk_two_arms(issued: float, goals: Floats, sizes: Floats, low: float) -> float:
    steps = np.array([goals, sizes * low, sizes * (1 - low)])
    for goal, least, most in zip(*steps.tolist(), strict=True):
        gap = goal - issued
        issued += least if gap < least else most if gap > most else gap
    return issued


def _walk(goals: Floats, sizes: Floats, low: float) -> list[float]:
    """S for every arm. `goals` holds S at the start, and then each version's goal for it."""
    # Less what the floor alone has given, S can only grow.
    floors = low * np.append(0, sizes.cumsum())[:, None]
    goals, done = goals - floors, 0
    for first in np.flatnonzero((np.diff(goals, axis=0) < 0).any(axis=1)).tolist():
        if first < done:
            continue
        issued = goals[first].tolist()
        for done in range(first + 1, len(goals)):
            gaps = list(map(sub, goals[done].tolist(), issued))
            if min(gaps) >= 0:
                break
            levy = _levy(gaps)
            issued = [s + gap - levy if gap > levy else s for s, gap in zip(issued, gaps)]  # noqa: B905
        else:
            return (issued + floors[-1]).tolist()
    return (goals[-1] + floors[-1]).tolist()


def _levy(gaps: list[float]) -> float:
    """What each arm with a larger gap gives up, so that no arm's step is negative."""
    surplus, levy = -sum(gaps), -np.inf
    for rank, gap in enumerate(sorted(gaps, reverse=True), start=1):
        if gap <= levy:
            break
        surplus += gap
        levy = surplus / rank
    return levy
