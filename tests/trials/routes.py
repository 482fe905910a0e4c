"""Every route of the application, who may call it, and a request that it accepts.

The walk goes down this list, so the steps that end a trial come last.
"""

import json
from dataclasses import dataclass, field

ADMIN, ENROLLER, STATISTICIAN = {"admin"}, {"enroller"}, {"statistician"}
PHARMACY, UNBLINDER = {"pharmacy"}, {"unblinder"}
UNIT_READERS = {"enroller", "statistician", "monitor"}
AUDITORS = {"admin", "statistician", "monitor"}
EDC_READERS = UNIT_READERS | ADMIN
ANY_KEY = EDC_READERS | PHARMACY | UNBLINDER
RECORDERS = PHARMACY | STATISTICIAN
PUBLIC = None


@dataclass
class Route:
    """In a request, TRIAL is the trial's id, KEY_ID a spare key's, and OWN_KIT u8's first kit."""

    name: str
    roles: set | None
    body: dict | str | None = None
    query: dict = field(default_factory=dict)
    refusal: int | None = None  # what even those roles get for this request
    path: str | None = None


def page(name, *arguments, **named):
    return Route(name.replace(" ", " /dashboard", 1), *arguments, **named)


UNIT = {"unit_id": "u1"}
WHY = {"reason": "a reason"}
NEW_TRIAL = {"id": "TRIAL", "outcome": {"type": "binary"}}
FORM = {"unit_id": "typed", "stage": "1", "covariates.age": "44", "eligibility.consent": "yes"}
NEW = {"unit_id": "new", "covariates": {"age": 44}, "eligibility": {"consent": True}}
ENVELOPE = WHY | {"unit_id": "out", "source": "envelope", "enrolled_at": "2024-03-31"}
WIDER_AND_SETTLED = {"covariates": {"age": {"min": 16}}, "analysis": {"outcome_model": "glm"}}
NO_ADDRESS = {"url": "not an address", "token": "0" * 32}

ROUTES = [
    *(Route(f"GET /health{probe}", PUBLIC) for probe in ("", "/live", "/ready")),
    Route("GET /openapi.json", PUBLIC),
    Route("GET /docs", PUBLIC),
    Route("GET /docs/oauth2-redirect", PUBLIC),
    Route("MOUNT /static-offline-docs", PUBLIC, path="/static-offline-docs/favicon.png"),
    Route("GET /", PUBLIC),
    Route("POST /", PUBLIC, {"key": "unknown"}, refusal=403),
    page("GET /link", PUBLIC, query={"token": "unknown"}, refusal=401),
    page("GET /welcome", PUBLIC, query={"link": "unknown"}, refusal=404),
    page("POST /welcome", PUBLIC, {}, refusal=403),
    page("GET /forgotten", PUBLIC),
    page("POST /forgotten", PUBLIC, {}, refusal=403),
    *(page(f"GET /provider{step}", PUBLIC, refusal=404) for step in ("", "/return")),
    # A key has no account.
    *(page(f"GET /{name}", ANY_KEY, refusal=404) for name in ("roles", "notices", "account")),
    *(page(f"POST /account/{what}", ANY_KEY, {}, refusal=404) for what in ("password", "app")),
    page("GET /style.css", PUBLIC),
    page("GET /icon.svg", PUBLIC),
    Route("POST /redcap/trigger", PUBLIC, query={"trial": "TRIAL", "secret": "x"}, refusal=403),
    # Units
    Route("POST /enroll", ENROLLER, NEW | {"eligibility": {"consent": False}}, refusal=422),
    Route("POST /enroll", ENROLLER, NEW),
    Route("POST /enroll", ENROLLER, NEW),
    Route("POST /enroll", ENROLLER, {"unit_id": "u1", "covariates": {"age": 99}}, refusal=409),
    Route("POST /advance", ENROLLER, UNIT | {"stage": 2}, refusal=422),
    Route("POST /outcome", ENROLLER, UNIT | {"value": 1}, refusal=409),
    Route("POST /outcome", ENROLLER, UNIT | WHY | {"value": 1}),
    Route("POST /outcome", ENROLLER, {"unit_id": "new", "value": 1}),
    Route("POST /correct", ENROLLER, UNIT | WHY | {"covariates": {"age": 98}}),
    Route("POST /correct", ENROLLER, WHY | {"unit_id": "u7", "site": "york", "new_unit_id": "y7"}),
    Route("POST /withdraw", ENROLLER, UNIT | WHY),
    Route("POST /randomized-in-error", ENROLLER, UNIT | WHY),
    Route("POST /import/enrolments", ENROLLER, "unit_id,age,consent\nnew,44,1\nfiled,45,1"),
    Route("POST /import/enrolments", ENROLLER, "unit_id,age\nu2,99\n", refusal=422),
    Route("POST /import/outcomes", ENROLLER, "unit_id,outcome\nu2,1\n", refusal=422),
    Route("POST /import/outcomes", ENROLLER, "unit_id,outcome\nu2,1\n", WHY),
    Route("POST /outside", RECORDERS, ENVELOPE | {"arm": "neither"}, refusal=422),
    Route("POST /import/outside", RECORDERS, "unit_id\nout\n", {"source": "lost"} | WHY, 422),
    Route("GET /unit", UNIT_READERS, query={"unit_id": "u5"}),
    Route("GET /units", UNIT_READERS),
    Route("POST /dispense", PHARMACY, UNIT),
    Route("POST /unblind", UNBLINDER, UNIT | WHY),
    page("GET /site", ENROLLER),
    page("GET /enroll", ENROLLER),
    *(page(f"POST /enroll{step}", ENROLLER, FORM) for step in ("/edit", "/check", "")),
    page("GET /units", UNIT_READERS),
    page("GET /unit", UNIT_READERS, query={"unit_id": "u5", "done": "enrolled"}),
    page("POST /unit/outcome", ENROLLER, {"value": "1"}, {"unit_id": "u5"}, refusal=409),
    page("POST /unit/covariates", ENROLLER, FORM | WHY, UNIT),
    page("POST /unit/identity", ENROLLER, WHY | {"new_unit_id": "y6"}, {"unit_id": "u6"}),
    page("POST /unit/flag", ENROLLER, WHY | {"flag": "withdrawn"}, {"unit_id": "u3"}),
    page("GET /confirmation", UNIT_READERS, query={"unit_id": "u5"}),
    page(
        "POST /enroll/ineligible",
        ENROLLER,
        FORM | {"unit_id": "unsure", "eligibility.consent": "no"},
    ),
    page("GET /import", ENROLLER | RECORDERS),
    page("POST /import", ENROLLER | RECORDERS, {}, refusal=422),
    page("GET /outside", RECORDERS),
    page("POST /outside", RECORDERS, ENVELOPE, refusal=422),
    # Kits
    Route("POST /import/kits", PHARMACY, "kit,arm\nKIT-900,zebrapill\nKIT-901,quaggapill\n"),
    Route("POST /kits/assign", PHARMACY, {"kits": ["KIT-900"], "site": "york"}),
    Route("POST /kits/withdraw", PHARMACY, WHY | {"kits": ["KIT-901"]}),
    Route("POST /kits/replace", ENROLLER | PHARMACY, WHY | {"unit_id": "u8", "kit": "OWN_KIT"}),
    Route("GET /kits", PHARMACY),
    page("POST /unit/kit", ENROLLER, WHY | {"kit": "OWN_KIT"}, {"unit_id": "u8"}),
    page("GET /kits", PHARMACY),
    page("POST /kits", PHARMACY, WHY | {"step": "withdraw", "kits": "KIT-900"}),
    page("GET /dispense", PHARMACY),
    page("POST /dispense", PHARMACY, {"which": "u1"}),
    page("GET /unblind", UNBLINDER),
    page("POST /unblind", UNBLINDER, WHY | {"which": "u1"}),
    # Analysis
    Route("GET /estimate", STATISTICIAN),
    Route("GET /comparisons", STATISTICIAN),
    Route("GET /profiles", STATISTICIAN, refusal=422),
    Route("GET /rerandomization", STATISTICIAN, query={"replications": "1"}, refusal=422),
    Route("POST /design/trace", STATISTICIAN, {"covariates": {"age": 44}}),
    Route("GET /export", STATISTICIAN),
    Route("GET /export", STATISTICIAN, query={"view": "analysis"}),
    Route("POST /looks", STATISTICIAN, {}),
    Route("GET /looks", STATISTICIAN),
    *(page(f"GET /{name}", STATISTICIAN) for name in ("results", "design", "export", "looks")),
    page("POST /looks", STATISTICIAN, {"number": "1"}),
    page("GET /report", STATISTICIAN, query={"look": "1", "closed": "true"}),
    page("POST /rerandomization", STATISTICIAN, {}),
    # Oversight
    Route("GET /trial", ANY_KEY),
    Route("GET /audit", AUDITORS, query={"limit": "1000"}),
    Route("GET /audit/head", AUDITORS),
    Route("GET /progress", AUDITORS),
    Route("GET /metrics", ADMIN),
    Route("GET /redcap", EDC_READERS),
    Route("POST /redcap/reconcile", EDC_READERS, {}),
    page("GET ", ANY_KEY),
    page("GET /", ANY_KEY),
    page("GET /recruitment", AUDITORS),
    page("GET /audit", AUDITORS),
    page("GET /connection", EDC_READERS),
    page("POST /connection", EDC_READERS, {}),
    page("GET /{_rest:path}", ANY_KEY, path="/dashboard/absent", refusal=404),
    page("POST /{_rest:path}", ANY_KEY, {}, path="/dashboard/absent", refusal=404),
    # Administration
    Route("POST /redcap/check", ADMIN, NO_ADDRESS, refusal=422),
    Route("POST /redcap/connect", ADMIN, NO_ADDRESS, refusal=422),
    page("POST /connection/fields", ADMIN, {"url": "not an address"}, refusal=422),
    Route("POST /redcap/disconnect", ADMIN, {}),
    page("POST /connection/end", ADMIN, {}, refusal=404),
    Route("POST /trials", ADMIN, NEW_TRIAL, refusal=409),
    Route("GET /trials", ADMIN),
    Route("POST /keys", ADMIN, {"name": "new", "role": "monitor"}),
    Route("GET /keys", ADMIN),
    Route("POST /keys/{key_id}/expire", ADMIN, {"expires_at": "2999-01-01T00:00:00Z"}),
    Route("POST /keys/{key_id}/revoke", ADMIN, {}),
    page("GET /trials", ADMIN),
    page("POST /trials", ADMIN, {"protocol": json.dumps(NEW_TRIAL)}, refusal=409),
    page("GET /keys", ADMIN),
    page("POST /keys", ADMIN, {"name": "typed", "role": "monitor"}),
    page("POST /keys/revoke", ADMIN, {"key_id": "KEY_ID"}),
    page("GET /people", ADMIN),
    page("POST /people", ADMIN, {"email": "nobody", "role": "monitor"}, refusal=422),
    page("GET /person", ADMIN, refusal=404),
    page("POST /person", ADMIN, {"step": "reset"}, refusal=404),
    page("GET /status", ADMIN),
    page("POST /status", ADMIN, {"status": "paused"}),
    Route("POST /trial/amend", ADMIN, WHY | {"changes": {"title": "A title"}}),
    Route("POST /trial/amend", ADMIN, WHY | {"changes": WIDER_AND_SETTLED}),
    Route("POST /trial/amend", ADMIN, WHY | {"changes": {"design": {"burn_in": 9}}}, refusal=409),
    page("GET /amend", ADMIN),
    page("POST /amend", ADMIN, {"changes": '{"title": "Another"}'}),
    page("GET /build", ADMIN),
    page("POST /build", ADMIN, {"draft": "{}"}, refusal=422),
    Route("POST /trial/sites", ADMIN, WHY | {"site": "york", "open": False}, refusal=422),
    page("GET /sites", ADMIN),
    page("POST /sites", ADMIN, WHY | {"cap": "5"}, {"site": "york"}, refusal=422),
    Route("POST /trial/arms", ADMIN, WHY | {"open": "third"}),
    Route("POST /trial/arms", ADMIN, WHY | {"close": "third"}),
    page("GET /arms", ADMIN),
    page("POST /arms", ADMIN, WHY | {"open": "third"}),
    page("POST /arms", ADMIN, WHY | {"close": "third"}),
    # What those changes left to be read
    Route("GET /trial", ANY_KEY),
    Route("GET /audit", AUDITORS, query={"newest_first": "true"}),
    *(Route(f"POST /trial/{step}", ADMIN, {}) for step in ("pause", "resume", "close", "lock")),
    page("POST /sign-out", ANY_KEY, {}),
]
