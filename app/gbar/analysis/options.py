"""What a user asks of a table. Every column is known by its name."""

from collections.abc import Sequence
from typing import Annotated, Any, Self, get_args

from pydantic import Field, field_validator, model_validator

from gbar.errors import shown
from gbar.inference.estimands import EstimatorName
from gbar.protocol import Value
from gbar.protocol.design import Part
from gbar.protocol.kinds import KindName
from gbar.protocol.plan import OutcomeModelName
from gbar.protocol.values import listed
from gbar.tabular.by_arm import arms_under, for_arm

_WAYS = ("probability", "ratio", "average_design", "site", "own_probability")


class Options(Value):
    """The fields are those of `gbar.analyze`."""

    arm: str
    treatment: Any
    control: Any
    all_arms: bool
    contrast: str | dict[str, float] | None
    outcome: str
    event: Any
    outcome_type: KindName | None
    event_column: str | None
    horizon: float | None
    levels: tuple[str, ...] | None
    exposure: str | None
    outcome_min: float | None
    outcome_max: float | None
    covariates: tuple[str, ...] | None
    categorical: tuple[str, ...]
    order: str | None
    id: str | None

    probability: float | None = Field(gt=0, lt=1)
    ratio: dict[str, Part] | None = Field(min_length=2)
    average_design: str | None
    own_probability: str | None
    site: str | None
    site_probabilities: dict[str, float | str] | None

    estimator: EstimatorName | None
    outcome_model: Any
    initial: Annotated[tuple[str, ...], Field(min_length=1, max_length=2)] | None
    refit: bool
    planned_size: int | None = Field(ge=1)

    @property
    def columns(self) -> list[str]:
        """Those that the table must have. Any other may be the stem of one for each arm."""
        named = (
            self.arm,
            self.outcome,
            self.site,
            self.order,
            self.id,
            self.event_column,
            self.exposure,
        )
        return [name for name in named if name is not None] + list(self.covariates or ())

    def design_columns(self, present: Sequence[str]) -> list[str]:
        """Those that say how a unit was assigned, or what was predicted for it."""
        by_site = sorted(c for c in (self.site_probabilities or {}).values() if isinstance(c, str))
        named = (self.average_design, self.own_probability, self.site, *by_site)
        stems = [name for name in named if name is not None] + list(self.initial or ())
        return stems + sorted(for_arm(s, arm) for s in stems for arm in arms_under(s, present))

    @property
    def pools_sites(self) -> bool:
        """Whether the site says how arms were assigned. Beside another way, it is a covariate."""
        return self.site is not None and not self._ways

    @property
    def _ways(self) -> list[str]:
        return [name for name in _WAYS if name != "site" and getattr(self, name) is not None]

    @property
    def asks_for_a_fit(self) -> bool:
        return self.refit or self.outcome_model is not None

    @field_validator("outcome_model")
    @classmethod
    def _is_a_name_or_an_estimator(cls, model: Any) -> Any:
        names = get_args(OutcomeModelName)
        if model is None or (isinstance(model, str) and model in names):
            return model
        methods = ("fit", "predict", "get_params")
        if isinstance(model, type) or not all(hasattr(model, method) for method in methods):
            raise ValueError(f"allowed: {listed(names)} or, in Python, a scikit-learn estimator")
        from sklearn.base import is_classifier  # already loaded, or `model` would not exist

        if is_classifier(model) and not hasattr(model, "predict_proba"):
            raise ValueError("a classifier needs `predict_proba`")
        return model

    @model_validator(mode="after")
    def _gives_one_design(self) -> Self:
        given = self._ways + ["site"] * (self.pools_sites or self.site_probabilities is not None)
        if self.site_probabilities is not None and self.site is None:
            raise ValueError("site_probabilities: needs the `site` column")
        if len(given) != 1 and given != ["average_design", "own_probability"]:
            raise ValueError(
                f"Say how arms were assigned with one of {', '.join(f'`{way}`' for way in _WAYS)}; "
                f"got {' and '.join(f'`{way}`' for way in given) or 'none'}."
            )
        for site, chance in (self.site_probabilities or {}).items():
            if isinstance(chance, float) and not 0 <= chance <= 1:
                raise ValueError(
                    f"site_probabilities: got {chance:g} for {shown(site)}; allowed: 0 to 1"
                )
        if self.initial and self.asks_for_a_fit:
            raise ValueError(
                "initial: replaces the fit, so `outcome_model` and `refit` cannot apply"
            )
        return self

    @model_validator(mode="after")
    def _asks_one_thing(self) -> Self:
        asked = ["`all_arms`"] * self.all_arms
        asked += [f"`{n}`" for n in ("treatment", "contrast") if getattr(self, n) is not None]
        if len(asked) > 1:
            raise ValueError(
                f"Got {' and '.join(asked)}; give one. `treatment` and `contrast` each ask for "
                "one comparison, and `all_arms` for the whole family."
            )
        return self
