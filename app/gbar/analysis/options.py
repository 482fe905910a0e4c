"""What a user asks of a table. Every column is known by its name."""

from typing import Any, Self, get_args

from pydantic import Field, field_validator, model_validator

from gbar.errors import shown
from gbar.inference.estimands import EstimatorName
from gbar.protocol import Value
from gbar.protocol.kinds import KindName
from gbar.protocol.plan import OutcomeModelName
from gbar.protocol.values import listed


class Options(Value):
    """The fields are those of `gbar.analyze`."""

    arm: str
    treatment: Any
    control: Any
    outcome: str
    event: Any
    outcome_type: KindName | None
    outcome_min: float | None
    outcome_max: float | None
    covariates: tuple[str, ...] | None
    categorical: tuple[str, ...]
    order: str | None
    id: str | None

    probability: float | None = Field(gt=0, lt=1)
    average_design: str | None
    own_probability: str | None
    site: str | None
    site_probabilities: dict[str, float | str] | None

    estimator: EstimatorName | None
    outcome_model: Any
    initial: tuple[str, str] | None
    refit: bool
    planned_size: int | None = Field(ge=1)

    @property
    def columns(self) -> list[str]:
        """Those that the table must have."""
        design = (self.average_design, self.own_probability, self.site)
        named = (self.arm, self.outcome, *design, self.order, self.id, *(self.initial or ()))
        return [name for name in named if name is not None] + list(self.covariates or ())

    @property
    def design_columns(self) -> list[str]:
        """Those that say how a unit was assigned, or what was predicted for it."""
        by_site = sorted(c for c in (self.site_probabilities or {}).values() if isinstance(c, str))
        named = (self.average_design, self.own_probability, self.site, *by_site)
        return [name for name in named if name is not None] + list(self.initial or ())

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
        ways = ["probability", "average_design", "site", "own_probability"]
        given = [name for name in ways if getattr(self, name) is not None]
        if len(given) != 1 and given != ["average_design", "own_probability"]:
            raise ValueError(
                f"Say how arms were assigned with one of {', '.join(f'`{way}`' for way in ways)}; "
                f"got {' and '.join(f'`{way}`' for way in given) or 'none'}."
            )
        if self.site_probabilities is not None and self.site is None:
            raise ValueError("site_probabilities: needs the `site` column")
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
