"""What a kind of outcome has to say."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

if TYPE_CHECKING:
    from gbar.arrays import Flags, Floats, Ints

Range = tuple[float | None, float | None]
Scale = Literal["identity", "log", "logit"]


class Result(NamedTuple):
    """One unit's outcome, as it is stored."""

    value: float
    extent: float | None = None  # the days followed, or the exposure


class Entry(NamedTuple):
    """A field of a report, and so of a form, a file and an export."""

    name: str
    title: str
    column: str = "outcome"  # in exports
    default: float | None = None  # it is required if it has none


class Quantity(NamedTuple):
    """An estimand. Its interval is made on `scale`, where 0 means that the arms are alike."""

    title: str
    scale: Scale = "identity"
    compares: bool = True  # or else it is about one arm or regime

    @property
    def null(self) -> float | None:
        return {"identity": 0.0, "log": 1.0, "logit": 0.5}[self.scale] if self.compares else None


def of_means(measure: str, **ratios: str) -> dict[str, Quantity]:
    """The estimands of an outcome that is analysed by its mean."""
    return {
        "ate": Quantity(f"Difference in {measure}"),
        "mean_control": Quantity(measure.capitalize(), compares=False),
        "mean_treatment": Quantity(measure.capitalize(), compares=False),
        **{name: Quantity(title, "log") for name, title in ratios.items()},
        "regime_mean": Quantity(f"{measure.capitalize()} under a regime", compares=False),
        "regime_contrast": Quantity("Difference between two regimes"),
    }


@dataclass(frozen=True)
class Kind(ABC):
    """A subclass's dataclass fields are the settings that it takes from the protocol's outcome."""

    name: ClassVar[str]
    measure: ClassVar[str]
    """What an arm's summary is called."""
    estimands: ClassVar[Mapping[str, Quantity]]
    """The default comes first. The design and the looks serve that one."""
    entries: ClassVar[tuple[Entry, ...]] = (Entry("value", "Outcome"),)
    """The value's, and then the extent's if it has one."""
    link: ClassVar[Literal["identity", "logit"]] = "identity"
    """Of its models. Under "logit", the design takes the variance from the mean."""
    limits: ClassVar[Range] = (None, None)
    """Those that every outcome of the kind has. A protocol can give others only in their place."""
    models: ClassVar[tuple[str, ...]] = ("spline", "glm", "super_learner")
    """The outcome models that can fit it."""
    shared_settings: ClassVar[tuple[str, ...]] = ("min", "max", "follow_up_days")
    """Those of the settings that several kinds have which this one takes."""

    def check_settings(self) -> None:  # noqa: B027
        """Raises `ValueError` if the protocol has left out what the kind needs."""

    @property
    def answers(self) -> Mapping[str, float]:
        """Its only values by their names, if it has a few."""
        return {}

    @property
    def by_mean(self) -> bool:
        """Whether it is analysed by its mean, as later stages, policies and `benefit` need."""
        return "ate" in self.estimands

    @property
    def default_estimand(self) -> str:
        return next(iter(self.estimands))

    @property
    def ratios(self) -> dict[str, str]:
        """The estimands that divide one arm by another, and what each is called."""
        return {name: it.title for name, it in self.estimands.items() if it.scale == "log"}

    @abstractmethod
    def read(self, value: object, allowed: Range) -> float:
        """A reported value as it is stored."""

    def read_extent(self, extent: object, elapsed: float | None) -> float | None:
        """`elapsed` is the days since the unit's randomization, if they are known."""
        return None

    def check_column(self, values: Iterable[object]) -> None:  # noqa: B027
        """Refuses a file's values as a whole, if some that `read` accepts would be misread."""

    def correction(self, old: Result, new: Result) -> str | None:
        """What a new report would undo, or None if it repeats or merely extends the old one.

        Sites read this, so it quotes no result.
        """
        return None if new == old else "has another outcome on record"

    def report(self, result: Result) -> dict[str, object]:
        """The fields that would be read as this result, for replies and exports."""
        return {entry.name: number for entry, number in zip(self.entries, result, strict=False)}

    @property
    def times(self) -> Sequence[float]:
        """If follow-up grows: the days that end the intervals in which it is analysed."""
        return ()

    def reach(self, elapsed: "Floats", extents: "Floats", final: bool) -> "Floats | None":
        """If follow-up grows: how much of it counts, for units enrolled so many days ago."""
        return None

    def matured(self, reach: "Floats") -> "Flags":
        """If follow-up grows: the units that could have had all of it that is analysed."""
        return reach >= self.times[-1]

    def is_unfinished(self, values: "Floats", extents: "Floats") -> "Flags | bool":
        """If follow-up grows: the units that have a report, and are awaited for another."""
        return False

    def scores(self, values: "Floats", extents: "Floats", arms: "Ints") -> "Floats":
        """What each unit adds to the default estimand's influence function, before any weight.

        The design follows their variance. Units are in order of enrolment, and NaN is left out.
        """
        return values

    @abstractmethod
    def doubt(self, outcomes: "Sequence[Floats]", influence: "Floats") -> str | None:
        """Why an interval on these arms' outcomes may be too narrow, if it may."""
