"""The fits that an estimator starts from. None of them depends on the design."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gbar.arrays import NOT_RANDOMIZED, NOT_REACHED, Flags, Floats
from gbar.inference.sample import Sample
from gbar.learners.means import OutcomeModel, cross_fit
from gbar.learners.outcome import AdditiveLearner, Predictors
from gbar.learners.ridge import Link
from gbar.protocol import Protocol

LEAST_RESPONSE = 0.05


@dataclass(frozen=True)
class Modelling:
    """How the outcome's mean is modelled."""

    model: OutcomeModel = "spline"
    time_term: bool = True
    columns: tuple[int, ...] | None = None  # the covariates to adjust for; None for all

    @classmethod
    def of(cls, protocol: Protocol) -> Self:
        plan, columns = protocol.analysis, None
        if plan.adjust_for is not None:
            named = enumerate(protocol.all_covariates)
            columns = tuple(i for i, covariate in named if covariate.name in plan.adjust_for)
        return cls(plan.outcome_model, plan.time_term, columns)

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
        )

    def regress(self, sample: Sample, stage: int, target: Floats, link: Link) -> Floats:
        """The cross-fitted mean of `target` given the history and each arm at `stage`."""
        arms = sample.arms[:, stage]
        predicted = np.full((len(sample), len(sample.arm_names)), np.nanmean(target))
        for rows in (arms >= 0, arms == NOT_RANDOMIZED):
            if not np.isnan(target[rows]).all():
                predictors = self.predictors(sample, stage, rows)
                arm = np.maximum(arms[rows], 0)
                fitted = cross_fit(predictors, arm, target[rows], link, self.model)
                if rows.all():
                    return fitted
                predicted[rows] = fitted
        return predicted


@dataclass(frozen=True)
class InitialFit:
    outcome: Floats  # units × last stage's arms, on the outcome's scale: Q̄
    response: Floats  # units × stages × arms: the chance of being followed past that stage
    modelling: Modelling

    def subset(self, members: Flags) -> "InitialFit":
        return InitialFit(self.outcome[members], self.response[members], self.modelling)


def fit_initial(sample: Sample, modelling: Modelling) -> InitialFit:
    sample.require_outcomes()
    last = len(sample.widths) - 1
    scaled = modelling.regress(sample, last, sample.scaled(sample.outcomes), sample.kind.link)
    low, span = sample.scale
    return InitialFit(low + span * np.clip(scaled, 0, 1), fit_response(sample), modelling)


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
