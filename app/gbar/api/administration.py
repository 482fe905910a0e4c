"""Routes for trials, keys and the audit trail."""

from typing import Annotated

from fastapi import Path, Query

from gbar.api.routing import Admin, AnyKey, Auditor, TheService, example, new_router
from gbar.protocol import Protocol
from gbar.trials.access import keys
from gbar.trials.access.authentication import Key
from gbar.trials.access.keys import Expiry, IssuedKey, KeyList, KeyRequest, Revocation
from gbar.trials.conduct import amendments, arms, lifecycle, overview, sites
from gbar.trials.conduct.amendments import Amendment
from gbar.trials.conduct.arms import ArmRequest
from gbar.trials.conduct.lifecycle import CreatedTrial, StatusChange
from gbar.trials.conduct.overview import Overview, TrialList
from gbar.trials.conduct.sites import SiteChange
from gbar.trials.record import trail
from gbar.trials.record.trail import ChainHead, TrailFilter, TrailPage
from gbar.trials.state import Status

router = new_router("Trials and keys")

KeyId = Annotated[str, Path(description="The key's `id`, never the key itself")]

_THROAT_PAIN = {
    "id": "throat-pain",
    "arms": ["placebo", "licorice"],
    "covariates": [
        {"name": "age", "type": "number", "min": 18, "max": 100},
        {"name": "smoker", "type": "category", "levels": ["no", "yes"], "required": False},
    ],
    "outcome": {"type": "continuous"},
    "design": {
        "kind": "gbar_neyman",
        "burn_in": 40,
        "min_probability": 0.1,
        "balance": {"method": "lean"},
    },
    "planned_size": 400,
    "refuse_similar_ids": True,
}
_STEPS: dict[str, tuple[Status, str]] = {
    "pause": ("paused", "Stop randomizing for now. Outcomes still arrive."),
    "resume": ("open", "Take up randomizing again after a pause."),
    "close": ("closed", "End enrolment for good. Later stages and outcomes go on."),
    "lock": ("locked", "Freeze a closed trial's data. Absent outcomes become missing."),
}


@router.post("/trials", status_code=201)
def create_trial(
    service: TheService,
    caller: Admin,
    body: Annotated[
        Protocol, example(full=_THROAT_PAIN, least={"id": "pilot", "outcome": {"type": "binary"}})
    ],
) -> CreatedTrial:
    """Create a trial from its protocol, and get its first keys."""
    return lifecycle.create_trial(service, caller, body)


@router.get("/trials")
def list_trials(service: TheService, caller: Admin) -> TrialList:
    """Every trial on this service."""
    return overview.list_trials(service, caller)


@router.get("/trial")
def get_trial(service: TheService, caller: AnyKey) -> Overview:
    """A trial's status, its protocol, and its counts pooled over the arms."""
    return overview.overview(service, caller)


def _add_step(verb: str, status: Status, description: str) -> None:
    @router.post(f"/trial/{verb}", name=f"{verb}_trial", description=description)
    def step(
        service: TheService,
        caller: Admin,
        body: Annotated[
            StatusChange, example(why={"trial": "throat-pain", "reason": "as planned"})
        ],
    ) -> Overview:
        with service.write(caller) as change:
            lifecycle.set_status(change, status, body.reason)
        return overview.overview(service, caller)


for _verb, _step in _STEPS.items():
    _add_step(_verb, *_step)


@router.post("/trial/amend")
def amend_trial(
    service: TheService,
    caller: Admin,
    body: Annotated[
        Amendment,
        example(
            size={"trial": "throat-pain", "changes": {"planned_size": 500}, "reason": "funds"},
            ages={
                "trial": "throat-pain",
                "changes": {"covariates": {"age": {"min": 16}}},
                "reason": "approved by the ethics committee",
            },
        ),
    ],
) -> Overview:
    """Amend the protocol. A running trial can widen its variables and settle its analysis plan."""
    with service.write(caller) as change:
        amendments.amend(change, body)
    return overview.overview(service, caller)


@router.post("/trial/arms")
def change_arms(
    service: TheService,
    caller: Admin,
    body: Annotated[
        ArmRequest,
        example(
            open={"trial": "throat-pain", "open": "honey", "reason": "approved as a third arm"},
            close={"trial": "throat-pain", "close": "honey", "reason": "the committee's advice"},
        ),
    ],
) -> Overview:
    """Open an arm, or close one to new units. Its units stay in the trial. A repeat is safe."""
    with service.write(caller) as change:
        arms.change_arms(change, body)
    return overview.overview(service, caller)


@router.post("/trial/sites")
def change_site(
    service: TheService,
    caller: Admin,
    body: Annotated[
        SiteChange,
        example(
            close={"trial": "throat-pain", "site": "leeds", "open": False, "reason": "no nurse"},
            cap={"trial": "throat-pain", "site": "leeds", "cap": 120, "reason": "as contracted"},
        ),
    ],
) -> Overview:
    """Open or close one of the protocol's sites, or set its target or cap. A repeat is safe."""
    with service.write(caller) as change:
        sites.change_site(change, body)
    return overview.overview(service, caller)


@router.post("/keys", status_code=201)
def issue_key(
    service: TheService,
    caller: Admin,
    body: Annotated[
        KeyRequest,
        example(
            site={"trial": "throat-pain", "name": "Leeds", "role": "enroller", "site": "leeds"}
        ),
    ],
) -> IssuedKey:
    """Issue a named key. It is shown only in this answer."""
    return keys.issue_key(service, caller, body)


@router.get("/keys")
def list_keys(service: TheService, caller: Admin) -> KeyList:
    """Every key or, with `/keys?trial=throat-pain`, one trial's."""
    return keys.list_keys(service, caller)


@router.post("/keys/{key_id}/expire")
def expire_key(
    service: TheService,
    caller: Admin,
    key_id: KeyId,
    body: Annotated[Expiry, example(date={"expires_at": "2040-01-01T00:00:00Z"})],
) -> Key:
    """Set the time at which a key stops working."""
    return keys.end_key(service, caller, key_id, body)


@router.post("/keys/{key_id}/revoke")
def revoke_key(
    service: TheService,
    caller: Admin,
    key_id: KeyId,
    body: Annotated[Revocation, example(left={"reason": "left the study"})],
) -> Key:
    """Stop a key at once, on every replica."""
    return keys.end_key(service, caller, key_id, body)


@router.get("/audit")
def read_trail(
    service: TheService, caller: Auditor, query: Annotated[TrailFilter, Query()]
) -> TrailPage:
    """The audit trail, as in `/audit?unit_id=007`. Only a statistician sees units' values."""
    return trail.read_trail(service, caller, query)


@router.get("/audit/head")
def chain_head(service: TheService, caller: Auditor) -> ChainHead:
    """The head of the audit chain, to keep elsewhere and check later."""
    return trail.chain_head(service, caller)
