"""What a simulation reports. This is the JSON of `gbar simulate --json`."""

from pydantic import Field

from gbar.inference.estimands import Question
from gbar.protocol import Value
from gbar.simulation.scenario import Scenario


class Row(Value):
    """Bias, variance and MSE are on the test's scale, as a log. What does not apply is null."""

    design: str
    estimator: str
    estimand: str
    arm: str | None = None
    versus: str | None = None
    contrast: str | None = None
    n: int
    truth: float
    not_estimable: int = Field(description="Trials with too little data; the rest leave them out")
    bias: float | None = None
    variance: float | None = None
    mse: float | None = None
    coverage: float | None = None
    oracle_coverage: float | None = Field(None, description="With the Monte Carlo SD as the SE")
    power: float | None = Field(None, description="The share that reject 0, or 1 for a ratio")
    type_1_error: float | None = Field(None, description="The share that reject the true value")
    variance_bound: float | None = Field(None, description="P D(Q₀, ḡ)², on the n·Var scale")
    relative_variance: float | None = Field(None, description="Against 1:1, on the same patients")
    patients_saved: float | None = Field(None, description="Further patients that 1:1 would need")
    mc_error: dict[str, float] = Field({}, description="Each figure's Monte Carlo standard error")


class Yardstick(Value):
    """A design with the first estimator, beside a rival with ANCOVA, on the same patients."""

    design: str
    rival: str = Field(description="`blocks` is best practice")
    estimand: str
    n: int
    patients_needed: float = Field(description="By the rival, for the power that the design has")
    variance_ratio: float = Field(
        description="The design's over the rival's, with control variates"
    )
    plain_variance_ratio: float = Field(description="The same without them")
    power_gain: float = Field(description="The design's power less the rival's")
    mc_error: dict[str, float]


class FamilyRow(Value):
    """The first estimand's comparisons together, by the first estimator."""

    design: str
    n: int
    family_error: float = Field(description="Some simultaneous interval misses its true value")
    any_power: float = Field(description="Some simultaneous interval leaves out no effect")
    summed_bound: float | None = Field(None, description="Its optimum is `oracle_bound`")
    mc_error: dict[str, float]


class Predictability(Value):
    design: str
    guessed_right: float = Field(description="By recruiters who know their own site's arms")
    mc_error: dict[str, float]


class Monitoring(Value):
    """Repeated looks at the first estimand, by the first estimator.

    With several comparisons, the planned looks' figures are for any of them crossing. The
    boundaries and the other intervals' misses are those of the first.
    """

    design: str
    anytime_miss: float = Field(description="Trials whose anytime interval missed at some size")
    naive_miss: float = Field(description="The same for the plain interval")
    look_sizes: list[int] = []
    boundaries: list[float] = []
    stopping_probabilities: list[float] = Field(
        [], description="Of stopping for effect at each look"
    )
    expected_sample_size: float | None = Field(None, description="Enrolled, pending units included")
    power: float | None = None
    type_1_error: float | None = None
    mc_error: dict[str, float] = {}


class Stopping(Value):
    """Trials that followed the protocol's aim. With several arms, any comparison counts."""

    design: str
    power: float = Field(description="Showed the effect, obeying the futility boundaries")
    crossed: float = Field(
        description="The same, ignoring them. With no effect, the one-sided error"
    )
    mean_size: float = Field(description="Enrolled, pending units included")
    against_best_practice: float | None = Field(
        None, description="Its mean size, over that of blocks"
    )
    reached_planned_size: float
    mc_error: dict[str, float]


class Report(Value):
    best_practice: Yardstick | None = Field(description="The main design's, at the last size")
    scenario: Scenario
    replications: int
    seed: int
    oracle_bound: float | None
    equal_bound: float | None = Field(description="The variance bound under 1:1")
    yardsticks: list[Yardstick]
    rows: list[Row]
    rival_rows: list[Row]
    families: list[FamilyRow]
    predictability: list[Predictability]
    monitoring: list[Monitoring]
    stopping: list[Stopping] = Field([], description="With an aim, this is all that is measured")
    verdicts: list[str]


def estimand_label(question: Question) -> str:
    regimes = " vs ".join(
        filter(None, [question.regime, question.arm, question.contrast, question.versus])
    )
    label = f"{question.estimand}({regimes})" if regimes else question.estimand
    label += f" of {question.outcome}" if question.outcome else ""
    return f"{label} in {question.subgroup}" if question.subgroup else label
