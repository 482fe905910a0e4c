"""The shapes of the service's answers. /docs describes each field."""

from typing import Any, NotRequired, TypedDict


class CreatedTrial(TypedDict):
    id: str
    keys: dict[str, str]
    warnings: list[str]


class TrialSummary(TypedDict):
    id: str
    title: str | None
    status: str
    disclosure: str
    test: bool


class Counts(TypedDict):
    enrolled: int
    observed: int
    missing: int
    pending: int
    overdue: int


class SiteCounts(Counts):
    site: str | None
    target: int | None
    cap: int | None
    closed: bool
    screen_failures: int
    has_kits: bool | None


class Screening(TypedDict):
    assessed: int
    failures: int
    by_criterion: dict[str, int]


class DueLook(TypedDict):
    number: int
    planned_at: int
    analyzed: int
    final: bool


class Progress(TypedDict):
    information_fraction: float
    projected_size: int
    needed_size: int | None
    look_due: bool
    next_look: DueLook | None
    enough_enrolled: bool


class PlanAmendment(TypedDict):
    entry: int
    at: str
    fields: list[str]
    after_unblinding: bool


class Overview(TypedDict):
    id: str
    status: str
    role: str
    counts: Counts
    secondary_counts: dict[str, Counts]
    withdrawn: int
    randomized_in_error: int
    screening: Screening
    sites: list[SiteCounts]
    protocol: dict[str, Any]
    look_due: DueLook | None
    plan_amendments: list[PlanAmendment]
    warnings: list[str]


class Assignment(TypedDict):
    """What the trial's disclosure hides is left out."""

    unit_id: str
    sequence: int
    enrolled_at: str
    stage: NotRequired[int]
    randomized: NotRequired[bool]
    arm: NotRequired[str]
    code: NotRequired[str]
    kit: NotRequired[str]
    outside: NotRequired[str]
    probability: NotRequired[float | None]
    probabilities: NotRequired[dict[str, float]]
    design_probability: NotRequired[float | None]
    design_probabilities: NotRequired[dict[str, float]]
    design_version: NotRequired[int]
    warnings: NotRequired[list[str]]


class Outcome(TypedDict):
    unit_id: str
    sequence: int
    value: float | str | None
    missing: bool
    outcome: NotRequired[str]
    exposure: NotRequired[float]
    event: NotRequired[bool]
    days: NotRequired[float]


class Receipt(TypedDict):
    unit_id: str
    changed: bool
    warnings: NotRequired[list[str]]


class RecordedAssignment(TypedDict):
    unit_id: str
    sequence: int
    changed: bool


class Shelf(TypedDict):
    site: str | None
    available: dict[str, int]
    can_randomize: bool
    low: bool


class KitRecord(TypedDict):
    kit: str
    arm: str
    site: str | None
    expires: str | None
    status: str
    unit_id: str | None


class Inventory(TypedDict):
    sites: list[Shelf]
    kits: list[KitRecord]


class KitReceipt(TypedDict):
    changed: int


class ReplacedKit(TypedDict):
    unit_id: str
    kit: str
    changed: bool


class ImportReport(TypedDict):
    dry_run: bool
    rows: int
    new: int
    corrected: int
    unchanged: int
    screened_out: NotRequired[int]
    skipped: int
    columns: dict[str, str]
    warnings: list[str]
    assignments: list[Assignment]


class RowProblem(TypedDict):
    row: int
    unit_id: str | None
    detail: str


class Conventional(TypedDict):
    model: str
    estimate: float
    std_error: float
    ci_low: float
    ci_high: float
    p_value: float
    estimand: str | None
    log_rank_p_value: float | None


class Estimate(TypedDict):
    estimator: str
    estimand: str
    subgroup: str | None
    regime: str | None
    versus: str | None
    arm: str | None
    contrast: str | None
    estimate: float
    std_error: float
    degrees_of_freedom: float | None
    ci_low: float
    ci_high: float
    p_value: float
    z: float
    alpha: float
    anytime_low: float
    anytime_high: float
    interval_guide: str
    n_enrolled: int
    n_analyzed: int
    n_pending: int
    n_missing: int
    n_excluded: int
    n_subgroup: int | None
    outcome: str | None
    n_matured: int | None
    n_compared: int | None
    n_not_concurrent: int | None
    method: int
    conventional: Conventional | None
    diagnostics: dict[str, Any]
    warnings: list[str]
    n_outside: int | None
    plan_amendments: list[PlanAmendment] | None


class Comparison(Estimate):
    adjusted_p_value: float
    step_down_p_value: float
    simultaneous_low: float
    simultaneous_high: float


class Unavailable(TypedDict):
    arm: str | None
    versus: str | None
    contrast: str | None
    reason: str


class Comparisons(TypedDict):
    comparisons: list[Comparison]
    unavailable: list[Unavailable]


class Rerandomization(TypedDict):
    p_value: float
    replications: int


class Final(TypedDict):
    estimate: float
    ci_low: float
    ci_high: float
    p_value: float
    one_sided_p_value: float


class Verdict(TypedDict):
    information_fraction: float
    information: float | None
    guarded_information: float | None
    alpha_spent: float
    boundary: float
    futility_z: float | None
    z: float
    recommendation: str
    conditional_power: float | None
    conditional_power_at_estimate: float | None
    repeated_ci_low: float
    repeated_ci_high: float
    last: bool
    after_stopping: Final | None
    final: bool | Final
    result: Estimate


class ComparisonVerdict(Verdict):
    arm: str | None
    versus: str | None
    contrast: str | None
    weighted_units: float


class Look(Verdict):
    number: int
    taken_at: str
    data_entry: int
    comparisons: list[ComparisonVerdict] | None
    unavailable: list[Unavailable] | None
    matured: int | None
    comparison_alpha: float | None


class Key(TypedDict):
    id: str
    name: str
    role: str
    trial: str | None
    site: str | None
    status: str
    created_at: str
    expires_at: str | None
    revoked_at: str | None


class IssuedKey(Key):
    key: str
