"""An admin amends a running trial, and the statistician's pages tell of it."""

import pytest

from gbar.trials.record.verification import verify_trial
from tests.support.databases import only_on
from tests.support.trials import ok


class Admin:
    def __init__(self, visitor, trial):
        self.browser, self.trial = visitor(trial.key("admin")), trial

    def send(self, fields):
        return self.browser.post(f"/amend?trial={self.trial.id}", **fields)

    def review(self, kind, **typed):
        """None unticks a box."""
        fields = self.browser.get("/amend", trial=self.trial.id).form(kind=kind) | typed
        return self.send({name: value for name, value in fields.items() if value is not None})

    def confirm(self, review, reason="as agreed"):
        return self.send(review.form(reviewed=review.field("reviewed")) | {"reason": reason})

    def amend(self, kind, **typed):
        before, review = self.protocol(), self.review(kind, **typed)
        assert review.status == 200 and self.protocol() == before, review.text
        for _ in range(2):  # a double click
            assert "The protocol is amended" in self.confirm(review).text
        return review.text

    def protocol(self):
        return ok(self.trial.get("/trial", "admin"))["protocol"]


def test_each_form_shows_its_change_and_makes_it_once(visitor, running, service):
    trial = running(25, outcome={"type": "continuous", "min": -50, "max": 50})
    admin = Admin(visitor, trial)
    assert "covariates › age › min 18 16.5 Reason" in admin.amend("range", min="16,5")
    assert "outcome › max 50 60" in admin.amend("range", variable="outcome", max="60")
    assert "no, yes no, yes, <former>" in admin.amend("level", level="<former>")
    admin.amend("site", site="York")
    admin.amend("subgroup", name="older", at_least="64,5")
    admin.amend("patch", changes='{\r\n"title": "Renamed"}')
    typed = {"alpha": "0,025", "looks": "37,5%, 100%", "spending": "pocock", "planned_size": "300"}
    unticked = {"adjust_for.smoker": None, "time_term": None}
    assert "Nobody has seen" in admin.amend("plan", outcome_model="glm", **typed, **unticked)

    ok(trial.enroll("young", "York", age=17, smoker="<former>"))
    protocol = admin.protocol()
    assert (protocol["title"], protocol["planned_size"]) == ("Renamed", 300)
    plan = protocol["analysis"]
    assert (plan["outcome_model"], plan["alpha"], plan["adjust_for"]) == ("glm", 0.025, ["age"])
    assert plan["looks"] == {"fractions": [0.375, 1], "spending": "pocock"}
    assert plan["subgroups"][0]["where"][0]["at_least"] == 64.5 and not plan["time_term"]
    trail = admin.browser.get("/audit", trial=trial.id, action="protocol_amended").text
    assert trail.count("“as agreed”") == 7 and "age › min: 18 → 16.5" in trail
    assert "before anyone had seen" in visitor(trial.key("statistician")).home.text
    assert verify_trial(service.database, trial.id).ok


@only_on("sqlite")
def test_later_stages_and_sites_with_probabilities_are_amended_too(visitor, new_trial):
    stage = {"covariates": [{"name": "response", "type": "category", "levels": ["no", "yes"]}]}
    staged = new_trial(later_stages=[stage])
    ok(staged.enroll("a", age=30))
    Admin(visitor, staged).amend("level", covariate="response", level="partial")
    ok(staged.post("/advance", unit_id="a", stage=2, covariates={"response": "partial"}))

    by_site = new_trial(design={"kind": "fixed", "site_probabilities": {"Leeds": 0.5}})
    ok(by_site.enroll("a", "Leeds", age=30))
    Admin(visitor, by_site).amend("site", site="York", probability="0,2")
    assert ok(by_site.enroll("b", "York", age=30))["probability"] == 0.2


@pytest.mark.parametrize(
    ("kind", "typed", "message"),
    [
        ("plan", {}, "says this already"),
        ("plan", {"looks": "0.5 1"}, "rise to 100"),
        ("plan", {"planned_size": "1,200"}, "ambiguous"),
        ("range", {"min": "30"}, "would narrow it"),
        ("level", {"level": "YES"}, "levels"),
        ("subgroup", {"name": "older"}, "at_least or below"),
        ("patch", {"changes": "[1]"}, "changes"),
        ("patch", {"changes": '{"design": {"burn_in": 3}}'}, "froze this"),
        ("patch", {"changes": '{"arms": ["a", "b"]}'}, "opens and closes arms"),
    ],
)
@only_on("sqlite")
def test_a_refused_form_comes_back_as_typed(visitor, running, kind, typed, message):
    admin = Admin(visitor, running(3, analysis={"looks": {"fractions": [1 / 3, 1]}}))
    page = admin.review(kind, **typed)
    assert page.status in (409, 422) and message in page.text
    assert kind == "patch" or typed.items() <= page.form(kind=kind).items()


@only_on("sqlite")
def test_an_amendment_after_unblinding_is_told_before_it_is_made_and_ever_after(visitor, running):
    trial = running(55)
    admin = Admin(visitor, trial)
    review = admin.review("plan", planned_size="160", looks="50,100", spending="pocock")
    assert "Give a reason" in admin.confirm(review, " ").text

    statistician = visitor(trial.key("statistician"))
    assert "Look 1 is due. It was planned at 50 analysed units" in statistician.home.text
    statistician.post("/looks", number=1)
    assert "is due." not in statistician.get("/results").text
    review = admin.confirm(review)
    assert "check this again" in review.text and "Someone has seen" in review.text
    assert admin.protocol()["planned_size"] == 200
    admin.confirm(review)

    promised = statistician.get("/looks").text
    trial.grow(108)
    look = ok(trial.post("/looks", "statistician"))
    assert look["result"]["n_analyzed"] == 160
    assert f"at 160 analysed units, with a boundary of ±{look['boundary']:.2f}" in promised
    late = "after unblinded results had been seen: looks, planned size"
    assert late in statistician.get("/results").text
    assert late in statistician.get("/report", look=2, closed="false").text
    assert "amended" not in statistician.get("/report", look=1).text
