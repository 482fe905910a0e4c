"""The two designs that an analysis can weight by, both as units × stages × arms."""

import numpy as np

from gbar.arrays import Floats, Ints, given
from gbar.design.cohort import Cohort
from gbar.design.ledger import Ledger


def average_design(ledger: Ledger, cohort: Cohort, rows: Ints) -> Floats:
    """ḡ at the units in `rows`, averaged over those units alone.

    Counting pending units would bias the estimate: they are the newest, and the design gave them
    its most unusual probabilities.
    """
    if ledger.versions[-1].site_probabilities or ledger.versions[0].site_probabilities:
        # A site's function is a constant, so the mean of the functions is that of the constants.
        return np.tile(cohort.designs[rows, 0].mean(axis=0), (len(rows), 1, 1))
    return ledger.average(ledger.counts(rows), cohort.as_randomized[rows], cohort.arms[rows], rows)


def own_design(cohort: Cohort, rows: Ints) -> Floats:
    """Each unit's own g_i, multiplied along its stages as ḡ is."""
    return along_stages(cohort.designs[rows], cohort.arms[rows])


def along_stages(design: Floats, arms: Ints) -> Floats:
    """Turns each stage's chances, in place, into those of the unit's whole path so far."""
    design[arms < 0] = np.eye(design.shape[2])[0]
    for stage in range(1, arms.shape[1]):
        design[:, stage] *= given(design[:, stage - 1], arms[:, stage - 1])[:, None]
    return design
