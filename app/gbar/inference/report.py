"""A whole analysis: the estimate with its intervals, diagnostics and warnings."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from gbar.arrays import Floats, Ints
from gbar.errors import InvalidInput, NotEstimable
from gbar.inference.diagnostics import Checks, Diagnostics
from gbar.inference.estimands import RATIOS, Estimand, EstimandName, EstimatorName, Question
from gbar.inference.initial import InitialFit
from gbar.inference.intervals import Inference, critical_z
from gbar.inference.monitoring import anytime_multiplier
from gbar.inference.sample import Sample
from gbar.inference.targeting import Fitted
from gbar.protocol import Value

DEFAULT_PLANNED_SIZE = 1000
INTERVAL_GUIDE = (
    "Use ci_low and ci_high for a single analysis at a size fixed in advance. At a planned interim "
    "analysis use the look's own interval. For any other query use anytime_low and anytime_high, "
    "which hold however often you ask."
)


class Estimate(Value):
    estimator: EstimatorName
    estimand: EstimandName
    subgroup: str | None = None
    regime: str | None = None
    versus: str | None = None
    estimate: float
    std_error: float = Field(description="A ratio's interval comes from std_error / estimate")
    degrees_of_freedom: float | None = Field(description="Of Student's t; null for the normal")
    ci_low: float
    ci_high: float
    p_value: float = Field(description="Two-sided, against 0, or against 1 for a ratio")
    z: float = Field(description="The normal score with that p-value, signed as the estimate")
    alpha: float
    anytime_low: float
    anytime_high: float
    interval_guide: str = INTERVAL_GUIDE
    n_enrolled: int
    n_analyzed: int = Field(description="Includes the units whose outcome is missing")
    n_pending: int
    n_missing: int
    n_excluded: int = Field(0, description="Randomized in error, or rows of a file with no arm")
    n_subgroup: int | None = None
    diagnostics: Diagnostics
    warnings: list[str]


@dataclass(frozen=True)
class Analysis:
    """A sample with its designs, each units × stages × arms. Either design may be unknown."""

    sample: Sample
    initial: InitialFit
    average_design: Floats | None
    own_design: Floats | None = None
    sites: Ints | None = None  # given where ḡ pools the sites' mechanisms
    pending: int = 0
    excluded: int = 0
    planned_size: int | None = None

    def report(self, question: Question, estimand: Estimand, alpha: float) -> Estimate:
        sample, design = self.sample, self._design(question)
        fitted = estimand.estimate(sample, design, self.initial, question.targeted)
        result = Inference.of(fitted, estimand.name in RATIOS)
        freedom = result.degrees_of_freedom
        tuned_for = self.planned_size or DEFAULT_PLANNED_SIZE
        ci = result.interval(critical_z(alpha))
        anytime = result.interval(anytime_multiplier(len(sample), tuned_for, alpha))

        averaged = self.average_design is not None
        checked = design if self.average_design is None else self.average_design
        checks = Checks(sample, checked, self.initial, self.sites, estimand)
        known = fitted if question.estimator == "adl_tmle" else None
        diagnostics = checks.diagnostics(fitted, self._sensitivity(estimand, known), averaged)
        warnings = checks.warnings(diagnostics)
        if not question.uses_average_design and not self._own_design_is_positive():
            warnings.append(
                "Some units had no chance of one arm, which AD estimators need. This estimate "
                "relies on the outcome model for them."
            )
        return Estimate(
            **question.model_dump(exclude={"alpha"}),
            estimate=result.estimate,
            std_error=result.std_error * (result.estimate if result.is_ratio else 1),
            degrees_of_freedom=freedom if freedom < np.inf else None,
            ci_low=ci[0],
            ci_high=ci[1],
            p_value=result.p_value,
            z=result.z,
            alpha=alpha,
            anytime_low=anytime[0],
            anytime_high=anytime[1],
            n_enrolled=len(sample) + self.pending + self.excluded,
            n_analyzed=len(sample),
            n_pending=self.pending,
            n_missing=int(np.sum(~sample.observed)),
            n_excluded=self.excluded,
            n_subgroup=None if estimand.members is None else int(estimand.members.sum()),
            diagnostics=diagnostics,
            warnings=warnings,
        )

    def _design(self, question: Question) -> Floats:
        design = self.average_design if question.uses_average_design else self.own_design
        if design is not None:
            return design
        if question.uses_average_design:
            raise InvalidInput(
                f"estimator: got {question.estimator!r}; allowed: 'ad_tmle', 'ad_aipw'. ADL "
                "estimators need ḡ, the mean of every unit's randomization function at each "
                "unit's covariates, and the probabilities that units received do not determine it."
            )
        raise InvalidInput(
            f"estimator: got {question.estimator!r}; allowed: 'adl_tmle', 'adl_aipw'. AD "
            "estimators need each unit's own probability, and only the average design is known."
        )

    def _own_design_is_positive(self) -> bool:
        if self.own_design is None:
            return False
        return bool(np.all(self.own_design[self.sample.arms >= 0] > 0))

    def _sensitivity(self, estimand: Estimand, adl: Fitted | None) -> tuple[float, float] | None:
        """AD-TMLE's estimate, and ADL-TMLE's distance from it."""
        if self.average_design is None or self.own_design is None:
            return None
        try:
            adl = adl or estimand.estimate(self.sample, self.average_design, self.initial)
            own = estimand.estimate(self.sample, self.own_design, self.initial)
            estimate = Inference.of(own, estimand.name in RATIOS).estimate
        except NotEstimable:
            return None
        gap = Fitted(adl.value - own.value, adl.influence - own.influence)
        # Under one fixed design the two differ by rounding alone.
        return estimate, gap.value / gap.std_error if gap.std_error > 1e-6 * adl.std_error else 0.0
