"""Every route × role × disclosure, and another trial's keys: who gets in, and what they learn.

Leaks are sought in two ways. Answers are searched for the hidden values. And each request also
goes to a twin trial with other arms and outcomes, from which a blinded role must get the same.
"""

import json
import logging
import re
from itertools import product

import pytest
from fastapi.routing import iter_route_contexts

from gbar.server.logs import JsonFormatter
from gbar.storage import redcap, tables
from gbar.storage.chain import read_head
from gbar.storage.snapshot import snapshot, stream
from gbar.trials.access import sign_ins
from gbar.web.visit import SIGN_IN_COOKIE, form_token
from tests.conftest import Clock
from tests.edc.batches.uploads import upload
from tests.support.trials import Trial, bearer, ok, refused
from tests.trials.platforms import ARMS as DOSES
from tests.trials.platforms import change_arms, treat
from tests.trials.routes import ANY_KEY, PUBLIC, ROUTES
from tests.trials.support import LOOKS, run, serving, trail

ARMS = ["zebrapill", "quaggapill"]
DESIGN = {"kind": "neyman", "burn_in": 18, "min_probability": 0.01}  # seldom at its clip
TOKEN = "F00D" * 8
ROLES = sorted(ANY_KEY)
# What differs between the twins and tells nothing: ids, keys, hashes, codes, kits and a date.
ARBITRARY = re.compile(
    r"trial-[0-9a-f]{12}|key_[0-9a-f]{12}|gbar_[\w-]{43}|\b[0-9a-f]{8,64}\b|K\w{4}-\w{4}-\w{4}"
    r"|expires=[^;]+|KIT-\d{3}"
)


@pytest.fixture(scope="module")
def app(new_database):
    """On SQLite alone, since no rule of access depends on the database."""
    with serving(new_database("sqlite")) as http:
        http.app.state.service.clock = Clock()
        yield http


def test_every_route_is_in_the_table(app):
    served = {
        f"{method} {route.path}"
        for route in iter_route_contexts(app.app.routes)
        for method in route.methods or ["MOUNT"]
        if method != "HEAD"
    }
    assert served == {route.name for route in ROUTES}


class Walked(Trial):
    """An adapting trial with kits, a checklist, a look, a key of each role and a REDCap token."""

    def __init__(self, http, disclosure, seed):
        fields = LOOKS | {"arms": ARMS, "disclosure": disclosure, "design": DESIGN}
        super().__init__(http, seed=seed, kits=True, **fields)
        kits = "".join(f"KIT-{100 + n},{ARMS[n % 2]}\n" for n in range(90))
        ok(upload(self, "kits", f"kit,arm\n{kits}", "pharmacy"))
        self.service = http.app.state.service
        for role in ROLES:
            self.key(role)
        self.spare = self.issue_key("monitor")["id"]
        self.kit = run(self, 28, shift=7 * seed)[8]["kit"]
        checklist = {"eligibility": [{"name": "consent"}]}
        ok(self.post("/trial/amend", "admin", changes=checklist, reason="a checklist"))
        ok(self.outcome("u9", 50 + seed / 7, reason="misread"))
        ok(self.post("/looks", "statistician"))
        row = dict.fromkeys(("url", "host", "trigger_hash", "retry_at"), "none") | {"token": TOKEN}
        row |= {"trial_id": self.id, "entry": 1, "reconcile_minutes": 1, "failures": 0}
        row |= {"mapping": {}, "layout": {"project_id": "1", "project_title": "A project"}}
        with self.service.database.writing() as connection:
            connection.execute(redcap.connections.insert(), row)

    def head(self):
        with self.service.database.reading() as connection:
            return read_head(connection, self.id)[0]

    def hidden(self):
        """The leading digits of each value that some role must not learn, by kind."""
        with snapshot(self.service.database) as connection:
            assignments, outcomes, looks = (
                list(stream(connection, table, trial_id=self.id))
                for table in (tables.assignments, tables.outcomes, tables.looks)
            )
            secret = read_head(connection, self.id)[1]
        results = [self.estimate(), *(look["result"]["result"] for look in looks)]
        numbers = {
            "probability": [row["probability"] for row in assignments],
            "outcome": [row["value"] for row in outcomes],
            "result": [r[name] for r in results for name in ("estimate", "std_error", "z")],
            "draw": [row["draw"] for row in assignments],
        }
        found = {k: {str(n)[:9] for n in v if len(str(n)) > 9} for k, v in numbers.items()}
        assert all(found.values())
        return found | {"secret": {secret.hex(), TOKEN, *self.keys.values()}}

    def send(self, route, key, named=True):
        """The status, and all that came back, of a request about this trial."""
        method, path = route.name.split(" ")
        request = json.dumps([route.path or path, route.body, route.query])
        names = {"TRIAL": self.id, "KEY_ID": self.spare, "{key_id}": self.spare}
        for name, value in (names | {"OWN_KIT": self.kit}).items():
            request = request.replace(name, value)
        path, body, query = json.loads(request)
        headers, sent = {}, {"content" if isinstance(body, str) else "json": body}
        if path == "/" or path.startswith("/dashboard"):
            cookie = sign_ins.sign_in(self.service, key) if key else "none"
            headers = {"Cookie": f"{SIGN_IN_COOKIE}={cookie}"}
            sent = {} if body is None else {"data": body | {"token": form_token(cookie)}}
        elif key:
            headers = bearer(key)
        query |= {"trial": self.id} if named else {}
        self.http.cookies.clear()
        reply = self.http.request(
            "GET" if method == "MOUNT" else method,
            path,
            params=query,
            headers=headers,
            follow_redirects=False,
            **sent,
        )
        shown = [f"{name}: {v}" for name, v in reply.headers.items() if name != "x-request-id"]
        return reply.status_code, "\n".join([*shown, reply.text])


def allowed_to_learn(role, disclosure):
    if role == "statistician":
        return {"arm", "probability", "outcome", "result"}
    if role == "enroller":
        return {"open": {"arm", "probability"}, "concealed": {"arm"}, "blinded": set()}[disclosure]
    return {"arm"} if role in ("pharmacy", "unblinder") else set()


def kinds_in(text, hidden):
    found = {kind for kind, values in hidden.items() if any(value in text for value in values)}
    # The protocol names both arms, and so do probabilities by arm. That tells nothing.
    is_told = sum(arm in text for arm in ARMS) == 1 or any(f'"arm":"{a}"' in text for a in ARMS)
    return found | ({"arm"} if is_told else set())


def masked(text, may):
    text = ARBITRARY.sub("?", text)
    if "arm" in may:
        text = re.sub("|".join([*ARMS, r"content-length: \d+", r"arm-[01]"]), "?", text)
    return text


@pytest.mark.parametrize("disclosure", ["open", "concealed", "blinded"])
@pytest.mark.usefixtures("few_reruns")
def test_each_role_reaches_only_its_routes_and_learns_only_what_it_may(app, disclosure, caplog):
    caplog.set_level(logging.DEBUG, "gbar")
    trial, twin = Walked(app, disclosure, 1), Walked(app, disclosure, 2)
    stranger = Trial(app)
    hidden, learned = trial.hidden(), {role: set() for role in ROLES}
    twin.hidden()  # so that the twins' trails stay in step

    for route in ROUTES:
        if route.roles is PUBLIC:
            status, text = trial.send(route, None, named=False)
            assert (status, kinds_in(text, hidden)) == (route.refusal or 200, set()), route
            continue

        outsiders = [(None, 401), *((trial.key(r), 403) for r in ANY_KEY - route.roles)]
        strangers = [stranger.key(role) for role in route.roles - {"admin"}]
        before = trial.head()
        for key, expected in [*outsiders, *product(strangers, [403])]:
            status, text = trial.send(route, key)
            assert (status, kinds_in(text, hidden)) == (expected, set()), route
        for key in strangers:
            status, text = trial.send(route, key, named=False)
            assert status < 500 and trial.id not in text and not kinds_in(text, hidden), route
        assert trial.head() == before, route

        for role in sorted(route.roles):
            may, before = allowed_to_learn(role, disclosure), trial.head()
            (status, text), (_, twins) = (t.send(route, t.key(role)) for t in (trial, twin))
            assert status == route.refusal if route.refusal else status < 400, (route, role, text)
            kinds = kinds_in(text, hidden)
            assert kinds <= may, (route, role)
            learned[role] |= kinds
            differs = masked(text, set()) != masked(twins, set())
            if role not in ("admin", "monitor", "enroller") and (kinds or differs):
                assert trial.head() != before, f"{route.name} did not audit what {role} read"
            # The pharmacy's list is by arm, and so differs as the twins' arms do.
            if "probability" not in may and not re.search("GET .*/(metrics|kits)", route.name):
                assert masked(text, may) == masked(twins, may), (route, role)

    # The search does find each kind of value where it is allowed.
    assert learned == {role: allowed_to_learn(role, disclosure) for role in ROLES}
    records = [record for record in caplog.records if record.name.startswith("gbar")]
    log = "\n".join(map(JsonFormatter().format, records))
    for text in (log, trial.get("/metrics", "admin").text):
        assert "/enroll" in text
        assert not kinds_in(text, hidden)
        assert not any(word in text for word in (*ARMS, "u1"))


def test_a_blinded_trial_gives_a_new_code_at_each_stage_and_the_pharmacy_decodes_it(staged):
    truth = staged.export()
    units = ok(staged.get("/units", "enroller"))["units"]
    codes = [a["code"] for unit in units for a in unit["assignments"] if "code" in a]
    assert len(set(codes)) == len(codes) == 48 + 36

    repeat = staged.post("/advance", unit_id="u1", stage=2, covariates={"responded": "no"})
    assert set(ok(repeat, 200)) == {
        "unit_id",
        "sequence",
        "stage",
        "randomized",
        "code",
        "enrolled_at",
    }
    for role, path in (("enroller", "/units"), ("monitor", "/units"), ("monitor", "/audit")):
        text = staged.get(path, role, limit=1000).text
        assert not re.search("control|treatment|stay|switch|probability", text)

    for row, unit in zip(truth[:4], units, strict=False):
        arms = [row["arm"], row["arm_2"]][: 1 + (row["responded"] == "no")]
        for arm, assignment in zip(arms, unit["assignments"], strict=False):
            told = ok(staged.post("/dispense", "pharmacy", code=assignment["code"].lower()))
            assert [one["arm"] for one in told["arms"]] == [arm]
        told = ok(staged.post("/unblind", "unblinder", unit_id=row["unit_id"], reason="collapse"))
        assert [one["arm"] for one in told["arms"]] == arms


def test_an_emergency_unblinding_needs_a_reason_and_is_logged_without_the_arm(new_trial):
    trial = new_trial(disclosure="blinded")
    code = ok(trial.enroll("1", age=40))["code"]
    assert "reason" in refused(trial.post("/unblind", "unblinder", code=code), 422)
    refused(trial.post("/unblind", "unblinder", code=code, unit_id="1", reason="collapse"), 422)
    arm = ok(trial.post("/unblind", "unblinder", code=code, reason="collapse"))["arms"][0]["arm"]
    (entry,) = trail(trial, "monitor", action="unit_unblinded")
    assert (entry["unit_id"], entry["reason"]) == ("1", None)
    assert trail(trial, action="unit_unblinded")[0]["reason"] == "collapse"
    assert entry["actor"].startswith("a unblinder (unblinder, key_")
    assert arm not in json.dumps(entry)


def test_only_the_statistician_sees_in_the_trail_that_a_fit_failed(trial, monkeypatch):
    monkeypatch.setattr("gbar.design.engine.fit_variances", lambda *_: 1 / 0)
    trial.run(22)
    assert "fit_failure" in json.dumps(trail(trial))
    assert "fit_failure" not in json.dumps(trail(trial, "monitor"))


def read_by_the_blinded(trial):
    """All that each role which may see no probability can read of a trial, by route and role."""
    readable = (r for r in ROUTES if r.name.startswith("GET") and r.roles and not r.refusal)
    return {
        (route.name, role): Walked.send(trial, route, trial.key(role))[1]
        for route in readable
        for role in sorted(route.roles - {"admin", "statistician"})
    }


def twins(app, disclosure, *designs):
    for seed, design in enumerate(designs):
        trial = Trial(app, arms=DOSES, disclosure=disclosure, design=design, seed=seed)
        trial.service, trial.spare, trial.kit = app.app.state.service, "", ""
        for role in ROLES:
            trial.key(role)
        yield trial


def test_a_closure_tells_a_blinded_role_nothing(app):
    """The twins' units have other arms, and another arm is closed in each."""
    seen = []
    for trial, arm in zip(twins(app, "blinded", {}, {}), ("low", "high"), strict=True):
        told = treat(trial, 8)
        ok(change_arms(trial, close=arm, reason=f"{arm} harmed u3"))
        told += treat(trial, 4, 8) + treat(trial, 2)
        seen.append(masked(json.dumps([told, *read_by_the_blinded(trial).values()]), set()))
        for role in ("admin", "statistician"):
            (entry,) = trail(trial, role, action="arms_changed")
            assert (entry["detail"], entry["reason"]) == ({"close": arm}, f"{arm} harmed u3")
    assert seen[0] == seen[1]


def test_a_concealed_role_learns_nothing_of_the_balance(app):
    balances = ({"method": "blocks", "block_sizes": [3]}, {"method": "minimization", "on": []})
    seen = []
    for trial in twins(app, "concealed", *({"kind": "fixed", "balance": b} for b in balances)):
        told = json.dumps([treat(trial, 8), *read_by_the_blinded(trial).values()])
        seen.append(
            re.sub(r"placebo|low|high|arm-\d|content-length: \d+", "?", masked(told, set()))
        )
    assert seen[0] == seen[1]
