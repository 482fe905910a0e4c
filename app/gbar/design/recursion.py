"""The rule that turns each version's fit into its randomization function.

With i units enrolled, n₀ of them in burn-in, S = Σ g_j and C = Σ π̂_j, the ḡ-driven version for the
next m units is

    target = (C + m·π̂) / (i − n₀ + m)        g = clip(((i + m)·target − S) / m)

The clip is the projection onto the allocations that give every open arm at least the floor. Because
of it, evaluating any version means running this recursion from the first one of its period.

A later stage runs the same recursion with each unit counted by its `reach`: the chance, under its
version, of the arms already given. S is then the running sum of the *products* of probabilities.

The control's share is what the others leave, so an allocation here holds the other open arms alone,
as arms × units. A single number goes through as a float, since NumPy's overhead would be most of
its cost.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gbar.arrays import Floats
from gbar.design.versions import Version


class Step(NamedTuple):
    """One version at given covariates. Each property is units × arms, or one row for all units."""

    version: Version
    fitted: Any  # π̂, or the benefit design's preference; None for a constant version
    target: Any
    issued: Any  # g
    reach: Any
    issued_before: Any  # S
    reached_before: Any  # i
    fitted_sum: Any  # C, this version included
    arm_count: int  # the trial's, which may have grown since

    @property
    def probabilities(self) -> Floats:
        return self._by_arm(self.issued)

    @property
    def targets(self) -> Floats | None:
        return None if self.target is None else self._by_arm(self.target)

    @property
    def neyman(self) -> Floats | None:
        is_neyman = self.version.rule in ("gbar_neyman", "neyman")
        return self._by_arm(self.fitted) if is_neyman else None

    @property
    def averages_before(self) -> Floats:
        """The ḡ that this version was calibrated against. NaN where nobody came before."""
        reached = np.where(self.reached_before > 0, self.reached_before, np.nan)
        return self._by_arm(self.issued_before / reached)

    def at(self, units: list[int]) -> "Step":
        """The same at some of its units."""
        varies = {n: v for n, v in self._asdict().items() if getattr(v, "shape", ())[-1:] > (1,)}
        return self._replace(**{name: value[..., units] for name, value in varies.items()})

    def _by_arm(self, values: Any) -> Floats:
        return by_arm(values, self.version.open_arms, self.arm_count)


class Sums(NamedTuple):
    """Where the recursion starts."""

    issued: Any = 0.0
    reached: Any = 0.0
    fitted: Any = 0.0
    adaptive_units: int = 0


def by_arm(values: Any, open_arms: Sequence[int], arm_count: int, total: Any = 1.0) -> Floats:
    """An allocation of this module as units × arms, with the control and any closed arm."""
    if arm_count == 2 and type(values) is type(total) is float:
        return np.array([[max(total - values, 0), values]])
    others = np.atleast_2d(values)
    result = np.zeros((others.shape[1], arm_count))
    result[:, open_arms[1:]] = others.T
    result[:, 0] = np.maximum(total - result.sum(axis=1), 0)
    return result


def recursion(
    versions: Sequence[Version], fitted_by_fit: Iterator[Any], reaches: Iterable[Any], start: Sums
) -> Iterator[tuple[Any, ...]]:
    """For each version, the fields of a `Step` but the last. Floats and arrays go through alike."""
    issued, reached, fitted_sum, adaptive_units = start
    fit = fitted = target = None
    probability: Any
    for version, reach in zip(versions, reaches, strict=False):
        if version.fit != fit:
            fit, fitted = version.fit, next(fitted_by_fit)
        size, low = version.size, version.floor
        weight = size * reach
        if fitted is None:
            probability = constant(version)
        elif version.rule == "benefit":
            target = probability = low + (1 - 2 * low) * fitted
        else:
            target = probability = fitted
            if version.rule == "gbar_neyman":
                fitted_sum = fitted_sum + size * fitted
                adaptive_units += size
                target = fitted_sum / adaptive_units
                # The tiny term covers a path that this version gives no chance.
                probability = ((reached + weight) * target - issued) / (weight + 1e-200)
            probability = clip(probability, low)
        yield version, fitted, target, probability, reach, issued, reached, fitted_sum
        issued = issued + weight * probability
        reached = reached + weight


def constant(version: Version) -> Any:
    others = [share for share in version.shares[1:] if share]
    return others[0] if len(others) == 1 else np.array(others)[:, None]


def clip(wanted: Any, low: float) -> Any:
    """The nearest allocation that gives each open arm, the control too, at least `low`."""
    if type(wanted) is float:
        return low if wanted < low else 1 - low if wanted > 1 - low else wanted
    if len(wanted) == 1:
        return np.minimum(np.maximum(wanted, low), 1 - low)
    spare = np.vstack([1 - wanted.sum(axis=0), wanted]) - low
    if not len(short := np.flatnonzero(spare.min(axis=0) < 0)):
        return wanted
    # Every arm above the floor gives up the same amount, to pay for those that are raised to it.
    spare, ranks = spare[:, short], np.arange(1, len(spare) + 1)[:, None]
    levies = (np.sort(spare, axis=0)[::-1].cumsum(axis=0) - (1 - len(spare) * low)) / ranks
    clipped = wanted.copy()
    clipped[:, short] = low + np.maximum(spare[1:] - levies.max(axis=0), 0)
    return clipped
