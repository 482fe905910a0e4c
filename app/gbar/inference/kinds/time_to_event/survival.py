"""Survival, by TMLE on the hazard in each interval up to the horizon.

An arm's numbers are its survival at the end of each interval, and then its restricted mean. The
design may be units × intervals × arms, since ḡ depends on the time of follow-up.

A unit censored inside an interval hands its weight on to those who outlast it, and an event keeps
its exact day. So the grid costs no accuracy: with no covariates, this is Kaplan and Meier's.
"""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any, Self

import numpy as np

from gbar.arrays import Floats, given
from gbar.errors import InvalidInput, NotEstimable, shown
from gbar.inference.initial import Modelling
from gbar.inference.kinds.method import Method, Point, Start, Summary, chances, tilt
from gbar.inference.kinds.time_to_event.conventional import COX
from gbar.inference.kinds.time_to_event.follow_up import FollowUp
from gbar.inference.regression import Model
from gbar.inference.sample import Sample
from gbar.inference.targeting import Fitted
from gbar.learners.hazard import HazardLearner
from gbar.protocol.values import listed

_RMST = "rmst_difference"
_ENOUGH_AT_HORIZON = 10
_MANY_LOST = 0.25


def _log_hazard_ratio(first: Any, second: Any) -> Any:
    """The root of Cox's score equation in a large 1:1 trial with these curves and no censoring."""
    curves = np.array([np.append(1, own[:-1]) for own in (first, second)])
    events, exposure = -np.diff(curves), (curves[:, 1:] + curves[:, :-1]) / 2
    both = (exposure.real > 1e-9).all(axis=0)
    events, exposure = events[:, both], exposure[:, both]
    totals = events.sum(axis=1)
    if totals.real.min() < 1e-9:
        raise NotEstimable(
            "A ratio cannot be formed while one arm has no events. `survival_difference` can."
        )
    log_ratio = np.log(totals[0] / totals[1] * exposure[1].sum() / exposure[0].sum())
    for _ in range(8):
        share = 1 / (1 + exposure[1] / exposure[0] * np.exp(-log_ratio))
        expected = events.sum(axis=0) * share
        log_ratio += (totals[0] - expected.sum()) / (expected @ (1 - share))
    return log_ratio


class _Hazards(Start):
    def under(self, sample: Sample, design: Floats) -> Self:
        """`summary` scales each arm's weights to the whole sample, which repairs their sizes."""
        arms = sample.arms[:, 0]
        weights = 1 / np.maximum(given(design[:, 0], arms), 1e-12)
        totals = np.bincount(arms, weights, design.shape[2]) / len(arms)
        return super().under(sample, design[:, :1] * totals)


class Survival(Method):
    of_one_arm = {
        "survival_difference": itemgetter(-2),
        "survival_control": itemgetter(-2),
        "survival_treatment": itemgetter(-2),
        _RMST: itemgetter(-1),
    }
    of_two_arms = {"hazard_ratio": _log_hazard_ratio}

    def fit(self, sample: Sample, modelling: Modelling) -> Start:
        if modelling.model not in (allowed := sample.kind.models):
            raise InvalidInput(f"outcome_model: allowed for a time to event: {listed(allowed)}")
        (days, event, lost), arms = FollowUp.of(sample), sample.arms[:, 0]
        everyone = np.ones(len(sample), dtype=bool)
        predictors = modelling.predictors(sample, 0, everyone)
        hazard = HazardLearner(predictors, modelling.model == "spline").hazard(arms, days, event)
        losing: Floats = np.ones(len(sample))
        if lost.any():  # the order of enrolment would stand for the data cut, where that is unknown
            predictors = Modelling(time_term=False).predictors(sample, 0, everyone)
            losing = given(HazardLearner(predictors, True).hazard(arms, days, lost).risk, arms)
        working = np.where(sample.observed, hazard.surplus, np.nan)
        return _Hazards(
            np.tile((hazard.surplus - hazard.residuals)[:, None], len(sample.arm_names)),
            np.ones((len(sample), 1, len(sample.arm_names))),
            modelling,
            hazard.smoother.residual_scale(arms),
            hazard.smoother,
            {"working": working, "risk": hazard.risk, "drift": hazard.drift, "losing": losing},
        )

    def conventional(self, sample: Sample) -> Model:
        return COX

    def require(self, sample: Sample, arms: Sequence[int]) -> None:
        horizon = sample.kind.times[-1]
        for arm in arms:
            if not (own := FollowUp.of(sample, sample.arms[:, 0] == arm)).reaches(horizon):
                raise NotEstimable(
                    f"Nobody in {shown(sample.arm_names[arm])} has been followed to the "
                    f"horizon of {horizon:g} days. The longest follow-up that counts is "
                    f"{int(own.days.max(initial=0))} days."
                )

    def warnings(self, sample: Sample, arms: Sequence[int]) -> list[str]:
        by_arm = [FollowUp.of(sample, sample.arms[:, 0] == arm) for arm in arms]
        fewest = min(int(np.sum(own.days >= sample.kind.times[-1])) for own in by_arm)
        lost = np.concatenate([own.lost for own in by_arm]).mean()
        conditions = {
            f"In one arm only {fewest} units have been followed to the horizon. Intervals on so "
            "few can be too narrow.": fewest < _ENOUGH_AT_HORIZON,
            f"The follow-up of {lost:.0%} of the units stops short of the horizon and of the data "
            "cut. If events are reported sooner than survival is, that biases the estimate: make "
            "reporting_lag_days as long as the time between visits. Otherwise the weighting "
            "assumes that the arm and the covariates explain who is lost.": (
                sample.reach is not None and lost > _MANY_LOST
            ),
        }
        return [message for message, applies in conditions.items() if applies]

    def summary(
        self, sample: Sample, design: Floats, start: Start, arm: int, targeted: bool, estimand: str
    ) -> Summary:
        own = np.flatnonzero(sample.arms[:, 0] == arm)
        follow_up = FollowUp.of(sample, own)
        ends = np.array([day for day in sample.kind.times if follow_up.reaches(day)])
        fails = follow_up.fails(ends)
        followed = follow_up.weights(start.terms["losing"][own], ends)
        chance = design[own, :, arm].T[np.minimum(np.arange(len(ends)), design.shape[1] - 1)]
        weights = np.divide(followed, chance, out=np.zeros(fails.shape), where=chance > 1e-12)
        failed = weights * fails
        event_days = failed @ follow_up.days / np.maximum(failed.sum(axis=1), 1e-300)

        # From the horizon back, since an interval's clever covariate is what survival there is
        # worth, and that depends on the later hazards alone.
        hazards = np.zeros((len(ends), len(sample)))
        worth = np.full(len(sample), ends[-1] if estimand == _RMST else 1.0)
        for k in np.flatnonzero(failed.any(axis=1))[::-1]:
            at_stake = worth - event_days[k] * (estimand == _RMST)
            clever = weights[k] * np.maximum(at_stake[own], 1e-12) if targeted else followed[k]
            odds = start.terms["risk"][:, arm] * _drift(sample, start, ends[k])
            mean = clever @ fails[k] / clever.sum()
            hazards[k] = chances(odds * tilt(odds[own], clever, np.array([mean])))
            worth -= hazards[k] * at_stake

        plug_in, residuals = np.zeros((2, len(ends) + 1, len(sample)))
        alive, surprise = np.ones(len(sample)), np.zeros(len(own))
        for k, hazard in enumerate(hazards):
            # The weights must stand for all who are alive, whether or not they could be followed.
            weights[k] *= alive.sum() / (weights[k].sum() or 1)
            surprise = surprise * (1 - hazard[own]) - weights[k] * (fails[k] - hazard[own])
            plug_in[k] = alive = alive * (1 - hazard)
            residuals[k, own] = surprise
        event_days = np.where(failed.any(axis=1), event_days, ends)
        spans = np.diff(event_days, append=ends[-1])
        plug_in[-1], residuals[-1] = event_days[0] + spans @ plug_in[:-1], spans @ residuals[:-1]
        residuals[-1, own] += (weights * fails * (follow_up.days - event_days[:, None])).sum(axis=0)
        return Summary.of(plug_in, residuals, start)

    def profile(
        self, sample: Sample, design: Floats, start: Start, arm: int, targeted: bool, alpha: float
    ) -> list[Point]:
        """The curve from day 0, as far as the arm has been followed."""
        follow_up = FollowUp.of(sample, sample.arms[:, 0] == arm)
        points = [Point(at=0, estimate=1, low=1, high=1, units=len(follow_up.days))]
        if not follow_up.reaches(sample.kind.times[0]):
            return points
        values, influence, _ = self.summary(sample, design, start, arm, targeted, "")
        curve = np.minimum.accumulate(np.maximum(values[:-1], values[-2]))
        for day, *survival in zip(sample.kind.times, curve, influence, strict=False):
            at_risk = int(np.sum(follow_up.days >= day))
            points.append(Point.of(day, Fitted(*survival), at_risk, alpha, (0, 1)))
        return points


def _drift(sample: Sample, start: Start, day: float) -> Floats:
    """The time term. It is not extrapolated to units that came too late to reach the day."""
    drift = start.terms["drift"]
    if sample.reach is None or not (could := sample.reach >= day).any():
        return drift
    return np.where(could, drift, drift[could].mean())
