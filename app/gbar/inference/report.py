"""A whole analysis: the estimate with its intervals, diagnostics and warnings."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pydantic import Field

from gbar.arrays import Flags, Floats, Ints
from gbar.errors import InvalidInput, NotEstimable
from gbar.inference.conventional import Conventional, conventional
from gbar.inference.diagnostics import Checks, Diagnostics
from gbar.inference.estimands import Estimand, EstimandName, EstimatorName, Question
from gbar.inference.initial import InitialFit, Modelling
from gbar.inference.intervals import Inference, critical_z
from gbar.inference.kinds import METHODS, fit_start
from gbar.inference.kinds.method import Start
from gbar.inference.monitoring import anytime_multiplier
from gbar.inference.sample import Sample
from gbar.inference.targeting import Fitted
from gbar.protocol import Value
from gbar.protocol.kinds import QUANTITIES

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
    arm: str | None = None
    contrast: str | None = None
    outcome: str | None = Field(None, description="Null for the primary one")
    estimate: float
    std_error: float = Field(description="A ratio's interval comes from std_error / estimate")
    degrees_of_freedom: float | None = Field(description="Of Student's t; null for the normal")
    ci_low: float
    ci_high: float
    p_value: float = Field(description="Two-sided, against no effect")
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
    n_compared: int | None = Field(
        None, description="With more than two arms: those analysed that are in the compared ones"
    )
    n_not_concurrent: int | None = Field(
        None, description="Left out, since one of the compared arms was not open to them"
    )
    n_matured: int | None = Field(
        None, description="With a time to event: those analysed that could have reached the horizon"
    )
    conventional: Conventional | None = Field(None, description="The usual regression's answer")
    diagnostics: Diagnostics
    warnings: list[str]

    @property
    def inference(self) -> Inference:
        """A comparison on the scale of its test, from which other intervals can be made."""
        freedom, scale = self.degrees_of_freedom or np.inf, QUANTITIES[self.estimand].scale
        return Inference.reported_as(self.estimate, self.std_error, freedom, scale)


class Finding(NamedTuple):
    """One estimand's estimate, without its diagnostics."""

    inference: Inference
    fitted: Fitted
    members: Flags  # which of the analysed units `fitted` is on


@dataclass(frozen=True)
class Analysis:
    """A sample with its designs, each units × stages × arms. Either design may be unknown."""

    sample: Sample
    start: Modelling | InitialFit  # how to make the initial fit, unless it is given
    average_design: Floats | None
    own_design: Floats | None = None
    sites: Ints | None = None  # given where ḡ pools the sites' mechanisms
    pending: int = 0
    excluded: int = 0
    planned_size: int | None = None
    not_concurrent: int = 0
    _parts: dict[bytes, "Analysis"] = field(default_factory=dict, init=False)

    @cached_property
    def initial(self) -> InitialFit:
        if isinstance(self.start, InitialFit):
            return self.start
        return fit_start(self.sample, self.start)

    @property
    def _known_design(self) -> Floats:
        design = self.own_design if self.average_design is None else self.average_design
        assert design is not None
        return design

    def concurrent(self, estimand: Estimand) -> tuple["Analysis", Estimand, Flags]:
        """Both, cut down to the units that could have got any of the estimand's arms, and which.

        Even the outcome model is fitted on those alone, so that no other unit can move the result.
        """
        keep: Flags = np.ones(len(self.sample), dtype=bool)
        if self.sample.offered is not None:
            keep &= self.sample.offered[:, estimand.arms].all(axis=1)
        if keep.all():
            return self, estimand, keep
        if (key := np.packbits(keep).tobytes()) not in self._parts:
            self._parts[key] = replace(
                self,
                sample=self.sample.subset(keep, keep_scale=False),
                start=self.start.subset(keep) if isinstance(self.start, InitialFit) else self.start,
                average_design=None if self.average_design is None else self.average_design[keep],
                own_design=None if self.own_design is None else self.own_design[keep],
                not_concurrent=int(np.sum(~keep)),
            )
        return self._parts[key], estimand.subset(keep), keep

    def find(self, question: Question, estimand: Estimand) -> Finding:
        part, own, members = self.concurrent(estimand)
        design, where = part.design(question), " while all were open" * (part is not self)
        part.sample.require_outcomes(own.arms, where)
        fitted = own.estimate(part.sample, design, part.initial, question.targeted)
        if estimand.members is not None:
            members = members & estimand.members
        return Finding(own.infer(part.sample, fitted), fitted, members)

    def report(
        self, question: Question, estimand: Estimand, alpha: float, found: Finding | None = None
    ) -> Estimate:
        """`found` saves the work, if `find` has been called already."""
        found = found or self.find(question, estimand)
        part, own, _ = self.concurrent(estimand)
        return part._report(question, own, alpha, found)

    @cached_property
    def _checks(self) -> Checks:
        sample, initial = self.sample, self.initial
        modelled = initial.modelled(sample) if isinstance(initial, Start) else sample
        return Checks(modelled, self._known_design, initial, self.sites, sample)

    def _report(
        self, question: Question, estimand: Estimand, alpha: float, found: Finding
    ) -> Estimate:
        sample, (result, fitted, _) = self.sample, found
        freedom = result.degrees_of_freedom
        tuned_for = self.planned_size or DEFAULT_PLANNED_SIZE
        ci = result.interval(critical_z(alpha))
        anytime = result.interval(anytime_multiplier(len(sample), tuned_for, alpha))

        own = self._sensitivity(estimand, fitted if question.estimator == "adl_tmle" else None)
        averaged = self.average_design is not None
        diagnostics = self._checks.diagnostics(estimand, fitted, own, averaged)
        warnings = self._checks.warnings(estimand, diagnostics)
        if not sample.kind.by_mean:
            warnings += METHODS[sample.kind.name].warnings(sample, estimand.arms)
        compared = int(np.isin(sample.arms[:, 0], estimand.arms).sum())
        if not question.uses_average_design and not self._own_design_is_positive(estimand):
            warnings.append(
                "Some units had no chance of one arm, which AD estimators need. This estimate "
                "relies on the outcome model for them."
            )
        return Estimate(
            **question.model_dump(exclude={"alpha"}),
            estimate=result.estimate,
            std_error=result.reported_error,
            degrees_of_freedom=freedom if freedom < np.inf else None,
            ci_low=ci[0],
            ci_high=ci[1],
            p_value=result.p_value,
            z=result.z,
            alpha=alpha,
            anytime_low=anytime[0],
            anytime_high=anytime[1],
            n_enrolled=len(sample) + self.pending + self.excluded + self.not_concurrent,
            n_analyzed=len(sample),
            n_pending=self.pending,
            n_missing=int(np.sum(~sample.observed)),
            n_excluded=self.excluded,
            n_matured=None if sample.reach is None else int(sample.matured.sum()),
            n_subgroup=None if estimand.members is None else int(estimand.members.sum()),
            n_compared=compared if len(sample.arm_names) > 2 else None,
            n_not_concurrent=self.not_concurrent or None,
            conventional=self.conventional(estimand, alpha),
            diagnostics=diagnostics,
            warnings=warnings,
        )

    def conventional(self, estimand: Estimand, alpha: float) -> Conventional | None:
        modelling = self.start.modelling if isinstance(self.start, InitialFit) else self.start
        return conventional(
            self.sample if modelling.site_term else replace(self.sample, sites=None),
            self.average_design,
            modelling.columns,
            estimand.name,
            estimand.weights,
            estimand.members,
            alpha=alpha,
            own_design=self.own_design,
        )

    def design(self, question: Question) -> Floats:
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

    def _own_design_is_positive(self, estimand: Estimand) -> bool:
        if self.own_design is None:
            return False
        return bool(np.all(self.own_design[self.sample.arms >= 0][:, estimand.arms] > 0))

    def _sensitivity(self, estimand: Estimand, adl: Fitted | None) -> tuple[float, float] | None:
        """AD-TMLE's estimate, and ADL-TMLE's distance from it."""
        if self.average_design is None or self.own_design is None:
            return None
        try:
            adl = adl or estimand.estimate(self.sample, self.average_design, self.initial)
            own = estimand.estimate(self.sample, self.own_design, self.initial)
            estimate = estimand.infer(self.sample, own).estimate
        except NotEstimable:
            return None
        gap = Fitted(adl.value - own.value, adl.influence - own.influence)
        # Under one fixed design the two differ by rounding alone.
        return estimate, gap.value / gap.std_error if gap.std_error > 1e-6 * adl.std_error else 0.0
