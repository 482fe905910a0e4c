"""How each kind of outcome comes about, and the numbers by which its truth is known."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, logit

from gbar.arrays import Floats
from gbar.errors import InvalidInput
from gbar.protocol.kinds import Kind
from gbar.simulation.formulas import Uniforms, evaluate
from gbar.simulation.scenario import Formulas

YEAR = 365.25


class Potential(NamedTuple):
    """Results with nobody lost. A time to event is its extent, with a value of 1."""

    values: Floats
    extents: Floats


def potential(
    kind: Kind,
    formulas: Formulas,
    known: dict[str, Floats],
    mean: Floats,
    sd: Floats,
    uniforms: Uniforms,
) -> Potential:
    """For a kind that is not analysed by its mean. `known` has what a formula may name."""

    def positive(field: str, values: Floats | None = None) -> Floats:
        if values is None:
            values = evaluate(field, getattr(formulas, field), known, uniforms)
        if not (np.isfinite(values).all() and values.min() > 0):
            raise InvalidInput(f"{field}: must be above 0 for every patient, for a {kind.name}")
        return values

    if kind.times:
        times = positive("mean", mean) * (-np.log2(uniforms())) ** (1 / positive("shape"))
        return Potential(np.ones(len(mean)), times)
    if kind.answers:
        shares = np.array(formulas.shares or [1.0] * len(kind.answers))
        if len(shares) != len(kind.answers):
            raise InvalidInput(f"shares: got {len(shares)}; allowed: one for each of the levels")
        cuts = logit(shares.cumsum()[:-1] / shares.sum())
        return Potential(np.searchsorted(cuts, mean + sd * logit(uniforms())) * 1.0, mean * np.nan)
    exposure, spread = positive("exposure"), formulas.dispersion
    frailty = gammaincinv(1 / spread, uniforms()) * spread if spread else 1.0
    return Potential(_poisson(positive("mean", mean) * exposure * frailty, uniforms()), exposure)


def _poisson(means: Floats, uniform: Floats) -> Floats:
    """By inversion, so that every arm shares a patient's chance."""
    from scipy.stats import poisson

    return poisson.ppf(uniform, means)


def numbers(kind: Kind, values: Floats, extents: Floats) -> Floats:
    """Numbers × units. Their means are those that the kind's estimands are formulas in."""
    if kind.times:
        alive = extents > np.array(kind.times)[:, None]
        return np.vstack([alive, np.minimum(extents, kind.times[-1])])
    if kind.answers:
        return 1.0 * (values <= np.arange(len(kind.answers) - 1)[:, None])
    return np.array([values, extents])


def days_until_lost(formulas: Formulas, known: dict[str, Floats], uniform: Floats) -> Floats:
    rate = evaluate("censoring", formulas.censoring, known)
    if not (np.isfinite(rate).all() and rate.min() >= 0):
        raise InvalidInput("censoring: must be finite and at least 0 for every patient")
    return -YEAR * np.log(uniform) / np.maximum(rate, 1e-12)


def reported(times: Floats, until: Floats, visit_days: float) -> tuple[Floats, Floats]:
    """The events and days on record. An event is known at once, and survival at the last visit."""
    seen, event = until // visit_days * visit_days if visit_days else until, times <= until
    is_known = event | (seen > 0)
    return np.where(is_known, event, np.nan), np.where(
        is_known, np.where(event, times, seen), np.nan
    )
