"""Amending the protocol. No issued function, assignment or look can change by it."""

from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import Field
from sqlalchemy import select

from gbar.errors import Conflict, shown
from gbar.protocol import Protocol, Reason, parse
from gbar.storage.chain import Action, Row
from gbar.storage.tables import audit, protocols
from gbar.trials.access.roles import Permission, Scoped
from gbar.trials.service import Change
from gbar.trials.state import TrialState, plan_changes

SIGHTINGS = (Action.LOOK_TAKEN, Action.UNBLINDED_READ)
# Nobody reads a backup, a look counts when it is taken, and the rest lack arms or outcomes.
_NO_RESULTS = ("backup", "audit trail", "looks", "kits", "outside assignments")
_NEVER_AMENDED = ("id", "disclosure", "test", "seed")
_FREE = (
    *("title", "planned_size", "analysis", "refuse_similar_ids", "eligibility", "low_stock"),
    *("site_targets", "site_caps", "closed_sites"),
)
_FROZEN = (
    "the first enrolment froze this. An amendment can still widen a range, add a level or a site, "
    "add a secondary outcome, make a covariate optional, and change titles and labels, the "
    "checklist, the sites' limits, planned_size, refuse_similar_ids and the analysis plan."
)


class Amendment(Scoped):
    changes: dict[str, Any] = Field(
        description="A JSON merge patch (RFC 7396) of the protocol. Covariates, subgroups and "
        'policies can also be patched by name, as in `{"covariates": {"age": {"min": 16}}}`'
    )
    reason: Reason


def amend(change: Change, request: Amendment) -> bool:
    """Whether the protocol changed. `state.plan_amendments` then has any change of plan."""
    state = change.state
    change.caller.require(Permission.ADMINISTER)
    change.require_unlocked()
    old = state.protocol.model_dump(mode="json")
    new = parse(Protocol, _patched(old, request.changes)).model_dump(mode="json")
    if len(state):
        _keep_positions(old, new)
    changed = [name for name in new if new[name] != old[name]]
    if not changed:
        return False

    query = select(audit.c.entry, audit.c.action, audit.c.detail).where(
        audit.c.trial_id == state.protocol.id, audit.c.action.in_(SIGHTINGS)
    )
    sightings = [dict(row) for row in change.connection.execute(query).mappings()]
    row: Row = {"document": new}
    detail: Row = {"old": {n: old[n] for n in changed}, "new": {n: new[n] for n in changed}}
    late = judge(state, parse(Protocol, new), sightings)
    if late is not None:
        row |= {"plan_amended_at": change.at, "after_unblinding": late}
        detail["after_unblinding"] = late
    change.append(Action.PROTOCOL_AMENDED, {protocols: row}, reason=request.reason, detail=detail)
    return True


def judge(state: TrialState, amended: Protocol, sightings: Sequence[Row]) -> bool | None:
    """Refuses what this trial cannot take. `sightings` are its audit entries of those actions.

    Says whether anyone has seen unblinded results, or None unless a running trial's plan changes.
    """
    old, new = state.protocol.model_dump(mode="json"), amended.model_dump(mode="json")
    for name in _NEVER_AMENDED:
        if old[name] != new[name]:
            raise Conflict(f"changes.{name}: cannot be amended. Create another trial.")
    if not len(state):
        return None
    for fault in _faults(old, new):
        raise Conflict(f"changes.{fault}")
    has_looked = any(entry["action"] == Action.LOOK_TAKEN for entry in sightings)
    if has_looked and amended.analysis.schedule is None:
        raise Conflict("changes.analysis: a look has spent alpha, so the plan must keep its looks.")
    if has_looked and _tested(state.protocol) != _tested(amended):
        raise Conflict(
            "changes.analysis: a look has spent alpha, so the plan cannot gain or lose its aim, "
            "nor change the aim's margin or estimand, or what the looks go by."
        )
    if has_looked and any(
        c not in new["analysis"]["contrasts"] for c in old["analysis"]["contrasts"]
    ):
        raise Conflict(
            "changes.analysis: a look has tested the contrasts, so each must stay as it is. "
            "Others can be added."
        )
    if not plan_changes(state.protocol, amended):
        return None
    return any(
        0 < state.first_outcome_entry < entry["entry"]
        and (entry["detail"] or {}).get("read") not in _NO_RESULTS
        for entry in sightings
    )


def _tested(protocol: Protocol) -> object:
    target = protocol.analysis.target(protocol.outcome)
    return protocol.analysis.by_information, target and (target.estimand, target.null)


def _faults(old: Row, new: Row) -> Iterator[str]:
    """What a running trial cannot take. A field that is not named here is frozen."""
    for name, before in old.items():
        after = new[name]
        if name in _FREE or before == after:
            continue
        if name in ("arms", "closed_arms"):
            yield f"{name}: a running trial opens and closes arms by POST /trial/arms alone."
        elif name == "covariates":
            yield from _covariate_faults(name, before, after)
        elif name == "later_stages" and len(before) == len(after):
            for stage, amended in zip(before, after, strict=True):
                yield from _covariate_faults(name, stage["covariates"], amended["covariates"])
                if stage | {"covariates": None} != amended | {"covariates": None}:
                    yield f"{name}: {_FROZEN}"
        elif name == "outcome":
            yield from _outcome_faults("outcome: it", before, after)
        elif name == "secondary_outcomes":
            amended_by_name = {outcome["name"]: outcome for outcome in after}
            for outcome in before:
                subject = f"{name}: {shown(outcome['name'])}"
                if outcome["name"] not in amended_by_name:
                    yield f"{subject} cannot be removed or renamed. Others can be added."
                else:
                    yield from _outcome_faults(subject, outcome, amended_by_name[outcome["name"]])
        elif not _adds_sites(name, before, after):
            yield f"{name}: {_FROZEN}"


def _covariate_faults(field: str, old: list[Row], new: list[Row]) -> Iterator[str]:
    if [c["name"] for c in old] != [c["name"] for c in new]:
        yield (
            f"{field}: a running trial cannot gain, lose or rename a covariate. A list replaces "
            'the whole list; to change one, write {"covariates": {"age": {"min": 16}}}.'
        )
    for before, after in zip(old, new, strict=False):
        yield from _variable_faults(f"{field}: {shown(before['name'])}", before, after)


def _outcome_faults(subject: str, old: Row, new: Row) -> Iterator[str]:
    if old["levels"] != new["levels"]:
        yield f"{subject} cannot change its levels, whose order is what is compared."
    free = {"reporting_lag_days": None}  # how slow the sites are shows only as the trial runs
    yield from _variable_faults(subject, old | free, new | free)


def _variable_faults(subject: str, old: Row, new: Row) -> Iterator[str]:
    for name, before in old.items():
        after = new[name]
        if before == after or name == "label" or (name == "unit" and before is None):
            continue
        if name in ("min", "max"):
            if after is not None and (before is None or (after > before) == (name == "min")):
                yield f"{subject} can have a wider range, but its {name} would narrow it."
        elif name == "levels":
            if after[: len(before)] != before:
                yield f"{subject} can gain levels, but must keep each that it has, spelt as it is."
        elif name != "required" or after:
            yield f"{subject} cannot change `{name}`: {_FROZEN}"


def _adds_sites(name: str, old: Any, new: Any) -> bool:
    if name == "sites":
        return bool(old) and set(old) <= set(new)
    if name == "design":
        kept = {site: new["site_probabilities"].get(site) for site in old["site_probabilities"]}
        return bool(kept) and old == new | {"site_probabilities": kept}
    return False


def _keep_positions(old: Row, new: Row) -> None:
    """Issued functions know covariates and levels by position, so new ones go last."""
    stages = zip([old, *old["later_stages"]], [new, *new["later_stages"]], strict=False)
    for stage, amended in stages:
        levels = {covariate["name"]: covariate["levels"] for covariate in stage["covariates"]}
        amended["covariates"].sort(key=lambda c, names=list(levels): _place(names, c["name"]))
        for covariate in amended["covariates"]:
            known = levels.get(covariate["name"], [])
            covariate["levels"].sort(key=lambda level, known=known: _place(known, level))


def _place(known: list[str], name: str) -> int:
    return known.index(name) if name in known else len(known)


def patch_between(old: Row, new: Row) -> Row:
    """The merge patch that turns one document into the other."""
    patch: Row = dict.fromkeys(old.keys() - new.keys())
    for name, value in new.items():
        if isinstance(value, dict) and isinstance(old.get(name), dict):
            patch |= {name: inner} if (inner := patch_between(old[name], value)) else {}
        elif value != old.get(name):
            patch[name] = value
    return patch


def _patched(document: Any, patch: Any) -> Any:
    if not isinstance(patch, dict):
        return patch
    if isinstance(document, list) and all(isinstance(i, dict) and "name" in i for i in document):
        named = _patched({item["name"]: item for item in document}, patch)
        return [{"name": n} | item if isinstance(item, dict) else item for n, item in named.items()]
    merged = dict(document) if isinstance(document, dict) else {}
    for name, value in patch.items():
        if value is None:
            merged.pop(name, None)
        else:
            merged[name] = _patched(merged.get(name), value)
    return merged
