"""A design version: one randomization function, issued to the next `size` units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from gbar.learners.additive import ArmModel
from gbar.learners.basis import Basis
from gbar.protocol import Design, Protocol

GROWTH_STARTS_AT = 1000

Rule = Literal["constant", "gbar_neyman", "neyman", "benefit"]


@dataclass(frozen=True, slots=True)
class Version:
    number: int
    first_sequence: int
    size: int
    rule: Rule
    shares: tuple[float, ...]  # by arm: what the constant rule gives. A closed arm's is 0
    fit: int | None = None
    floor: float = 0.0  # the clip: no open arm's probability is lower
    site_probabilities: Mapping[str, float] = field(default_factory=dict)  # of the second arm
    fit_failure: str | None = None

    @property
    def open_arms(self) -> list[int]:
        return [arm for arm, share in enumerate(self.shares) if share]

    def serves(self, protocol: Protocol, sequence: int) -> bool:
        """Whether it has room for this unit, and no amendment has overtaken it."""
        return (
            sequence < self.first_sequence + self.size
            and self.site_probabilities == protocol.design.site_probabilities
            and self.open_arms == protocol.open_arms
        )

    def at_site(self, site: str | None) -> list[float]:
        """The allocation of a version with `site_probabilities`. NaN for a site that it lacks."""
        second = self.site_probabilities.get(site or "", math.nan)
        return [1 - second, second]


@dataclass(frozen=True)
class Fit:
    """For each stage, a model of the variances; for `benefit`, of the effect over its margin."""

    number: int
    models: Sequence[ArmModel]
    outcomes: int  # how many it saw
    changes: int  # the cohort's count of changes when it was made
    weights: tuple[float, ...] = ()  # by arm: shares follow weight × SD. Empty if all are equal

    def document(self) -> list[dict[str, Any]]:
        weights = {"weights": list(self.weights)} if self.weights else {}
        return [
            {"link": model.link, "coefficients": model.coefficients.tolist(), **weights}
            for model in self.models
        ]

    @classmethod
    def from_document(
        cls, number: int, document: list[dict[str, Any]], outcomes: int, changes: int
    ) -> Self:
        models = [ArmModel(np.array(model["coefficients"]), model["link"]) for model in document]
        return cls(number, models, outcomes, changes, tuple(document[0].get("weights", ())))


@dataclass(frozen=True)
class Issue:
    """A new version, with the fit and the bases that it is the first to use."""

    version: Version
    fit: Fit | None = None
    bases: Sequence[Basis] = ()


def cadence(design: Design, enrolled: int) -> int:
    """The size m of the next version. Growth makes the number of versions logarithmic."""
    if enrolled <= GROWTH_STARTS_AT:
        return design.refit_every
    return max(design.refit_every, math.floor(design.refit_growth * enrolled + 1e-9))
