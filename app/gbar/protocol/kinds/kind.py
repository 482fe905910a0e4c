"""What a kind of outcome has to say."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from gbar.arrays import Floats

Range = tuple[float | None, float | None]


class Kind(ABC):
    name: str
    link: Literal["identity", "logit"]
    """Of its models. Under "logit", the design takes the variance from the mean."""
    limits: Range = (None, None)
    """Those that every outcome of the kind has. A protocol can give others only in their place."""
    answers: Mapping[str, float] = {}
    """Its only values by their names, if it has a few."""
    ratios: Mapping[str, str]
    """The estimands that divide one arm by another, and what each is called."""
    measure: str
    """What an arm's mean is called."""

    @abstractmethod
    def read(self, value: object, allowed: Range) -> float:
        """A reported value as it is stored."""

    @abstractmethod
    def doubt(self, outcomes: "Sequence[Floats]", influence: "Floats") -> str | None:
        """Why an interval on these arms' outcomes may be too narrow, if it may."""
