"""What a protocol's outcomes must agree with in the rest of it."""

import re
from collections.abc import Mapping, Sequence

from gbar.errors import shown
from gbar.protocol.design import Design
from gbar.protocol.plan import AnalysisPlan
from gbar.protocol.values import folded, require_distinct
from gbar.protocol.variables import Outcome, SecondaryOutcome

MAX_SECONDARY_OUTCOMES = 20
PRIMARY = "primary"
_COLUMNS = r"outcome(_(event|exposure|status|reach|type|name))?(\.|$)|average_design_interval_"


def is_taken(outcomes: Mapping[str | None, Outcome], column: str) -> bool:
    """Whether exports may need this name. Trials with one plain outcome predate these columns."""
    is_plain = len(outcomes) == 1 and outcomes[None].kind.by_mean
    return not is_plain and bool(re.match(_COLUMNS, folded(column)))


def check_outcomes(
    primary: Outcome,
    secondary: Sequence[SecondaryOutcome],
    design: Design,
    plan: AnalysisPlan,
    stages: int,
) -> None:
    require_distinct((outcome.name for outcome in secondary), "the names of secondary_outcomes")
    for named in secondary:
        if folded(named.name) == PRIMARY:
            raise ValueError(f"secondary_outcomes: {shown(named.name)} names the primary outcome")
    for outcome in (primary, *secondary):
        kind, is_primary = outcome.kind, outcome is primary
        conflicts = {
            "later_stages": stages > 1 and not kind.by_mean,
            "design.kind 'benefit'": is_primary and design.kind == "benefit" and not kind.by_mean,
            "analysis.policies": is_primary and plan.policies and not kind.by_mean,
            f"analysis.outcome_model {plan.outcome_model!r}": plan.outcome_model not in kind.models,
        }
        for field, conflict in conflicts.items():
            if conflict:
                raise ValueError(f"{field}: cannot go with an outcome of type {outcome.type!r}")
