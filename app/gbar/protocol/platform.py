"""Opening and closing the arms of a platform trial."""

from typing import Self

from pydantic import Field, model_validator

from gbar.errors import InvalidInput, shown
from gbar.protocol.design import MAX_ARMS, Part
from gbar.protocol.trial import Protocol
from gbar.protocol.values import Label, Value, choose, parse
from gbar.spelling import level_key


class ArmChange(Value):
    open: Label | None = Field(None, description="A new arm, or one that is closed")
    close: Label | None = None
    ratio: Part | None = Field(
        None, description="A new arm's part in `design.ratio`. The last arm's by default"
    )

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        if (self.open is None) == (self.close is None):
            raise ValueError("give either open or close")
        return self

    def applied_to(self, protocol: Protocol) -> Protocol:
        """An arm keeps its position for ever, so a new one goes last."""
        document, arms = protocol.model_dump(mode="json"), protocol.arms
        closed = {arms[arm] for arm in protocol.positions("closed_arms", protocol.closed_arms)}
        if self.open is not None and level_key(self.open) not in map(level_key, arms):
            if len(arms) == MAX_ARMS:
                raise InvalidInput(f"open: a trial can have at most {MAX_ARMS} arms in all")
            ratio = _ratio(protocol)
            document["arms"].append(self.open)
            document["design"] |= {"initial_probability": 0.5}
            if self.ratio or len(set(ratio)) > 1 or protocol.design.ratio:
                document["design"]["ratio"] = [*ratio, self.ratio or ratio[-1]]
        elif self.ratio is not None and not self._has_its_ratio(protocol):
            raise InvalidInput("ratio: is for a new arm. The others keep the part that they have.")
        elif self.open is not None:
            closed.discard(choose("open", self.open, arms))
        elif (arm := choose("close", self.close, arms)) == arms[0]:
            raise InvalidInput(f"close: {shown(arm)} is the control, which cannot be closed")
        elif len(closed := closed | {arm}) == len(arms) - 1:
            raise InvalidInput(
                f"close: {shown(arm)} is the last arm open beside the control. Open another "
                "first, or close the trial."
            )
        document["closed_arms"] = [arm for arm in arms if arm in closed]
        balancing = protocol.balancing
        if not (balancing and balancing.settings.block_sizes):
            return parse(Protocol, document)
        # Each block goes on holding the ratio as many times as it did.
        balance = document["design"]["balance"]
        repeats = [size // sum(balancing.ratio) for size in balance.pop("block_sizes")]
        changed = parse(Protocol, document).balancing or balancing
        balance["block_sizes"] = [times * sum(changed.ratio) for times in repeats]
        return parse(Protocol, document)

    def _has_its_ratio(self, protocol: Protocol) -> bool:
        """Then this may be the request that opened it, sent again."""
        arms = protocol.positions("open", [self.open] if self.open else [])
        return [_ratio(protocol)[arm] for arm in arms] == [self.ratio]


def _ratio(protocol: Protocol) -> list[float]:
    if protocol.design.ratio or len(protocol.arms) > 2:
        return list(protocol.design.ratio) or [1.0] * len(protocol.arms)
    return [round(share / protocol.shares[0], 12) for share in protocol.shares]
