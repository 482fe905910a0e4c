"""The protocol: one validated document that fixes how a trial runs and is analysed."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from gbar.errors import InvalidInput, shown
from gbar.protocol.balance import SITE, Balancing
from gbar.protocol.comparisons import Comparison, arm_weights
from gbar.protocol.design import MAX_ARMS, MAX_SITES, MAX_UNITS, Design
from gbar.protocol.outcomes import MAX_SECONDARY_OUTCOMES, PRIMARY, check_outcomes, is_taken
from gbar.protocol.plan import AnalysisPlan, Condition, Contrast, Policy
from gbar.protocol.sites import MAX_CRITERIA, Criterion, SitePlan, Size, site_plans
from gbar.protocol.values import Label, Value, choose, folded, is_blank, listed, require_distinct
from gbar.protocol.variables import Covariate, Covariates, Outcome, SecondaryOutcome

MAX_COVARIATES = 100
MAX_LEVELS_IN_ALL = 500
MAX_STAGES = 4

# Exports put covariates beside these columns.
RESERVED = {
    *("unit_id", "sequence", "site", "arm", "probability", "design_version", "outcome"),
    *("average_design", "initial_control", "initial_treatment", "outcome_min", "outcome_max"),
    *("response_control", "response_treatment", "outcome_status", "enrolled_at"),
    *("withdrawn", "randomized_in_error"),
    *(f"{name}_{stage}" for name in ("arm", "probability") for stage in range(2, MAX_STAGES + 1)),
}


class Stage(Value):
    """One randomization: its arms, and the covariates that become known just before it."""

    arms: tuple[Label, ...] = Field(("control", "treatment"), min_length=2, max_length=MAX_ARMS)
    covariates: tuple[Covariate, ...] = Field((), max_length=MAX_COVARIATES)
    randomize_if: tuple[Condition, ...] = Field(
        (), max_length=20, description="Only units that meet all of these are randomized again"
    )

    def check(self, values: Mapping[str, object]) -> Covariates:
        """A unit's covariates in their stored form."""
        names = [covariate.name for covariate in self.covariates]
        for name in values:
            if name not in names:
                raise InvalidInput(
                    f"covariates: {shown(name)} is not in the protocol; allowed: {listed(names)}"
                )
        checked = {}
        for covariate in self.covariates:
            if not is_blank(values.get(covariate.name)):
                checked[covariate.name] = covariate.check(values[covariate.name])
            elif covariate.required:
                raise InvalidInput(f"covariates.{covariate.name}: is required, and has no value")
        return checked

    def encode(self, values: Covariates) -> list[float]:
        return [covariate.encode(values) for covariate in self.covariates]

    def decode(self, codes: Iterable[float]) -> Covariates:
        pairs = zip(self.covariates, codes, strict=True)
        return {c.name: value for c, code in pairs if (value := c.decode(code)) is not None}


class Protocol(Value):
    id: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$")
    title: Label | None = None
    arms: tuple[Label, ...] = Field(
        ("control", "treatment"), min_length=2, max_length=MAX_ARMS, description="Control first"
    )
    closed_arms: tuple[Label, ...] = Field(
        (), max_length=MAX_ARMS, description="Those that take no new units, until they are opened"
    )
    eligibility: tuple[Criterion, ...] = Field(
        (), max_length=MAX_CRITERIA, description="The checklist. Every item must be true to enroll"
    )
    covariates: tuple[Covariate, ...] = Field((), max_length=MAX_COVARIATES)
    outcome: Outcome
    secondary_outcomes: tuple[SecondaryOutcome, ...] = Field((), max_length=MAX_SECONDARY_OUTCOMES)
    design: Design = Design()
    later_stages: tuple[Stage, ...] = Field((), max_length=MAX_STAGES - 1)
    analysis: AnalysisPlan = AnalysisPlan()
    sites: tuple[Label, ...] = Field(
        (), max_length=MAX_SITES, description="If listed, every unit must come from one of these"
    )
    site_targets: dict[Label, Size] = Field(
        {}, max_length=MAX_SITES, description="What each site is expected to enroll"
    )
    site_caps: dict[Label, Size] = Field(
        {}, max_length=MAX_SITES, description="The most that each site may enroll"
    )
    closed_sites: tuple[Label, ...] = Field(
        (), max_length=MAX_SITES, description="Those that take no new units, until they are opened"
    )
    planned_size: int | None = Field(
        None, ge=1, le=MAX_UNITS, description="Tunes monitoring; does not cap enrolment"
    )
    disclosure: Literal["open", "concealed", "blinded"] = "open"
    kits: bool = Field(False, description="Whether each unit is given a numbered kit of its arm")
    low_stock: int = Field(
        3, ge=1, le=10_000, description="The pharmacy is told when a site has fewer of an open arm"
    )
    refuse_similar_ids: bool = Field(
        False, description='Refuse a likely twin of an enrolled id, unless it is sent as "distinct"'
    )
    test: bool = Field(False, description="Marks a rehearsal")
    seed: int | None = Field(None, description="Makes a rehearsal's draws repeatable")

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        return (Stage(arms=self.arms, covariates=self.covariates), *self.later_stages)

    @cached_property
    def all_covariates(self) -> tuple[Covariate, ...]:
        """Every stage's covariates: the columns of the matrix that the statistics take."""
        return tuple(covariate for stage in self.stages for covariate in stage.covariates)

    @cached_property
    def widths(self) -> tuple[int, ...]:
        """How many of those columns are known at each stage."""
        counts = [len(stage.covariates) for stage in self.stages]
        return tuple(sum(counts[: stage + 1]) for stage in range(len(counts)))

    @cached_property
    def shares(self) -> tuple[float, ...]:
        """Each arm's, in burn-in and under a fixed design. A closed arm's is 0."""
        second, closed = (
            self.design.initial_probability,
            self.positions("closed_arms", self.closed_arms),
        )
        if len(self.arms) == 2:
            second = self.design.ratio[1] / sum(self.design.ratio) if self.design.ratio else second
            return 1 - second, second
        ratio = self.design.ratio or (1.0,) * len(self.arms)
        parts = [0.0 if arm in closed else part for arm, part in enumerate(ratio)]
        return tuple(part / sum(parts) for part in parts)

    @cached_property
    def open_arms(self) -> list[int]:
        return [arm for arm, share in enumerate(self.shares) if share]

    @cached_property
    def open_arm_names(self) -> list[str]:
        return [self.arms[arm] for arm in self.open_arms]

    @cached_property
    def arm_weights(self) -> tuple[float, ...]:
        """The best shares go as these times the arms' SDs. Empty if all are equal."""
        return arm_weights(self.comparisons, self.open_arms)

    @cached_property
    def balancing(self) -> Balancing | None:
        balance = self.design.balance
        return Balancing.of(balance, self.covariates, self.shares) if balance else None

    @cached_property
    def comparisons(self) -> tuple[Comparison, ...]:
        """The family that the trial is for: its contrasts, or else each arm against the control."""
        return tuple(map(self.contrast, self.analysis.contrasts)) or tuple(
            self.pair(arm, self.arms[0]) for arm in self.arms[1:]
        )

    @property
    def is_one_pair(self) -> bool:
        """Whether a question need not say which arms it is about."""
        return len(self.arms) == 2 and not self.analysis.contrasts

    def outcome_name(self, given: str | None) -> str | None:
        """As the protocol spells it, or None for the primary outcome."""
        if given is None:
            return None
        name = choose("outcome", given, [PRIMARY, *(o.name for o in self.secondary_outcomes)])
        return None if name == PRIMARY else name

    @cached_property
    def outcomes(self) -> dict[str | None, Outcome]:
        """By `outcome_name`."""
        return {None: self.outcome, **{one.name: one for one in self.secondary_outcomes}}

    def stage(self, number: object) -> Stage:
        """The first is 1."""
        stages = {str(place): stage for place, stage in enumerate(self.stages, start=1)}
        return stages[choose("stage", number, list(stages))]

    def pair(self, arm: str, versus: str) -> Comparison:
        (first,), (second,) = self.positions("arm", [arm]), self.positions("versus", [versus])
        if first == second:
            raise InvalidInput(f"arm: got {shown(arm)}, which is also the arm to compare it with")
        weights = tuple(float(a == first) - (a == second) for a in range(len(self.arms)))
        return Comparison(weights, self.arms[first], self.arms[second])

    def contrast(self, contrast: Contrast) -> Comparison:
        field = f"analysis.contrasts ({shown(contrast.name)})"
        by_arm = dict(zip(self.positions(field, contrast.weights), contrast.balanced, strict=True))
        weights = tuple(by_arm.get(arm, 0.0) for arm in range(len(self.arms)))
        return Comparison(weights, contrast=contrast.name)

    def positions(self, field: str, arms: Iterable[str]) -> list[int]:
        return [self.arms.index(choose(field, arm, self.arms)) for arm in arms]

    @property
    def fixed_regimes(self) -> list[tuple[str, ...]]:
        """Every way to choose one arm at each stage."""
        return list(product(*(stage.arms for stage in self.stages)))

    @property
    def known_sites(self) -> tuple[str, ...]:
        return self.sites or tuple(self.design.site_probabilities)

    @cached_property
    def site_plans(self) -> dict[str, SitePlan]:
        return site_plans(self.known_sites, self.site_targets, self.site_caps, self.closed_sites)

    def check_site(self, site: str | None) -> str | None:
        return choose("site", site, self.known_sites) if self.known_sites else site

    @model_validator(mode="before")
    @classmethod
    def _default_clip_suits_the_arms(cls, fields: Any) -> Any:
        """Past five arms, the usual clip would leave a design little or nothing to move."""
        if isinstance(fields, dict) and isinstance(arms := fields.get("arms"), list | tuple):
            design = fields.get("design", {})
            if len(arms) > 5 and isinstance(design, dict):
                return fields | {"design": {"min_probability": round(0.5 / len(arms), 3)} | design}
        return fields

    @model_validator(mode="after")
    def _arms_are_sound(self) -> Self:
        design, count = self.design, len(self.arms)
        for stage in self.stages:
            require_distinct(stage.arms, "arms")
        if design.ratio and len(design.ratio) != count:
            raise ValueError(
                f"design.ratio: got {len(design.ratio)} numbers; allowed: one for each of the "
                f"{count} arms, {listed(self.arms)}"
            )
        closed = set(self.positions("closed_arms", self.closed_arms))
        if 0 in closed:
            raise ValueError(f"closed_arms: the control, {shown(self.arms[0])}, cannot be closed")
        if len(closed) == count - 1:
            raise ValueError("closed_arms: an arm must stay open beside the control")
        for_two_arms = {
            "later_stages": self.later_stages,
            "design.initial_probability": design.initial_probability != 0.5,
            "design.site_probabilities": design.site_probabilities,
            "design.kind 'benefit'": design.kind == "benefit",
            "a policy's probability": any(
                case.arm is None for policy in self.analysis.policies for case in policy.cases
            ),
        }
        most = max(len(stage.arms) for stage in self.stages)
        for field, is_used in for_two_arms.items():
            if is_used and most > 2:
                hint = ". Give design.ratio instead" * field.endswith("initial_probability")
                raise ValueError(f"{field}: needs two arms, and there are {most}{hint}")
        self._check_clip()
        return self

    def _check_clip(self) -> None:
        low, shares = self.design.min_probability, [share for share in self.shares if share]
        if low * len(shares) > 1 + 1e-12:
            raise ValueError(
                f"design.min_probability: got {low:g}, which {len(shares)} open arms cannot all "
                f"have; allowed: at most 1/{len(shares)}"
            )
        if self.design.kind != "fixed" and min(shares) < low - 1e-12:
            raise ValueError(
                f"design.ratio: gives one arm a share of {min(shares):.3g}, which is below "
                f"min_probability ({low:g})"
            )

    @model_validator(mode="after")
    def _variables_are_sound(self) -> Self:
        require_distinct((covariate.name for covariate in self.all_covariates), "covariate names")
        for covariate in self.all_covariates:
            if folded(covariate.name) in RESERVED or is_taken(self.outcomes, covariate.name):
                raise ValueError(
                    f"covariates: the name {shown(covariate.name)} is taken by a column of the "
                    "exports; choose another"
                )
        if len(self.all_covariates) > MAX_COVARIATES:
            raise ValueError(f"covariates: at most {MAX_COVARIATES} over all stages")
        if sum(len(covariate.levels) for covariate in self.all_covariates) > MAX_LEVELS_IN_ALL:
            raise ValueError(f"covariates: at most {MAX_LEVELS_IN_ALL} levels in all")
        check_outcomes(
            self.outcome, self.secondary_outcomes, self.design, self.analysis, len(self.stages)
        )
        return self

    @model_validator(mode="after")
    def _design_is_sound(self) -> Self:
        if self.seed is not None and not self.test:
            raise ValueError('seed: makes assignments predictable, so it needs "test": true')
        require_distinct(self.sites, "sites")
        _ = self.balancing  # refuses what does not fit the covariates or the ratio
        by_site = self.design.site_probabilities
        if by_site and self.sites and set(by_site) != set(self.sites):
            raise ValueError(f"design.site_probabilities: must name just {listed(self.sites)}")
        if by_site and set(by_site.values()) in ({0}, {1}):
            raise ValueError("design.site_probabilities: some site must be able to give each arm")
        if self.later_stages and (by_site or self.design.kind == "benefit"):
            raise ValueError("later_stages: cannot go with site_probabilities or a benefit design")
        for index, stage in enumerate(self.stages):
            self._check_conditions("later_stages.randomize_if", stage.randomize_if, index)
        return self

    @model_validator(mode="after")
    def _conduct_is_sound(self) -> Self:
        require_distinct((criterion.name for criterion in self.eligibility), "eligibility names")
        _ = self.site_plans  # refuses an unknown site
        if self.kits and self.later_stages:
            raise ValueError("kits: cannot go with later_stages, since a kit holds one arm")
        if self.kits and any(folded(covariate.name) == "kit" for covariate in self.covariates):
            raise ValueError("covariates: the name 'kit' is taken by a column of the exports")
        return self

    @model_validator(mode="after")
    def _plan_is_sound(self) -> Self:
        plan = self.analysis
        if plan.looks and self.planned_size is None:
            raise ValueError("planned_size: is required when analysis.looks is given")
        plan.target(self.outcome)  # refuses an aim that does not suit it
        for name in plan.adjust_for or ():
            if name != SITE:
                self._covariate("analysis.adjust_for", name, len(self.later_stages))
        for subgroup in plan.subgroups:
            self._check_conditions("analysis.subgroups", subgroup.where, 0)
        for contrast in plan.contrasts:
            self.contrast(contrast)
        for policy in plan.policies:
            self._check_policy(policy)
        return self

    def _check_policy(self, policy: Policy) -> None:
        field = f"analysis.policies ({shown(policy.name)})"
        for case in policy.cases:
            if case.stage > len(self.stages):
                raise ValueError(f"{field}: the trial has no stage {case.stage}")
            self._check_conditions(field, case.where, case.stage - 1)
            if case.arm is not None:
                choose(field, case.arm, self.stages[case.stage - 1].arms)
        for stage in range(1, len(self.stages) + 1):
            if not any(case.stage == stage and not case.where for case in policy.cases):
                raise ValueError(f"{field}: stage {stage} needs a last case with no `where`")

    def _check_conditions(self, field: str, conditions: Sequence[Condition], stage: int) -> None:
        for condition in conditions:
            covariate = self._covariate(field, condition.covariate, stage)
            if bool(covariate.levels) != bool(condition.levels):
                needs = "levels" if covariate.levels else "at_least or below"
                raise ValueError(f"{field}: {shown(covariate.name)} is tested with {needs}")
            for level in condition.levels:
                choose(field, level, covariate.levels)

    def _covariate(self, field: str, name: str, stage: int) -> Covariate:
        known = {c.name: c for c in self.all_covariates[: self.widths[stage]]}
        if name not in known:
            raise ValueError(f"{field}: got {shown(name)}; allowed: {listed(known)}")
        return known[name]
