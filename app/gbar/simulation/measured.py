"""Monte Carlo arithmetic. A figure is held as one term a trial, and is their mean.

A function of figures is linearised, so its terms give its error by the delta method, with the
pairing of trials that met the same patients.
"""

import numpy as np
from numpy.typing import ArrayLike

from gbar.arrays import Floats


def squares(values: Floats) -> Floats:
    """The sample variance."""
    return (values - values.mean()) ** 2 * len(values) / (len(values) - 1)


def ratio(above: Floats, below: Floats) -> Floats:
    value = above.mean() / below.mean()
    return value + (above - value * below) / below.mean()


def power_of(terms: Floats, exponent: float) -> Floats:
    mean = terms.mean()
    return mean**exponent * (1 + exponent * (terms / mean - 1))


def controlled(terms: Floats, controls: Floats) -> Floats:
    """The same figure with less error, given columns whose true means are 0.

    Each trial's slopes come from the other trials, so that fitting them adds no bias.
    """
    x, y = controls - controls.mean(axis=0), terms - terms.mean()
    solver = np.linalg.pinv(x)
    slopes, leverages = solver @ y, np.einsum("ij,ji->i", x, solver) + 1 / len(x)
    own_pull = solver.T * ((y - x @ slopes) / np.maximum(1 - leverages, 1e-9))[:, None]
    return terms - np.einsum("ij,ij->i", controls, slopes - own_pull)


def fields(figures: dict[str, ArrayLike]) -> dict[str, object]:
    """Each figure by its name, and their standard errors as `mc_error`."""
    terms = {name: np.asarray(own, dtype=float) for name, own in figures.items()}
    errors = {name: float(own.std() / np.sqrt(len(own))) for name, own in terms.items()}
    return {name: float(own.mean()) for name, own in terms.items()} | {"mc_error": errors}
