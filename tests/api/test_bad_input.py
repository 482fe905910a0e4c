"""Bad input gets a 4xx that names the field, and changes nothing."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.trials import ADMIN_KEY, Trial, bearer, ok, refused


@pytest.fixture(scope="module")
def watched(http):
    """One trial for every case. Its audit chain must end as it began."""
    trial = Trial(http, outcome={"type": "binary"})
    ok(trial.enroll("1", age=50))
    head = ok(trial.get("/audit/head"))
    yield trial
    assert ok(trial.get("/audit/head")) == head


def send(trial, path, body):
    content = body if isinstance(body, bytes) else json.dumps(body)
    return trial.http.post(path, content=content, headers=bearer(trial.key("enroller")))


@pytest.mark.parametrize(
    ("covariates", "words"),
    [
        ({"age": 50, "height": 2}, ["'height'", "allowed: 'age', 'smoker'"]),
        ({}, ["covariates.age", "required"]),
        ({"age": ""}, ["covariates.age", "required"]),
        ({"age": 50, "smoker": "sometimes"}, ["covariates.smoker", "'sometimes'", "'no', 'yes'"]),
        ({"age": 50, "smoker": "no\0"}, ["covariates.smoker"]),
        ({"age": 17}, ["covariates.age", "got 17", "at least 18"]),
        *(
            ({"age": value}, ["covariates.age", "finite number"])
            for value in (
                float("nan"),
                float("inf"),
                "NaN",
                "1e999",
                10**400,
                "5,4,3",
                "5_4",
                True,
                [54],
            )
        ),
        ([54], ["covariates"]),
    ],
)
def test_bad_covariates_are_refused(watched, covariates, words):
    detail = refused(send(watched, "/enroll", {"unit_id": "2", "covariates": covariates}), 422)
    assert all(word in detail for word in words), detail


@pytest.mark.parametrize("unit_id", ["", " ", "a\0b", "a\nb", "\ud800", "x" * 129, None, 1.5, True])
def test_bad_unit_ids_are_refused(watched, unit_id):
    body = {"unit_id": unit_id, "covariates": {"age": 50}}
    assert "unit_id" in refused(send(watched, "/enroll", body), 422)


@pytest.mark.parametrize(
    ("body", "status", "word"),
    [
        ({"unit_id": "1", "value": 2}, 422, "0 or 1"),
        ({"unit_id": "1", "value": float("nan")}, 422, "value"),
        ({"unit_id": "1"}, 422, "value"),
        ({"unit_id": "1", "value": 1, "missing": True}, 422, "value"),
        ({"unit_id": "1", "value": 1, "vlaue": 1}, 422, "vlaue"),
        ({"unit_id": "1", "value": 1, "reason": "a\0"}, 422, "reason"),
        ({"unit_id": "01", "value": 1}, 404, "unit_id"),
        ({"unit_id": "1", "value": 1, "trial": "another"}, 403, "trial"),
        (b'{"unit_id": "1", "value": 1, "value": 0}', 422, "twice"),
        (b'{"unit_id": "1", ', 422, "JSON"),
        (b"\xff\xff\xff\xff", 422, "body"),
        (b"[]", 422, "body"),
        pytest.param(b'{"value": ' + b"[" * 40 + b"]" * 40 + b"}", 422, "nested", id="deep"),
        pytest.param(b"[" * 100_000, 422, "nested", id="very deep"),
        pytest.param(b" " * 3_000_000, 413, "limit", id="large"),
    ],
)
def test_bad_outcomes_and_bodies_are_refused(watched, body, status, word):
    assert word in refused(send(watched, "/outcome", body), status)


@pytest.mark.parametrize(
    "query",
    [
        {"estimator": "ols"},
        {"alpha": 2},
        {"estimater": "ad_tmle"},
        {"subgroup": "old"},
        {"regime": "control"},
    ],
)
def test_bad_questions_are_refused(watched, query):
    assert next(iter(query)) in refused(watched.get("/estimate", **query), 422)


@pytest.mark.parametrize(
    ("fields", "word"),
    [
        ({"id": "no spaces"}, "id"),
        ({"outcome": {"type": "tally"}}, "outcome.type"),
        ({"outcome": {"type": "continuous", "min": 5, "max": 1}}, "below max"),
        ({"arms": ["Drug", "drug"]}, "arms"),
        ({"arms": list("abcdefghijklm")}, "arms"),
        ({"seed": 1}, "seed"),
        ({"burn_in": 10}, "burn_in"),
        ({"design": {"min_probability": 0.6}}, "design.min_probability"),
        ({"design": {"initial_probability": 0.05}}, "initial_probability"),
        ({"design": {"site_probabilities": {"a": 0.5}}}, "fixed"),
        ({"covariates": [{"name": "sex", "type": "category"}]}, "levels"),
        ({"covariates": [{"name": "arm", "type": "number"}]}, "'arm'"),
        ({"covariates": [{"name": f"x{i}", "type": "number"} for i in range(101)]}, "100"),
        ({"analysis": {"looks": {"fractions": [0.5, 1]}}}, "planned_size"),
        ({"analysis": {"adjust_for": ["age"]}}, "adjust_for"),
        ({"analysis": {"policies": [{"name": "p", "cases": [{"arm": "none"}]}]}}, "'none'"),
    ],
)
def test_bad_protocols_are_refused(http, fields, word):
    protocol = {"id": "never-made", "outcome": {"type": "binary"}, **fields}
    assert word in refused(http.post("/trials", json=protocol, headers=bearer(ADMIN_KEY)), 422)
    refused(http.get("/trial?trial=never-made", headers=bearer(ADMIN_KEY)), 404)


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


@settings(max_examples=40)
@given(unit_id=JSON, smoker=JSON, site=JSON, name=st.text(st.characters()))
def test_no_json_at_all_gives_a_500(watched, unit_id, smoker, site, name):
    covariates = {"smoker": smoker, name + "?": 1}
    body = {"unit_id": unit_id, "site": site, "covariates": covariates}
    assert refused(send(watched, "/enroll", body), 422)


def test_values_as_edc_systems_send_them_are_accepted(trial):
    ok(trial.post("/enroll", unit_id="007", covariates={"age": " 54 ", "smoker": " YES"}, site=""))
    ok(trial.post("/enroll", unit_id=7, covariates={"age": "5.4e1", "smoker": ""}), 201)
    ok(trial.post("/outcome", unit_id="007", value="-1.50", missing="", reason=""))
    found = [[unit[name] for name in ("unit_id", "site", "smoker")] for unit in trial.export()]
    assert found == [["007", "", "yes"], ["7", "", ""]]
    assert [(float(unit["age"]), unit["outcome"]) for unit in trial.export()] == [
        (54, "-1.5"),
        (54, ""),
    ]
