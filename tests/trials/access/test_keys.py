"""Named keys: how they are stored, how they end, and what a site's key can reach."""

import hashlib
import json
from contextlib import closing
from datetime import timedelta

import pytest

from gbar.errors import Conflict, Unauthenticated
from gbar.storage import schema, tables
from gbar.storage.chain import SERVICE_CHAIN
from gbar.storage.database import Database
from gbar.storage.snapshot import snapshot, stream
from gbar.trials.access import keys
from gbar.trials.access.authentication import authenticate
from gbar.trials.access.roles import Caller
from gbar.trials.record.verification import verify_trial
from gbar.trials.service import Service
from tests.support.trials import ADMIN_KEY, bearer, ok, refused
from tests.trials.support import trail


def use(trial, issued):
    return trial.http.get("/trial", headers=bearer(issued["key"]))


def expire(trial, issued, moment):
    return trial.post(f"/keys/{issued['id']}/expire", "admin", expires_at=moment.isoformat())


def test_a_key_is_shown_once_and_only_its_hash_is_stored(service, trial):
    issued = trial.issue_key("monitor")
    with snapshot(service.database) as connection:
        rows = [list(stream(connection, t, trial_id=trial.id)) for t in (tables.keys, tables.audit)]
    digest = hashlib.sha256(issued["key"].encode()).hexdigest()
    assert rows[0][-1]["hash"] == digest
    assert issued["key"] not in json.dumps(rows)
    listed = trial.get("/keys", "admin")
    assert [key["role"] for key in ok(listed)["keys"]] == ["enroller", "statistician", "monitor"]
    for reply in (listed, trial.get("/audit", "admin")):
        assert issued["id"] in reply.text
        assert issued["key"] not in reply.text and digest not in reply.text
    refused(use(trial, {"key": digest}), 401)


@pytest.mark.parametrize("disclosure", ["concealed", "blinded"])
def test_a_masked_trial_gets_its_statistician_key_by_an_audited_request(new_trial, disclosure):
    trial = new_trial(disclosure=disclosure)
    assert "statistician" not in trial.keys
    issued = trial.issue_key("statistician")
    entry = trail(trial, "admin")[-1]
    assert (entry["action"], entry["detail"]["id"]) == ("key_issued", issued["id"])
    assert "(admin, key_" in entry["actor"]


def test_a_key_stops_at_its_expiry_which_can_only_come_forward(trial, clock):
    day = timedelta(days=1)
    issued = trial.issue_key("monitor", expires_at=(clock.now + 3 * day).isoformat())
    assert "issue a new one" in refused(expire(trial, issued, clock.now + 4 * day), 409)
    assert ok(expire(trial, issued, clock.now + day)) == ok(expire(trial, issued, clock.now + day))
    assert len(trail(trial, action="key_expiry_set")) == 1
    clock.advance(days=1, microseconds=-1)
    ok(use(trial, issued))
    clock.advance(microseconds=1)
    assert "expired" in refused(use(trial, issued), 401)
    refused(expire(trial, issued, clock.now + day), 409)


def test_an_expiry_is_never_backdated(service, trial, clock):
    issued, past = trial.issue_key("monitor"), clock.now - timedelta(days=9)
    ended = ok(expire(trial, issued, past))
    assert (ended["status"], ended["expires_at"]) == ("expired", service.now())
    clock.advance(hours=1)
    assert ok(expire(trial, issued, past)) == ended


def test_a_revoked_key_stops_at_once_on_every_replica(service, trial):
    issued, replica = trial.issue_key("enroller"), Service(service.database)
    authenticate(replica, issued["key"])
    for _ in range(2):
        revoked = ok(trial.post(f"/keys/{issued['id']}/revoke", "admin", reason="left"))
    assert revoked["status"] == "revoked"
    assert [entry["reason"] for entry in trail(trial, action="key_revoked")] == ["left"]
    with pytest.raises(Unauthenticated, match="revoked"):
        authenticate(replica, issued["key"])


@pytest.mark.parametrize("ending", ["revoked", "expired"])
def test_a_key_that_a_replica_remembers_writes_nothing_once_it_has_ended(
    service, trial, clock, ending
):
    issued = trial.issue_key("enroller")
    trial.keys["enroller"] = issued["key"]
    ok(trial.enroll("a", age=40))
    later = clock.now + timedelta(hours=1)
    request = keys.Revocation() if ending == "revoked" else keys.Expiry(expires_at=later)
    replica = Service(service.database, clock)
    keys.end_key(replica, authenticate(replica, ADMIN_KEY), issued["id"], request)
    if ending == "expired":
        ok(trial.enroll("b", age=40))
    clock.advance(hours=1 if ending == "expired" else -1)  # a slow clock revives no key
    before = trail(trial, "admin")
    for reply in (
        trial.enroll("new", age=40),
        trial.enroll("a", age=40),
        trial.outcome("a", 1),
        trial.post("/enroll", unknown="field"),
        trial.post("/enroll", unit_id="new", trial="another"),
    ):
        assert ending in refused(reply, 401)
    assert trail(trial, "admin") == before


def test_a_remembered_key_that_the_trial_does_not_hold_is_refused(service, trial):
    """As after a restore from a backup that is older than the key."""
    lost = Caller("key_lost", "a nurse", "enroller", trial.id, recalled=True)
    with pytest.raises(Unauthenticated), service.write(lost):
        pass


def test_a_key_is_not_ended_in_the_name_of_another_trial(trial, new_trial):
    issued = trial.issue_key("monitor")
    refused(new_trial().post(f"/keys/{issued['id']}/revoke", "admin"), 404)
    ok(use(trial, issued))


@pytest.mark.parametrize(
    "fields, named",
    [
        ({"role": "statistician", "site": "leeds"}, "site: only these roles"),
        ({"role": "enroller", "site": "hull"}, "allowed: 'leeds'"),
        ({"role": "admin"}, "belongs to no trial"),
        ({"role": "monitor", "expires_at": "2001-01-01T00:00:00Z"}, "in the future"),
        ({"role": "monitor", "expires_at": "9999-12-31T23:59:59-10:00"}, "the year 9999"),
        ({"role": "monitor", "expires_at": "2999-01-01T00:00:00"}, "timezone"),
    ],
)
def test_a_key_that_makes_no_sense_is_refused(new_trial, fields, named):
    assert named in refused(
        new_trial(sites=["leeds"]).post("/keys", "admin", name="k", **fields), 422
    )


def test_to_a_sites_keys_other_sites_units_do_not_exist(new_trial):
    trial = new_trial(disclosure="blinded")
    code = ok(trial.enroll("theirs", "York", age=40))["code"]
    for role in ("enroller", "pharmacy", "unblinder"):
        trial.keys[role] = trial.issue_key(role, site="Leeds")["key"]
    ok(trial.enroll("ours", age=40))
    ok(trial.enroll("ours too", "LEEDS", age=40))
    refused(trial.enroll("new", "York", age=40), 403)
    assert code not in refused(trial.enroll("theirs", age=40), 409)

    unit = {"unit_id": "theirs", "reason": "a reason"}
    for reply in (
        trial.outcome("theirs", 1),
        trial.get("/unit", "enroller", unit_id="theirs"),
        trial.post("/correct", covariates={"age": 41}, **unit),
        trial.post("/withdraw", **unit),
        trial.post("/randomized-in-error", **unit),
        trial.post("/dispense", "pharmacy", unit_id="theirs"),
        trial.post("/dispense", "pharmacy", code=code),
        trial.post("/unblind", "unblinder", **unit),
    ):
        refused(reply, 404)
    assert [u["site"] for u in ok(trial.get("/units", "enroller"))["units"]] == ["Leeds"] * 2
    assert ok(trial.get("/units", "enroller", site="York"))["total"] == 0
    assert ok(trial.get("/trial", "pharmacy"))["counts"]["enrolled"] == 2


@pytest.fixture
def fresh(empty_database):
    with closing(Database(empty_database)) as database:
        schema.upgrade(database)
        yield Service(database)


def test_the_first_admin_key_is_made_once_and_the_last_cannot_be_ended(fresh):
    admin = authenticate(fresh, keys.ensure_admin_key(fresh, None))
    assert keys.ensure_admin_key(fresh, None) is None
    for ending in (keys.Revocation(), keys.Expiry(expires_at=fresh.clock())):
        with pytest.raises(Conflict, match="last admin key"):
            keys.end_key(fresh, admin, admin.key_id, ending)
    keys.issue_key(fresh, admin, keys.KeyRequest(name="deputy", role="admin"))
    assert keys.end_key(fresh, admin, admin.key_id, keys.Revocation()).status == "revoked"


def test_a_new_configured_admin_key_replaces_the_old_one_for_good(fresh, caplog):
    keys.ensure_admin_key(fresh, "the old key")
    request = keys.KeyRequest(name="deputy", role="admin")
    deputy = keys.issue_key(fresh, authenticate(fresh, "the old key"), request)
    for configured in ("the new key", "the new key", "the old key"):
        assert "ignored" not in caplog.text
        keys.ensure_admin_key(fresh, configured)
    assert "ignored" in caplog.text and "the old key" not in caplog.text
    with pytest.raises(Unauthenticated, match="revoked"):
        authenticate(fresh, "the old key")
    assert {authenticate(fresh, key).role for key in ("the new key", deputy.key)} == {"admin"}
    assert verify_trial(fresh.database, SERVICE_CHAIN).checked == {"audit entries": 4}
