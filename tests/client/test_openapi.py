"""Generated requests, valid and not, for every call in the OpenAPI description.

For a longer run, set FUZZ_EXAMPLES to the number of requests for each call and kind.
"""

import os
from collections import defaultdict

import httpx
import pytest
import schemathesis
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.errors import FailureGroup
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from gbar.edc.redcap.api import RedcapApi, RedcapError
from gbar.server.app import create_app, prepare
from gbar.server.scratch import serving
from gbar.settings import Settings
from tests.support.kits import KitTrial
from tests.support.trials import ADMIN_KEY, Trial, bearer

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", 4))
CHECKS = [
    not_a_server_error,
    status_code_conformance,
    content_type_conformance,
    response_schema_conformance,
]
ROLES = ("statistician", "enroller", "admin", "pharmacy", "unblinder")
LAST = ["/trial/pause", "/trial/resume", "/trial/close", "/trial/lock"]


@pytest.fixture
def trial(new_database, monkeypatch):
    """On Postgres, which refuses more values than SQLite does."""

    def unreachable(_self, _form):
        raise RedcapError("REDCap cannot be reached")

    monkeypatch.setattr(RedcapApi, "_post", unreachable)  # a generated address is never called
    configured = Settings(database_url=new_database("postgres"), admin_key=ADMIN_KEY)
    prepare(configured)
    with (
        serving(create_app(configured)) as url,
        httpx.Client(base_url=url, trust_env=False, timeout=60) as http,
    ):
        plan = {"planned_size": 60, "analysis": {"looks": {"fractions": [0.5, 1]}}}
        trial = Trial(http, id="throat-pain", **plan)
        trial.run(30)
        trial.enroll("007", "leeds", age=54, smoker="no")
        yield trial


def allowed_key(trial, operation):
    """A role is checked before the fields are, so a request with a wrong one shows who may call."""
    for role in ROLES:
        headers = bearer(trial.key(role))
        reply = trial.http.request(operation.method, operation.path, json=[], headers=headers)
        if reply.status_code not in (401, 403):
            return headers
    raise AssertionError(f"No role may call {operation.label}")


def aim(case, trial):
    """Name a trial and a unit that exist, so that the other fields get past the look-up."""
    case.query = {**(case.query or {}), "trial": trial.id}
    for fields in (case.query, case.body):
        for name, value in {"trial": trial.id, "unit_id": "007"}.items():
            if isinstance(fields, dict) and name in fields:
                fields[name] = value
    if trial.protocol.get("kits") and isinstance(case.body, dict):
        known = {"site": "Leeds", "kits": ["1001"]}
        case.body |= {name: value for name, value in known.items() if name in case.body}


def described_examples(operation):
    """The bodies that /docs offers for a call."""
    content = operation.definition.raw.get("requestBody", {}).get("content", {})
    for media_type, body in content.items():
        values = [example["value"] for example in body.get("examples", {}).values()]
        for value in values + ([body["example"]] if "example" in body else []):
            yield operation.Case(body=value, media_type=media_type, path_parameters={"key_id": "x"})


def test_no_request_gets_a_500_or_a_reply_outside_the_description(trial):
    schema = schemathesis.openapi.from_dict(trial.http.get("/openapi.json").json())
    operations = [result.ok() for result in schema.get_all_operations()]
    operations.sort(key=lambda op: LAST.index(op.path) if op.path in LAST else -1)
    statuses, findings = defaultdict(set), {}
    supplied = KitTrial(trial.http, 3)

    def send(case, headers):
        query = case.query or {}
        asked = query.get("replications", 999)
        if case.path == "/rerandomization" and isinstance(asked, int) and 19 < asked < 100_000:
            case.query = query | {"replications": 19}  # more would only take longer
        reply = case.call(base_url=str(trial.http.base_url), headers=headers, timeout=120)
        statuses[case.operation.label].add(reply.status_code)
        try:
            case.validate_response(reply, checks=CHECKS)
        except FailureGroup as group:  # go on, so that one run shows them all
            for failure in group.exceptions:
                cause = f"{case.operation.label}: {failure.title}: {failure.message[:80]!r}"
                findings.setdefault(cause, f"{case.query!r:.300} {case.body!r:.1000}")

    def fuzz(operation, mode, aimed_at, headers):
        @settings(max_examples=EXAMPLES, phases=[Phase.generate])
        @given(case=operation.as_strategy(generation_mode=mode), aimed=st.integers(0, 3))
        def run(case, aimed):
            if aimed < 3:
                aim(case, aimed_at)
            send(case, headers)

        run()

    for operation in operations:
        aimed_at = supplied if "kits" in operation.path or "sites" in operation.path else trial
        headers = allowed_key(aimed_at, operation)
        for case in described_examples(operation):
            send(case, headers)
        fuzz(operation, GenerationMode.POSITIVE, aimed_at, headers)
        if {"parameters", "requestBody"} & set(operation.definition.raw):
            fuzz(operation, GenerationMode.NEGATIVE, aimed_at, headers)

    # Refusals alone would say nothing about the shapes of the answers.
    succeeded = {label for label, seen in statuses.items() if min(seen) < 300}
    assert {"POST /enroll", "GET /estimate", "POST /looks", "POST /import/outcomes"} <= succeeded
    assert len(succeeded) > 0.7 * len(operations), statuses
    assert not findings, "\n".join(f"{cause}\n  {sent}" for cause, sent in findings.items())
