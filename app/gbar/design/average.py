"""The two designs that an analysis can weight by, both as units × stages × arms."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gbar.arrays import NO_ARMS, Floats, Ints, given
from gbar.design.cohort import Cohort
from gbar.design.ledger import Ledger
from gbar.design.period import Period
from gbar.design.recursion import Step, by_arm

_UNITS_AT_ONCE = 8192


def average_design(
    ledger: Ledger, cohort: Cohort, rows: Ints, intervals: Ints | None = None
) -> Floats:
    """ḡ at the units in `rows`, averaged over those units alone.

    Counting pending units would bias the estimate: they are the newest, and the design gave them
    its most unusual probabilities.

    Where follow-up grows, `intervals` has the last that each unit could have been followed in. If
    that matters, the result is units × intervals × arms: the same rule, interval by interval.
    """
    by_site = ledger.versions[-1].site_probabilities or ledger.versions[0].site_probabilities
    is_timed = intervals is not None and np.ptp(intervals) > 0
    if by_site:
        # A site's function is a constant, so the mean of the functions is that of the constants.
        own = cohort.designs[rows, 0]
        if intervals is None or not is_timed:
            return np.tile(own.mean(axis=0), (len(rows), 1, 1))
        means = [own[intervals >= k].mean(axis=0) for k in range(intervals.max() + 1)]
        return np.tile(means, (len(rows), 1, 1))
    if intervals is not None and is_timed and ledger.fits:
        average = _by_interval(ledger, cohort, rows, intervals)
    else:
        known = cohort.as_randomized[rows], cohort.arms[rows]
        average, intervals = ledger.average(ledger.counts(rows), *known, rows), None
    if cohort.envelopes:
        _count_envelopes(average, ledger, cohort, rows, intervals)
    return average


def _periods(ledger: Ledger, rows: Ints) -> Iterator[tuple[Period, Ints]]:
    """Each period that has any of these units, with their places in `rows`."""
    starts = np.searchsorted(rows, [period.first_row for period in ledger.periods])
    places = np.split(np.arange(len(rows)), starts[1:])
    return ((p, units) for p, units in zip(ledger.periods, places, strict=True) if len(units))


def _count_envelopes(
    average: Floats, ledger: Ledger, cohort: Cohort, rows: Ints, intervals: Ints | None
) -> None:
    """For each unit that had an envelope, take its version's function out, and put its own in."""
    stages = range(cohort.arms.shape[1])
    has_envelope = np.isin(rows, [row for row, _ in cohort.envelopes])
    for period, units in _periods(ledger, rows):
        own, members = rows[units], defaultdict[int, list[int]](list)
        for place in np.flatnonzero(has_envelope[units]).tolist():
            members[ledger.version_of(own[place] + 1).number].append(place)
        last = np.zeros(len(own), int) if intervals is None else intervals[units]
        reached = last[:, None] >= np.minimum(np.arange(average.shape[1]), last.max())
        weights, arms = reached / reached.sum(axis=0), cohort.arms[own]
        walks = [period.walk(stage, cohort.as_randomized[own], arms) for stage in stages]
        while members:
            steps = [Step._make((*next(walk), ledger.arm_count)) for walk in walks]
            if not (places := members.pop(steps[0].version.number, None)):
                continue
            issued = np.empty((*arms.shape, ledger.arm_count))
            for stage, step in enumerate(steps):
                issued[:, stage] = step.probabilities
            counted = along_stages(issued.copy(), arms)
            for place, row in zip(places, own[places], strict=True):
                sealed = np.array([[(row, stage) in cohort.envelopes] for stage in stages])
                had = along_stages(np.where(sealed, cohort.designs[row], issued), arms)
                average[units] += weights[place, :, None] * (had - counted)


def _by_interval(ledger: Ledger, cohort: Cohort, rows: Ints, intervals: Ints) -> Floats:
    """One walk through each period's versions serves every interval, since their units nest."""
    width = int(intervals.max()) + 1
    result = np.empty((len(rows), width, ledger.arm_count))
    for period, units in _periods(ledger, rows):
        firsts, last = [version.first_sequence - 1 for version in period.versions], intervals[units]
        versions = np.searchsorted(firsts, rows[units], "right") - 1
        counts = np.zeros((versions[-1] + 1, last.max() + 1))
        np.add.at(counts, (versions, last), 1)
        could = counts.sum(axis=0)[::-1].cumsum()[::-1]
        for chunk in np.array_split(units, len(units) // _UNITS_AT_ONCE + 1):
            sums = np.zeros((len(could), len(period.open_arms) - 1, len(chunk)))
            walk = period.walk(0, cohort.as_randomized[rows[chunk]], NO_ARMS, len(counts))
            for own, (_, _, _, issued, *_) in zip(counts, walk, strict=True):
                for k in np.flatnonzero(own):
                    sums[k] += own[k] * issued
            means = sums[::-1].cumsum(axis=0)[::-1] / could[:, None, None]
            for interval in range(width):
                mean = means[min(interval, len(could) - 1)]
                result[chunk, interval] = by_arm(mean, period.open_arms, ledger.arm_count)
    return result


def own_design(cohort: Cohort, rows: Ints) -> Floats:
    """Each unit's own g_i, multiplied along its stages as ḡ is."""
    return along_stages(cohort.designs[rows], cohort.arms[rows])


def along_stages(design: Floats, arms: Ints) -> Floats:
    """Turns each stage's chances, in place, into those of the unit's whole path so far."""
    design[arms < 0] = np.eye(design.shape[2])[0]
    for stage in range(1, arms.shape[1]):
        design[:, stage] *= given(design[:, stage - 1], arms[:, stage - 1])[:, None]
    return design
