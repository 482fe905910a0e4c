"""The fits that an estimator starts from. No fitted value depends on the design."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gbar.arrays import NOT_RANDOMIZED, NOT_REACHED, Flags, Floats, given
from gbar.inference.sample import Sample
from gbar.learners.adjustment import Smoother
from gbar.learners.means import OutcomeModel, fit_means
from gbar.learners.outcome import AdditiveLearner, Predictors
from gbar.learners.ridge import Link
from gbar.protocol import Protocol

CLIP = 0.0005  # how far inside the scale a fitted mean is kept
LEAST_RESPONSE = 0.05


class Regressed(NamedTuple):
    means: Floats  # units × arms
    residual_scale: Floats  # by unit: turns a residual into that of leaving the unit out
    smoother: Smoother | None  # in a one-stage trial


@dataclass(frozen=True)
class Modelling:
    """How the outcome's mean is modelled."""

    model: OutcomeModel = "spline"
    time_term: bool = True
    columns: tuple[int, ...] | None = None  # the covariates to adjust for; None for all
    site_term: bool = True

    @classmethod
    def of(cls, protocol: Protocol) -> Self:
        plan, columns = protocol.analysis, None
        # Where sites have their own probabilities, the site would stand in for the arm.
        site_term = len(set(protocol.design.site_probabilities.values())) < 2
        if plan.adjust_for is not None:
            site_term = "site" in plan.adjust_for
            named = enumerate(protocol.all_covariates)
            columns = tuple(i for i, covariate in named if covariate.name in plan.adjust_for)
        return cls(plan.outcome_model, plan.time_term, columns, site_term)

    def predictors(self, sample: Sample, stage: int, rows: Flags) -> Predictors:
        known = range(sample.widths[stage])
        columns = [i for i in known if self.columns is None or i in self.columns]
        covariates = sample.covariates if rows.all() else sample.covariates.compress(rows, axis=0)
        return Predictors(
            covariates if len(columns) == covariates.shape[1] else covariates.take(columns, axis=1),
            tuple(sample.levels[i] for i in columns),
            sample.arms[rows, :stage],
            sample.order[rows] if self.time_term and sample.order is not None else None,
            len(sample.arm_names),
            sample.sites[rows] if self.site_term and sample.sites is not None else None,
        )

    def regress(self, sample: Sample, stage: int, target: Floats, link: Link) -> Regressed:
        """The mean of `target` given the history and each arm at `stage`."""
        arms = sample.arms[:, stage]
        means = np.full((len(sample), len(sample.arm_names)), np.nanmean(target))
        scale, smoother = np.ones(len(sample)), None
        for rows in (arms >= 0, arms == NOT_RANDOMIZED):
            if not np.isnan(target[rows]).all():
                predictors, arm = self.predictors(sample, stage, rows), np.maximum(arms[rows], 0)
                means[rows], smoother = fit_means(predictors, arm, target[rows], link, self.model)
                if smoother:
                    scale[rows] = smoother.residual_scale(arm)
        return Regressed(means, scale, smoother if len(sample.widths) == 1 else None)


@dataclass(frozen=True)
class InitialFit:
    outcome: Floats  # units × last stage's arms, on the outcome's scale: Q̄
    response: Floats  # units × stages × arms: the chance of being followed past that stage
    modelling: Modelling
    residual_scale: Floats | None = None  # by unit, for the variance. None for a fit from elsewhere
    smoother: Smoother | None = None

    def under(self, sample: Sample, design: Floats) -> Self:
        """With its residuals scaled for the imbalance that is left after weighting by `design`."""
        if self.smoother is None:
            return self
        arm = sample.arms[:, 0]
        scale = self.smoother.residual_scale(arm, given(design[:, 0] * self.response[:, 0], arm))
        return replace(self, residual_scale=scale, smoother=None)

    def subset(self, members: Flags) -> Self:
        scale = None if self.residual_scale is None else self.residual_scale[members]
        return replace(
            self,
            outcome=self.outcome[members],
            response=self.response[members],
            residual_scale=scale,
            smoother=None,
        )

    def with_room(self, sample: Sample) -> Sample:
        """The sample, on a scale that holds this fit: clipping it would cost precision."""
        if self.residual_scale is None or sample.fixed_scale:
            return sample
        (low, span), (least, most) = sample.scale, sample.limits
        room = 2 * CLIP * span
        high = min(max(low + span, float(self.outcome.max()) + room), most)
        low = max(min(low, float(self.outcome.min()) - room), least)
        return replace(sample, fixed_scale=(low, high - low))


def fit_initial(sample: Sample, modelling: Modelling) -> InitialFit:
    sample.require_outcomes()
    y, (low, span) = sample.scaled(sample.outcomes), sample.scale
    means, scale, smoother = modelling.regress(sample, len(sample.widths) - 1, y, sample.kind.link)
    # A mean may lie beyond the outcomes seen so far, but only a wild one lies far beyond.
    outcome = np.clip(low + span * np.clip(means, -0.5, 1.5), *sample.limits)
    return InitialFit(outcome, fit_response(sample), modelling, scale, smoother)


def fit_response(sample: Sample) -> Floats:
    """P(followed past the stage | arm, history), on every covariate whatever the outcome model."""
    reached = sample.arms != NOT_REACHED
    response = np.ones((*reached.shape, len(sample.arm_names)))
    for stage, rows in enumerate(reached.T):
        followed = (sample.observed | reached[:, stage + 1 :].any(axis=1))[rows]
        if not followed.all():
            learner = AdditiveLearner(Modelling().predictors(sample, stage, rows), smooth=True)
            arm, everyone = np.maximum(sample.arms[rows, stage], 0), np.ones_like(followed)
            chance = learner.fit_predict(arm, followed * 1.0, "logit", everyone, everyone)
            response[rows, stage] = np.maximum(chance, LEAST_RESPONSE)
    return response
