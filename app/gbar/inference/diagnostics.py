"""Checks of the assumptions behind an estimate, and plain warnings where one looks doubtful."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import Field
from scipy.special import chdtrc

from gbar.arrays import NOT_REACHED, Floats, Ints, given
from gbar.inference.estimands import Estimand
from gbar.inference.initial import LEAST_RESPONSE, InitialFit
from gbar.inference.sample import Sample
from gbar.inference.targeting import Fitted
from gbar.learners.additive import Caution, Regression
from gbar.learners.basis import Layout
from gbar.protocol import Value

_ALARM = 0.01  # the p-value below which a check warns
_LEAST_FOR_TESTS = 30


class Diagnostics(Value):
    """A check that does not apply, or has too little data, is null."""

    average_design_min: float | None = Field(description="The lowest ḡ of the compared arm")
    average_design_max: float | None
    effective_sample_size: float = Field(description="Kish's, of the weights 1/ḡ(A|W)")
    score_residual: float = Field(description="The mean of H·(Y − Q̄*); 0 after targeting")
    drift_p_value: float | None = Field(description="Test that outcomes stay level over time")
    effect_drift_p_value: float | None = Field(description="Test that the effect stays level")
    mix_drift_p_value: float | None = Field(description="Test that the patient mix stays the same")
    site_outcome_p_value: float | None = Field(description="Test that sites' outcomes are alike")
    site_mix_p_value: float | None = Field(description="Test that sites' patients are alike")
    ad_tmle_estimate: float | None = Field(description="The sensitivity analysis")
    ad_tmle_distance: float | None = Field(
        description="ADL-TMLE less AD-TMLE, in standard errors of their difference"
    )
    variance_saved: float | None = Field(description="The ATE's, against equal shares, 0 to 1")
    patients_saved: float | None = Field(description="Further patients that those would need")


@dataclass(frozen=True)
class Checks:
    """The checks of one sample. Those that hold for any estimand are made once."""

    sample: Sample
    design: Floats
    initial: InitialFit
    sites: Ints | None  # given where the design pools the sites' mechanisms
    reported: Sample  # with the outcomes themselves, where `sample` has numbers that stand for them

    def diagnostics(
        self, estimand: Estimand, fitted: Fitted, own: tuple[float, float] | None, averaged: bool
    ) -> Diagnostics:
        """`own` is AD-TMLE's estimate and distance. `averaged` says that `design` is ḡ."""
        sample = self.sample
        signs = np.sign(estimand.weights)[sample.arms[:, 0]]
        weights = self._weights[sample.observed & np.isin(sample.arms[:, 0], estimand.arms)]
        compared = self.design[:, 0, [arm for arm in estimand.arms if arm] or [0]]
        saved = self._variance_saved(estimand)
        return Diagnostics(
            average_design_min=compared.min() if averaged else None,
            average_design_max=compared.max() if averaged else None,
            effective_sample_size=weights.sum() ** 2 / (weights @ weights),
            score_residual=fitted.score,
            effect_drift_p_value=association(self._residual * signs, _time_columns(sample.order)),
            **self._p_values,
            ad_tmle_estimate=own and own[0],
            ad_tmle_distance=own and own[1],
            variance_saved=saved,
            patients_saved=None if saved is None else len(sample) * saved / (1 - saved),
        )

    def warnings(self, estimand: Estimand, found: Diagnostics) -> list[str]:
        sample, arm = self.reported, self.sample.arms[:, 0]
        outcomes = [sample.outcomes[sample.observed & (arm == level)] for level in estimand.arms]
        fewest = min(len(values) for values in outcomes)
        doubt = sample.kind.doubt(outcomes, np.nan_to_num(self._residual * self._weights))
        missing = 1 - sample.observed.mean()
        least = self.design[:, 0, estimand.arms].min()
        drifts = _alarming(found.drift_p_value)
        conditions = {
            f"One arm has only {fewest} outcomes. Intervals on so few can be too narrow.": (
                fewest < 30
            ),
            str(doubt): doubt is not None,
            f"Some patients had a chance of only {least:.1%} of one arm, so the estimate leans "
            "on the outcome model there.": least < 0.025,
            f"{missing:.0%} of the analysed outcomes are missing. The weighting assumes that the "
            "arm and the covariates explain who is missing.": missing > 0.1,
            "Some kinds of patient almost never have an outcome. Their weights were capped, "
            "which can bias the estimate.": self.initial.response.min() <= LEAST_RESPONSE,
            "Outcomes have drifted over the trial. The time term allows for a drift that the "
            "arms share.": drifts and self.initial.modelling.time_term,
            "Outcomes have drifted over the trial and the time term is off, so ADL estimates may "
            "be biased. Compare AD-TMLE.": drifts and not self.initial.modelling.time_term,
            "The treatment effect seems to have changed over the trial, which ADL estimates do "
            "not allow for. Report AD-TMLE beside them.": _alarming(found.effect_drift_p_value),
            "The patient mix has changed over the trial, which ADL estimates do not allow for. "
            "Report AD-TMLE beside them.": _alarming(found.mix_drift_p_value),
            "The site seems to affect the outcome. Pooling the sites' designs is then biased: "
            "use AD-TMLE.": _alarming(found.site_outcome_p_value),
            "The sites seem to enrol different patients. Pooling the sites' designs is then "
            "biased: use AD-TMLE.": _alarming(found.site_mix_p_value),
            "ADL-TMLE and AD-TMLE differ by more than chance explains. Something may have "
            "changed over time or between sites.": abs(found.ad_tmle_distance or 0) > 3,
        }
        return [message for message, applies in conditions.items() if applies]

    @cached_property
    def _p_values(self) -> dict[str, float | None]:
        time = _time_columns(self.sample.order)
        sites = None if self.sites is None else _indicators(self.sites)
        return {
            "drift_p_value": None if time is None else association(self._timeless_residual(), time),
            "mix_drift_p_value": self._mix(time),
            "site_outcome_p_value": association(self._residual, sites),
            "site_mix_p_value": self._mix(sites),
        }

    @cached_property
    def _weights(self) -> Floats:
        """One over the design's chance of all the arms that each unit got."""
        last = (self.sample.arms != NOT_REACHED).sum(axis=1) - 1
        units = np.arange(len(last))
        chance = self.design[units, last, np.maximum(self.sample.arms[units, last], 0)]
        return 1 / np.maximum(chance, 1e-12)

    @cached_property
    def _residual(self) -> Floats:
        """Scaled, and NaN where there is no outcome or no last stage to predict it."""
        sample, arm = self.sample, self.sample.arms[:, -1]
        residual = (sample.outcomes - given(self.initial.outcome, arm)) / sample.scale[1]
        return np.where(arm == NOT_REACHED, np.nan, residual)

    def _timeless_residual(self) -> Floats:
        """Residuals from a model without the time term, so that a drift stays in them."""
        sample, rows = self.sample, self.sample.observed
        features, blocks = self.initial.modelling.predictors(sample, 0, rows).expand(smooth=False)
        layout, arm = Layout.of(blocks), sample.arms[rows, 0]
        y = sample.scaled(sample.outcomes[rows])
        model = Regression.of(features, arm, layout, len(sample.arm_names)).fit(
            y, "identity", Caution.uniform(layout, 0, 1, 1)
        )
        residual = np.full(len(sample), np.nan)
        residual[rows] = y - given(model.predict(features), arm)
        return residual

    def _variance_saved(self, estimand: Estimand) -> float | None:
        sample, contrast = self.sample, np.array(estimand.weights)
        if len(sample.widths) > 1 or self.reported.kind.times:
            return None
        arm, weights = sample.arms[:, 0], self._weights
        response = given(self.initial.response[:, 0], arm)
        squares = np.nan_to_num(self._residual * contrast[arm] / response) ** 2
        spread = np.var(self.initial.outcome @ contrast / sample.scale[1])
        open_arms = len(contrast) if sample.offered is None else sample.offered.sum(axis=1)
        ours, equal = (np.mean(squares * weights * w) + spread for w in (weights, open_arms))
        return float(1 - ours / equal) if ours > 1e-24 else None

    def _mix(self, columns: Floats | None) -> float | None:
        """The least p-value over the baseline covariates, with Bonferroni's correction."""
        if columns is None:
            return None
        found = []
        for values, levels in zip(
            self.sample.covariates.T[: self.sample.widths[0]], self.sample.levels, strict=False
        ):
            shown = [values == level for level in range(min(levels, 10))][levels == 2 :]
            found += [association(v * 1.0, columns) for v in shown or [values]]
        known = [p for p in found if p is not None]
        return min(1.0, min(known) * len(known)) if known else None


def outside_warning(count: int) -> str:
    return (
        f"{count:,} of the analysed units were assigned outside the record. Each is analysed in "
        "the arm that it was given: a lost one as drawn by the design in force when it was "
        "recorded, and one from an envelope as drawn in the starting ratio. That holds only if "
        "those arms were truly given at random."
    )


def _alarming(p_value: float | None) -> bool:
    return p_value is not None and p_value < _ALARM


def _time_columns(order: Floats | None) -> Floats | None:
    if order is None:
        return None
    x = 2 * (order - order.min()) / (np.ptp(order) or 1) - 1
    return np.array([x, x * x, x * x * x]).T


def _indicators(groups: Ints) -> Floats | None:
    """For the 50 largest groups at most. The rest form the reference group."""
    largest = np.argsort(-np.bincount(groups), kind="stable")[: len(np.unique(groups)) - 1][:50]
    return (groups[:, None] == largest) * 1.0 if len(largest) else None


def association(values: Floats, columns: Floats | None) -> float | None:
    """The p-value of a score test, robust to unequal variances, that `columns` explain nothing."""
    known = ~np.isnan(values)
    if columns is None or known.sum() < _LEAST_FOR_TESTS:
        return None
    if not known.all():
        values, columns = values[known], columns[known]
    if np.ptp(values) == 0:
        return None
    mean = np.ones(len(values)) @ columns / len(values)
    terms = (columns.T - mean[:, None]) * ((values - values.mean()) / np.ptp(values))
    score = terms.sum(axis=1)
    solution, _, rank, _ = np.linalg.lstsq(terms @ terms.T, score, rcond=1e-10)
    return float(chdtrc(rank, max(score @ solution, 0))) if rank else None
