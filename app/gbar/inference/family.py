"""Several comparisons from one analysis, with the error that they have together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field

from gbar.arrays import Floats
from gbar.errors import NotEstimable
from gbar.inference.estimands import Estimand, Question
from gbar.inference.multiplicity import Normals, step_down
from gbar.inference.report import Analysis, Estimate, Finding
from gbar.protocol import Value


class Adjustment(Value):
    """What a comparison has beside its estimate. Each holds over the whole family."""

    adjusted_p_value: float = Field(description="Dunnett's, for any variances")
    step_down_p_value: float = Field(description="Never larger, and as valid, but has no interval")
    simultaneous_low: float
    simultaneous_high: float


class Unavailable(Value):
    """A comparison that has too little data."""

    arm: str | None
    versus: str | None
    contrast: str | None
    reason: str


@dataclass(frozen=True)
class Family:
    analysis: Analysis
    asked: Sequence[tuple[Question, Estimand]]
    findings: Sequence[Finding | NotEstimable]  # for each that was asked

    @classmethod
    def of(cls, analysis: Analysis, asked: Sequence[tuple[Question, Estimand]]) -> Self:
        """Raises `NotEstimable` only if none of them can be estimated."""
        findings: list[Finding | NotEstimable] = []
        for question, estimand in asked:
            try:
                findings.append(analysis.find(question, estimand))
            except NotEstimable as error:
                findings.append(error)
        if isinstance(first := findings[0], NotEstimable) and not any(
            isinstance(found, Finding) for found in findings
        ):
            raise first
        return cls(analysis, asked, findings)

    @cached_property
    def found(self) -> dict[int, Finding]:
        """Those that could be estimated, by their place among all."""
        return {i: found for i, found in enumerate(self.findings) if isinstance(found, Finding)}

    @cached_property
    def correlation(self) -> Floats:
        """Of the influence curves. One that is not yet estimable counts as independent."""
        curves = np.zeros((len(self.asked), len(self.analysis.sample)))
        for index, (_, fitted, members) in self.found.items():
            curves[index, members] = fitted.influence / (fitted.std_error * len(fitted.influence))
        correlation = curves @ curves.T
        np.fill_diagonal(correlation, 1)
        return correlation

    @cached_property
    def _among_found(self) -> Floats:
        return self.correlation[np.ix_(list(self.found), list(self.found))]

    @cached_property
    def normals(self) -> Normals:
        return Normals(self._among_found)

    def estimates(self, alpha: float) -> list[Estimate]:
        """One for each of `found`."""
        return [self.analysis.report(*self.asked[i], alpha, f) for i, f in self.found.items()]

    def adjustments(self, alpha: float) -> list[Adjustment]:
        """One for each of `found`."""
        results = [found.inference for found in self.found.values()]
        stepped = step_down(self._among_found, [result.z for result in results])
        critical, adjustments = self.normals.critical_z(alpha), []
        for result, step_down_p in zip(results, stepped, strict=True):
            (low, high), p = result.interval(critical), self.normals.any_beyond(abs(result.z))
            adjustments.append(
                Adjustment(
                    adjusted_p_value=p,
                    step_down_p_value=min(p, step_down_p),
                    simultaneous_low=low,
                    simultaneous_high=high,
                )
            )
        return adjustments

    @property
    def unavailable(self) -> list[Unavailable]:
        return [
            Unavailable(**question.model_dump(include=set(Unavailable.model_fields)), reason=str(f))
            for (question, _), f in zip(self.asked, self.findings, strict=True)
            if isinstance(f, NotEstimable)
        ]
