"""The question that a plan answers: what is assumed, what is to be shown, and with which arms."""

from dataclasses import dataclass
from typing import Any, Self

from pydantic import Field

from gbar.errors import InvalidInput
from gbar.planning.outcomes import AnyAssumed, Assumed
from gbar.protocol import Looks, Protocol, Value, parse
from gbar.protocol.aim import DIFFERENCES, RATIOS, Compared, Target, off_scale
from gbar.protocol.values import listed


class Request(Value):
    """A planner's answers. What is left out comes from a protocol, or else has its default."""

    outcome: AnyAssumed
    difference: float | None = None
    effect_ratio: float | None = None
    estimand: Compared | None = None
    margin: float | None = None
    power: float | None = None
    alpha: float | None = None
    higher_is_better: bool | None = Field(None, description="The way the effect points, by default")
    fractions: tuple[float, ...] | None = None
    spending: str | None = None
    futility: str | None = Field(None, description="`none` drops a protocol's")
    arms: tuple[str, ...] | None = None
    ratio: tuple[float, ...] | None = None
    dropout: float = Field(0, ge=0, le=0.95, description="The share who will have no outcome")


@dataclass(frozen=True)
class Brief:
    assumed: Assumed
    dropout: float
    document: dict[str, Any]  # the protocol as its author would write it, with no size yet
    protocol: Protocol  # the same, parsed
    target: Target

    @classmethod
    def of(cls, request: Request, base: Protocol | None = None, is_own: bool = True) -> Self:
        """Unless `base` is the planner's own, it does not say which way is better."""
        assumed = request.outcome
        if base and base.outcome.type != assumed.type:
            raise InvalidInput(
                f"The protocol's outcome is {base.outcome.type}, and these assumptions are for a "
                f"{assumed.type} one."
            )
        if base and base.later_stages:
            raise InvalidInput("A trial with later_stages has no classical size. Simulate it.")
        document: dict[str, Any] = {"id": "my-trial"}
        if base:
            document = base.model_dump(mode="json", exclude_defaults=True)
        analysis = document.setdefault("analysis", {})
        analysis |= _stated(alpha=request.alpha)
        analysis["aim"] = aim = _aim(request, analysis.get("aim") or {})
        analysis["looks"] = _looks(request, analysis.get("looks") or {"fractions": [1]})
        higher = request.higher_is_better
        if higher is None:
            higher = base.outcome.higher_is_better if base and is_own else _points_up(aim)
        outcome = assumed.protocol_fields | document.get("outcome", {})
        document["outcome"] = outcome | {"higher_is_better": higher}
        _set_arms(request, document)
        protocol = parse(Protocol, document | {"planned_size": 1})
        assert protocol.analysis.aim
        target = protocol.analysis.aim.target(assumed.type, higher)
        return cls(assumed, request.dropout, document, protocol, target)

    @property
    def looks(self) -> Looks:
        assert self.protocol.analysis.looks
        return self.protocol.analysis.looks

    def protocol_document(self, planned_size: int) -> dict[str, Any]:
        """Ready to create a trial from."""
        design = self.document.get("design", {})
        design = design | {"balance": design.get("balance") or {"method": "lean"}}
        document = self.document | {"design": design, "planned_size": planned_size}
        parse(Protocol, document)
        return {name: document[name] for name in Protocol.model_fields if name in document}


def _stated(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _aim(request: Request, before: dict[str, Any]) -> dict[str, Any]:
    assumed, effect = (
        request.outcome,
        _stated(difference=request.difference, ratio=request.effect_ratio),
    )
    estimand = request.estimand or (None if effect else before.get("estimand"))
    ratios, differences = RATIOS[assumed.type], DIFFERENCES[assumed.type]
    if assumed.given is not None:
        if effect:
            raise InvalidInput("The effect is given twice: by the two arms, and on its own.")
        by_protocol = (ratios if before.get("ratio") else differences)[0] if before else None
        estimand = estimand or by_protocol or assumed.usual_estimand
        if estimand not in differences + ratios:
            raise InvalidInput(
                f"estimand: got {estimand!r}; allowed: {listed(differences + ratios)}"
            )
        value = assumed.compare(estimand, assumed.given, (2, 2))[0]
        field, value = "ratio", off_scale(estimand, value)
        if estimand in differences:
            field, value = "difference", value - off_scale(estimand, 0)
        effect = {field: float(f"{round(value, 14):.8g}")}
    kept = _stated(difference=before.get("difference"), ratio=before.get("ratio"))
    if not (effect or kept):
        raise InvalidInput(
            "Give the effect to plan for: a difference, a ratio, the treatment arm's value, or a "
            "protocol with analysis.aim."
        )
    if effect.keys() == kept.keys():
        estimand = estimand or before.get("estimand")
    elif effect and before.get("margin") and request.margin is None:
        raise InvalidInput("The protocol's margin is on another scale than this effect. Give one.")
    rest = _stated(power=before.get("power", 0.9), margin=before.get("margin"), estimand=estimand)
    return (effect or kept) | rest | _stated(power=request.power, margin=request.margin)


def _points_up(aim: dict[str, Any]) -> bool:
    """Whether the aim makes sense if higher is better. A margin on a difference cannot tell."""
    margin = aim.get("margin")
    if "ratio" not in aim:
        return bool(margin) or aim["difference"] > 0
    is_up = margin < 1 if margin else aim["ratio"] > 1
    return bool(is_up != (aim.get("estimand") == "hazard_ratio"))


def _looks(request: Request, before: dict[str, Any]) -> dict[str, Any]:
    fractions = request.fractions and list(request.fractions)
    looks = before | _stated(
        fractions=fractions, spending=request.spending, futility=request.futility
    )
    if request.futility == "none":
        del looks["futility"]
    elif request.futility and len(looks["fractions"]) == 1:
        raise InvalidInput("futility: needs an interim look, such as fractions of 0.5,1")
    return looks | {"by": "information"}


def _set_arms(request: Request, document: dict[str, Any]) -> None:
    if request.arms:
        document["arms"] = list(request.arms)
    elif request.ratio and len(request.ratio) > 2:
        document.setdefault("arms", numbered_arms(len(request.ratio)))
    if request.ratio:  # which an adaptive design would keep only through its burn-in
        design = {"kind": "fixed"} | document.get("design", {}) | {"ratio": list(request.ratio)}
        design.pop("initial_probability", None)
        document["design"] = design


def numbered_arms(count: int) -> list[str]:
    others = [f"treatment {number}" for number in range(1, count)]
    return ["control", *(["treatment"] if count == 2 else others)]
