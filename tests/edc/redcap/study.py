"""The example project, and a trial connected to it."""

import secrets
from threading import Event

from gbar.edc.redcap.hosts import Lease
from gbar.edc.redcap.worker import hosts_with_work, work
from tests.edc.redcap.standin import Redcap
from tests.support.docs import ROOT
from tests.support.trials import Trial, ok

EXAMPLES = ROOT / "examples" / "redcap"
BASELINE, DAY_1, WEEK_1 = "baseline_arm_1", "day_1_arm_1", "week_1_arm_1"
EVENTS = {
    BASELINE: ["screening", "baseline", "randomization"],
    DAY_1: ["follow_up"],
    WEEK_1: ["follow_up"],
}
PROTOCOL = {
    "arms": ["placebo", "licorice"],
    "covariates": [
        {"name": "age", "type": "number", "min": 18, "max": 100},
        {"name": "weight", "type": "number", "required": False},
        {"name": "smoker", "type": "category", "levels": ["no", "yes"]},
        {"name": "asthma", "type": "category", "levels": ["no", "yes"]},
    ],
    "outcome": {"type": "continuous", "min": 0, "max": 10},
    "sites": ["leeds", "york"],
}
MAPPING = {
    "form": "baseline",
    "only_if": {"consented": "1"},
    "covariates": {
        "age": "age",
        "weight": "weight",
        "smoker": {"field": "smoking", "codes": {"0": "no", "1": "no", "2": "yes"}},
        "asthma": {"field": "history___1", "codes": {"0": "no", "1": "yes"}},
    },
    "site": "redcap_data_access_group",
    "arm": "allocation",
    "outcome": {"field": "pain", "events": [WEEK_1]},
}


def example_project(**design):
    usual = {"events": EVENTS, "groups": ["leeds", "york"], "missing_codes": ["UNK", "-99"]}
    return Redcap(EXAMPLES / "dictionary.csv", **usual | design)


def drain(service):
    """Do all that is due, as the background worker would."""
    for host in hosts_with_work(service):
        if (lease := Lease(service, host)).take():
            work(lease, Event())


class Study(Trial):
    def __init__(self, http, redcap, **fields):
        super().__init__(http, **PROTOCOL | fields)
        self.redcap, self.secret = redcap, secrets.token_urlsafe(32)

    def candidate(self, **mapping):
        return {"url": self.redcap.url, "token": self.redcap.token, "mapping": MAPPING | mapping}

    def check(self, **mapping):
        return ok(self.post("/redcap/check", "admin", **self.candidate(**mapping)))

    def connect(self, **mapping):
        setup = self.candidate(**mapping) | {"trigger_secret": self.secret}
        return self.post("/redcap/connect", "admin", **setup)

    def trigger(self, notice):
        query = {"trial": self.id, "secret": self.secret}
        return self.http.post("/redcap/trigger", params=query, data=notice)

    def admit(self, record, event=BASELINE, group="leeds", consented=1, asthma=0, **baseline):
        """Save the two forms. Returns the second's notice."""
        screening = {"consented": consented, "history___1": asthma}
        self.redcap.save(record, "screening", event, group=group, **screening)
        return self.redcap.save(record, "baseline", event, **{"age": 54, "smoking": 0} | baseline)

    def drain(self):
        drain(self.http.app.state.service)

    def deliver(self, *notices):
        for notice in notices:
            assert self.trigger(notice).status_code == 204
        self.drain()

    def follow_up(self, record, pain, event=WEEK_1, **options):
        self.deliver(self.redcap.save(record, "follow_up", event, pain=pain, **options))

    def amend_baseline(self, record, **values):
        self.deliver(self.redcap.save(record, "baseline", BASELINE, **values))

    def reconcile(self):
        ok(self.post("/redcap/reconcile"), 202)
        self.drain()

    def health(self, role="admin"):
        return ok(self.get("/redcap", role))

    def reasons(self):
        """Each record's problems as one text."""
        return {
            record["record"]: " ".join(f"{p['kind']}: {p['reason']}" for p in record["problems"])
            for record in self.health()["attention"]
        }

    def units(self):
        return {unit["unit_id"]: unit for unit in ok(self.get("/units", limit=1000))["units"]}

    def arm(self, record):
        return self.units()[record]["assignments"][0]["arm"]

    def written(self, record, event=BASELINE):
        return self.redcap.value(record, "allocation", event)

    def audit(self, action, role="statistician"):
        return ok(self.get("/audit", role, action=action, limit=1000))["entries"]
