"""Each method, against a running service."""

from datetime import UTC, datetime
from typing import get_type_hints

import httpx
import numpy as np
import pytest

from gbar import errors
from gbar.client import BadRows, Client, replies


@pytest.fixture
def connect(live):
    """Creates a trial, and gives a function from a role to its client."""
    clients = []

    def create(protocol):
        admin = Client(live.url, live.admin_key, trial=protocol["id"])
        admin.create_trial(protocol)
        clients.append(admin)

        def as_role(role, **options):
            if role != "admin":
                clients.append(Client(live.url, admin.issue_key(role, role)["key"], **options))
            return admin if role == "admin" else clients[-1]

        return as_role

    yield create
    for client in clients:
        client.close()


def test_a_trial_runs_from_creation_to_lock(connect, protocol):
    as_role = connect(protocol)
    admin, site, statistician = map(as_role, ("admin", "enroller", "statistician"))
    for n in range(30):
        arm = site.enroll(f"u{n}", {"age": np.int64(20 + n)}, site="leeds")["arm"]
        site.outcome(f"u{n}", np.float32(n % 3 + 10 * (arm == "treatment")))
    assert site.outcome("u0", missing=True, reason="wrong chart")["missing"]
    assert site.correct("u1", {"age": 45}, reason="typo")["changed"]
    assert site.withdraw("u2", reason="consent")["changed"]
    assert site.randomized_in_error("u3", reason="ineligible")["changed"]
    assert site.unit("u29")["sequence"] == 30
    assert [unit["sequence"] for unit in site.units(limit=7)] == list(range(1, 31))
    assert len(list(admin.audit(limit=2, unit_id="u0"))) == 3
    assert as_role("pharmacy").dispense("u29")["arms"][0]["arm"] == arm
    assert as_role("unblinder").unblind("u29", reason="emergency")["arms"][0]["arm"] == arm

    assert statistician.estimate()["estimate"] == pytest.approx(10, abs=2)
    assert statistician.trace({"age": 50})[0]["probability"] == 0.5
    assert statistician.export("analysis").startswith(b"unit_id,")
    assert [statistician.take_look()] == statistician.looks()

    assert admin.amend_trial({"title": "New"}, reason="why")["protocol"]["title"] == "New"
    steps = (admin.pause_trial, admin.resume_trial, admin.close_trial, admin.lock_trial)
    assert [step()["status"] for step in steps] == ["paused", "open", "closed", "locked"]
    assert protocol["id"] in [trial["id"] for trial in admin.trials()]
    assert admin.audit_head()["entry"] == list(admin.audit())[-1]["entry"]
    assert admin.health()["status"] == "ok"


def test_a_unit_advances_to_a_later_stage(connect, protocol):
    site = connect(protocol | {"later_stages": [{"arms": ["stay", "switch"]}]})("enroller")
    site.enroll("1", {"age": 40}, site="leeds")
    assert site.advance("1", 2)["arm"] in ("stay", "switch")


def test_a_code_is_enough_to_unblind(connect, protocol):
    as_role = connect(protocol | {"disclosure": "blinded"})
    code = as_role("enroller").enroll("1", {"age": 40}, site="leeds")["code"]
    assert as_role("unblinder").unblind(code=code, reason="emergency")["unit_id"] == "1"


def test_keys_expire_and_are_revoked(connect, protocol):
    as_role = connect(protocol)
    admin, monitor = as_role("admin"), as_role("monitor")
    key_id = admin.keys()[-1]["id"]
    ending = admin.expire_key(key_id, datetime(2999, 1, 1, tzinfo=UTC))
    assert ending["expires_at"].startswith("2999-01-01")
    assert monitor.status()["role"] == "monitor"
    admin.revoke_key(key_id)
    with pytest.raises(errors.Unauthenticated, match="revoked"):
        monitor.status()


def test_refusals_name_the_field_or_list_the_rows(connect, protocol):
    site = connect(protocol)("enroller")
    with pytest.raises(errors.InvalidInput, match=r"covariates\.age: got nan"):
        site.enroll("1", {"age": float("nan")}, site="leeds")
    with pytest.raises(BadRows) as raised:
        site.import_file("outcomes", b"id,outcome\na,1\nb,2\n", columns={"unit_id": "id"})
    assert [(p["row"], p["unit_id"]) for p in raised.value.problems] == [(2, "a"), (3, "b")]


def test_an_enrolment_whose_answer_is_lost_is_made_once(connect, protocol):
    class LosesFirstAnswer(httpx.HTTPTransport):
        statuses = []

        def handle_request(self, request):
            response = super().handle_request(request)
            self.statuses.append(response.status_code)
            if len(self.statuses) == 1:
                response.close()
                raise httpx.ReadError("reset")
            return response

    site = connect(protocol)("enroller", transport=LosesFirstAnswer())
    assert site.enroll("1", {"age": 40}, site="leeds")["sequence"] == 1
    assert LosesFirstAnswer.statuses == [201, 200]


def test_the_reply_types_have_the_fields_that_the_service_describes(live):
    with Client(live.url) as client:
        schemas = client.request("GET", "/openapi.json")["components"]["schemas"]
    schemas["Outcome"] = schemas["RecordedOutcome"]
    types = {name: kind for name, kind in vars(replies).items() if hasattr(kind, "__total__")}
    del types["RowProblem"]  # described in place
    del types["Verdict"]  # what a look and its comparisons share
    assert {name: set(get_type_hints(kind)) for name, kind in types.items()} == {
        name: set(schemas[name]["properties"]) for name in types
    }
