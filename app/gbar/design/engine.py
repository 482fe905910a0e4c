"""A trial's design in memory. The live service and the simulator both run this."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from gbar.arrays import NOT_RANDOMIZED, Floats, Growing, Ints
from gbar.design.cohort import Cohort
from gbar.design.drawing import Drawing
from gbar.design.fitting import design_basis, fit_benefit, fit_variances
from gbar.design.ledger import Ledger
from gbar.design.versions import Fit, Issue, Rule, Version, cadence
from gbar.learners.additive import ArmModel
from gbar.learners.basis import Basis
from gbar.protocol import Protocol

LEAST_OUTCOMES_TO_FIT = 5  # in each open arm of each stage
_FIXED_VERSION_SIZE = 1000


class Engine:
    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        self.cohort = Cohort(protocol)
        self.ledger = Ledger(len(protocol.arms))
        self.drawing = Drawing(self.cohort)
        self._expanded = Growing()
        self._expanded_by: Basis | None = None
        self._expanded_corrections = 0
        self._prepared: tuple[object, Issue | None] | None = None

    def __getstate__(self) -> dict[str, object]:
        """The features are quicker to make again than to store."""
        return vars(self) | {"_expanded": Growing(), "_expanded_by": None}

    def amend(self, protocol: Protocol) -> None:
        """Go on under this protocol. Nothing that has been issued changes."""
        self.protocol, self.ledger.arm_count = protocol, len(protocol.arms)
        self.cohort.widen(len(protocol.arms))

    def prepare(self) -> None:
        """Fit now for the next unit. A fit goes by the data alone, so only its timing changes."""
        self._prepared = self._position, self.due()

    @property
    def _position(self) -> object:
        return len(self.cohort), self.cohort.changes, len(self.ledger.versions), self.protocol

    def due(self) -> Issue | None:
        """The version that the next unit needs, or None if the current one has room."""
        if self._prepared and self._prepared[0] == self._position:
            return self._prepared[1]
        design, enrolled, versions = self.protocol.design, len(self.cohort), self.ledger.versions
        if versions and versions[-1].serves(self.protocol, enrolled + 1):
            return None
        size = cadence(design, enrolled)
        constant = Version(
            len(versions) + 1,
            enrolled + 1,
            size if enrolled >= design.burn_in else design.burn_in - enrolled,
            "constant",
            self.protocol.shares,
            site_probabilities=design.site_probabilities,
        )
        if design.kind == "fixed":
            return Issue(replace(constant, size=max(_FIXED_VERSION_SIZE, enrolled)))
        if enrolled < design.burn_in:
            return Issue(constant)
        has_fit = versions and versions[-1].fit and versions[-1].open_arms == constant.open_arms
        return self._adaptive(constant, self.ledger.fits[-1] if has_fit else None)

    def _adaptive(self, constant: Version, last: Fit | None) -> Issue:
        """`last` is the period's latest fit. Until there is one, the version stays `constant`."""
        design, enrolled, size = self.protocol.design, len(self.cohort), constant.size
        fit, bases, failure = None, self.ledger.bases, None
        inputs = self.cohort.changes, self.protocol.arm_weights
        is_stale = last is None or (last.changes, last.weights) != inputs
        if is_stale:
            try:
                if self._can_fit(scores := self._scores(), constant.open_arms):
                    bases = bases if self._still_serve(bases) else self._new_bases()
                    fit = self._fit(bases, scores)
            except Exception as error:  # a failed fit never blocks an enrolment
                failure = type(error).__name__
        if (used := fit or last) is None:
            return Issue(replace(constant, fit_failure=failure))

        floor = design.min_probability
        if design.kind == "benefit":
            adaptive = enrolled - sum(v.size for v in self.ledger.versions if v.rule == "constant")
            floor = max(floor, math.exp(-(adaptive // design.decay_every + 1)))
            size = min(size, design.decay_every - adaptive % design.decay_every)
        rule = cast(Rule, design.kind)
        version = replace(
            constant, size=size, rule=rule, fit=used.number, floor=floor, fit_failure=failure
        )
        return Issue(version, fit, bases if fit and bases is not self.ledger.bases else ())

    def randomize(self, rows: Ints, stage: int, designs: Floats, draws: Floats) -> Ints:
        """Draw and assign units of the latest version, whose covariates are in the cohort."""
        period = self.ledger.periods[-1]
        chances, arms = self.drawing.draw(self.protocol, period, rows, stage, designs, draws)
        self.cohort.assign(rows, stage, designs, chances, draws, arms)
        return arms

    def warm_up(self) -> None:
        """After loading a trial: do now what would otherwise slow its next enrolment."""
        if self.ledger.bases:
            self._baseline_features(self.ledger.bases[0])
        if self.ledger.periods and self.protocol.balancing:
            self.drawing.rule_at(self.protocol, self.ledger.periods[-1], len(self.cohort))

    def _scores(self) -> Floats:
        """What the design learns from. NaN for a unit that has nothing to teach it yet."""
        cohort, (values, extents) = self.cohort, self.cohort.results()
        values = np.where(cohort.included, values, np.nan)
        return self.protocol.outcome.kind.scores(values, extents, cohort.arms[:, 0])

    def _can_fit(self, scores: Floats, open_arms: list[int]) -> bool:
        stages = self.cohort.arms.compress(~np.isnan(scores), axis=0).T
        counts = (np.count_nonzero(arms == arm) for arms in stages for arm in open_arms)
        return all(count >= LEAST_OUTCOMES_TO_FIT for count in counts)

    def _still_serve(self, bases: Sequence[Basis]) -> bool:
        """An amendment can add a level, or let a value be absent. Later fits should learn those."""
        return bool(bases) and all(
            (getattr(term, "levels", 0), term.optional) == (len(known.levels), not known.required)
            for term, known in zip(bases[-1].terms, self.protocol.all_covariates, strict=True)
        )

    def _new_bases(self) -> Sequence[Basis]:
        bases = []
        for stage, width in enumerate(self.protocol.widths):
            known = self.protocol.all_covariates[:width]
            values = self.cohort.covariates[self.cohort.arms[:, stage] >= NOT_RANDOMIZED, :width]
            levels, optional = [len(c.levels) for c in known], [not c.required for c in known]
            bases.append(design_basis(values, levels, optional, stage))
        return bases

    def _fit(self, bases: Sequence[Basis], scores: Floats) -> Fit:
        rows = np.flatnonzero(~np.isnan(scores))
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            models = self._models(bases, rows, scores)
        if not all(np.isfinite(model.coefficients).all() for model in models):
            raise FloatingPointError
        number, weights = len(self.ledger.fits) + 1, self.protocol.arm_weights
        return Fit(number, models, len(rows), self.cohort.changes, weights)

    def _models(self, bases: Sequence[Basis], rows: Ints, y: Floats) -> Sequence[ArmModel]:
        cohort, outcome = self.cohort, self.protocol.outcome
        baseline = self._baseline_features(bases[0])
        layouts = [basis.layout for basis in bases]
        if self.protocol.design.kind == "benefit":
            benefit = y[rows] / self.protocol.design.benefit_margin
            benefit *= 1 if outcome.higher_is_better else -1
            arm, probability = cohort.arms[rows, 0], cohort.designs[rows, 0, 1]
            return [fit_benefit(baseline[rows], layouts[0], arm, probability, benefit)]
        features = [baseline, *(b.expand(cohort.covariates, cohort.arms) for b in bases[1:])]
        link, arm_count = outcome.kind.link, len(self.protocol.arms)
        return fit_variances(features, layouts, cohort.arms, y, link, arm_count)

    def _baseline_features(self, basis: Basis) -> Floats:
        """Every unit's features. While the basis stays, only new and corrected ones are made."""
        cohort = self.cohort
        if self._expanded_by is not basis:
            self._expanded, self._expanded_by = Growing(len(basis.layout.priors)), basis
        done = len(self._expanded.rows)
        self._expanded.add(len(cohort) - done)[:] = basis.expand(cohort.covariates[done:])
        if rows := cohort.corrected[self._expanded_corrections :]:
            self._expanded.rows[rows] = basis.expand(cohort.covariates[rows])
            self._expanded_corrections += len(rows)
        return self._expanded.rows
