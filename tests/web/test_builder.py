"""The guided forms, for a new trial and for an amendment."""

import json
import re
import uuid

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbar.protocol import Protocol
from gbar.simulation.scenario import read_scenario
from gbar.trials.record.verification import verify_trial
from gbar.web.builder.checking import check
from gbar.web.builder.draft import Draft
from gbar.web.builder.steps import STEPS
from tests.support.databases import only_on
from tests.support.docs import ROOT
from tests.support.trials import ADMIN_KEY, ok

pytestmark = only_on("sqlite")
SCENARIOS = sorted(path.stem for path in (ROOT / "app/gbar/simulation/scenarios").iterdir())


class Forms:
    def __init__(self, browser, trial=None, step="Trial"):
        self.browser, self.query = browser, f"?trial={trial.id}" if trial else ""
        self.page = browser.get("/build", step=step, **{"trial": trial.id} if trial else {})

    def send(self, typed=(), **button):
        """None unticks a box."""
        fields = self.page.form(draft=self.page.field("draft")) | dict(typed) | button
        sent = {name: value for name, value in fields.items() if value is not None}
        self.page = self.browser.post(f"/build{self.query}", **sent)
        return self.page

    def next(self, typed=()):
        assert self.send(typed, next="true").status == 200, self.page.text

    def confirm(self, reason="as agreed"):
        form = self.page.form(reviewed=self.page.field("reviewed")) | {"reason": reason}
        return self.browser.post(f"/amend{self.query}", **form)

    def download(self):
        review = self.send(go="Review")
        assert review.status == 200, review.text
        document, self.page = json.loads(self.send(act="download").html), review
        return document


@pytest.fixture
def forms(visitor):
    forms = Forms(visitor(ADMIN_KEY))
    forms.next({"id": uuid.uuid4().hex})
    return forms


def test_the_usual_answers_give_the_size_that_the_formula_does(forms):
    forms.send(go="Size")
    assert "most participants" in forms.send(next="true").text
    forms.next({"analysis.aim.difference": "0,5", "assumed.sd": "1"})
    protocol = forms.download()
    assert protocol["planned_size"] == 170  # 4 (1.960 + 1.282)² / 0.5² is 168.1
    assert protocol["design"] == {"balance": {"method": "lean"}}
    assert "170 patients: 85 on control" in forms.page.text
    created = forms.send(act="create")
    assert "The trial is created" in created.text and "gbar_" in created.text


def test_a_mistake_is_shown_at_its_field_and_nothing_typed_is_lost(forms):
    typed = {"covariates.0.label": "Body <weight>", "covariates.0.min": "1,200"}
    page = forms.send(typed, next="true")
    assert page.status == 422 and "which is ambiguous" in page.text
    assert page.attributes("input", "aria-describedby") == ["covariates.0.min-mistake"]
    forms.send({"covariates.1.name": "sex", "covariates.1.type": "category"}, go="Size")
    page = forms.send({"planned_size": "90"}, go="Review")
    assert "row 2: 'sex' is a category, so it needs levels" in page.text
    assert typed.items() <= page.form(step="Participants").items()
    forms.send({"covariates.0.min": "30", "covariates.2.name": "spare"}, remove="covariates.1")
    weight = {"label": "Body <weight>", "min": 30, "name": "body_weight", "type": "number"}
    assert forms.download()["covariates"] == [weight, {"name": "spare", "type": "number"}]


@pytest.mark.parametrize(
    ("outcome", "size"),
    [
        ({"type": "continuous", "max": "10"}, {"aim.difference": "1", "sd": "2"}),
        ({"type": "binary"}, {"aim.difference": "0.2", "risk": "30%"}),
        ({"type": "time_to_event", "horizon_days": "90"}, {"aim.ratio": "0.6", "median": "100"}),
        (
            {"type": "ordinal", "levels": "bad\r\nfair\r\ngood"},
            {"aim.ratio": "1.6", "shares": "30 40 30"},
        ),
        ({"type": "count", "higher_is_better": "no"}, {"aim.ratio": "0.7", "rate": "2"}),
    ],
)
def test_each_kind_of_outcome_gets_a_size_and_a_rehearsal(
    forms, visitor, service, monkeypatch, outcome, size
):
    monkeypatch.setattr("gbar.trials.rehearsal.MOST_PATIENTS", 40)
    forms.next({"eligibility.0.label": "Has consented", "covariates.0.name": "age"})
    forms.next({"sites.0.name": "Leeds", "sites.0.cap": "500"})
    forms.next({f"outcome.{name}": value for name, value in outcome.items()})
    forms.next()
    forms.next({("analysis." if "." in n else "assumed.") + n: value for n, value in size.items()})
    assert 100 < forms.download()["planned_size"] < 500
    key = re.search(r"statistician (gbar_\S+)", forms.send(act="rehearse").text)[1]
    home = visitor(key).home
    assert "Anytime-valid interval" in home.text and "rehearsal" in home.text
    trial_id = re.search(r"\w+-rehearsal-\w+", home.text)[0]
    assert verify_trial(service.database, trial_id).checked["looks"] == 1


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_protocol_that_goes_through_every_step_untouched_is_unchanged(visitor, name):
    protocol = read_scenario(name).protocol.model_dump(mode="json")
    forms = Forms(browser := visitor(ADMIN_KEY))
    file = {"file": ("p.json", json.dumps(protocol).encode("utf-16"))}
    reply = browser.client.post("/dashboard/build", data={"token": browser.token}, files=file)
    forms.page = browser.read(reply)
    forms.send(go="Trial")
    for _ in STEPS:
        forms.next()
    assert Protocol(**forms.download()).model_dump(mode="json") == protocol


@settings(max_examples=60)
@given(st.data())
def test_any_typing_gives_a_protocol_or_names_a_step(database_url, data):
    draft, odd = Draft.of(None), ["", "0", "-1", "2", "50 100", "1e999", "a\nb", "yes", "[", "age"]
    for step in STEPS:
        places = [p for s in draft.sections(step) for ps in draft.groups(s, True) for p in ps]
        form = {place.name: place.answer for place in places}
        for place in data.draw(st.lists(st.sampled_from(places), max_size=3)):
            form[place.name] = data.draw(st.sampled_from([*place.question.options] or odd))
        draft.take(step, form | {"id": "t"})
    checked = check(Draft.loads(draft.dumps()))
    assert bool(checked.protocol) != bool(checked.steps) and checked.steps <= set(STEPS)


def test_an_amendment_uses_the_same_forms_and_shows_what_changes(visitor, running, service):
    trial = running(25, analysis={"looks": {"fractions": [1 / 3, 1]}})
    forms = Forms(visitor(ADMIN_KEY), trial, "Participants")
    assert "covariates.0.name" not in forms.page.form(step="Participants")
    assert "says this already" in forms.send(go="Review").text
    forms.send(go="Participants")
    assert "would narrow it" in forms.send({"covariates.0.min": "30"}, go="Review").text
    forms.send(go="Participants")
    forms.next({"covariates.0.min": "16,5", "covariates.1.levels": "no\r\nyes\r\n<former>"})
    forms.send({"sites.2.name": "York", "sites.0.cap": "90"}, go="Analysis")
    subgroup = {"name": "older", "covariate": "age", "at_least": "64,5"}
    typed = {f"subgroups.0.{name}": value for name, value in subgroup.items()}
    review = forms.send(typed | {"analysis.adjust_for.0": "yes"}, next="true").text
    assert "covariates › age › min 18 16.5" in review and "no, yes no, yes, <former>" in review
    assert "Nobody has seen" in review and "fractions" not in review
    assert "Give a reason" in forms.confirm(" ").text
    for _ in range(2):  # a double click
        assert "The protocol is amended" in forms.confirm().text

    ok(trial.enroll("young", "York", age=17, smoker="<former>"))
    protocol = ok(trial.get("/trial", "admin"))["protocol"]
    assert (protocol["site_caps"], protocol["analysis"]["adjust_for"]) == ({"Leeds": 90}, ["age"])
    trail = forms.browser.get("/audit", trial=trial.id, action="protocol_amended").text
    assert trail.count("“as agreed”") == 1 and "age › min: 18 → 16.5" in trail
    assert verify_trial(service.database, trial.id).ok


def test_a_site_with_its_own_chance_is_added_and_the_rest_is_typed_as_json(visitor, new_trial):
    trial = new_trial(design={"kind": "fixed", "site_probabilities": {"Leeds": 0.5}})
    ok(trial.enroll("a", "Leeds", age=30))
    forms = Forms(visitor(ADMIN_KEY), trial, "Sites")
    forms.send({"sites.1.name": "York", "sites.1.chance": "0,2"}, go="Review")
    forms.confirm()
    assert ok(trial.enroll("b", "York", age=30))["probability"] == 0.2
    path = f"/amend{forms.query}"
    assert "froze this" in forms.browser.post(path, changes='{"design": {"burn_in": 3}}').text
    forms.page = forms.browser.post(path, changes='{\r\n"refuse_similar_ids": true}')
    assert "The protocol is amended" in forms.confirm().text


def test_an_amendment_after_unblinding_is_told_before_it_is_made_and_ever_after(visitor, running):
    trial = running(55)
    forms, looks = Forms(visitor(ADMIN_KEY), trial, "Size"), "analysis.looks."
    typed = {"planned_size": "160", f"{looks}fractions": "50,100", f"{looks}spending": "pocock"}
    forms.send(typed, go="Review")

    statistician = visitor(trial.key("statistician"))
    assert "Look 1 is due. It was planned at 50 analysed participants" in statistician.home.text
    statistician.post("/looks", number=1)
    assert "is due." not in statistician.get("/results").text
    forms.page = forms.confirm()
    assert "check this again" in forms.page.text and "Someone has seen" in forms.page.text
    assert ok(trial.get("/trial"))["protocol"]["planned_size"] == 200
    forms.confirm()

    promised = statistician.get("/looks").text
    trial.grow(108)
    look = ok(trial.post("/looks", "statistician"))
    assert look["result"]["n_analyzed"] == 160
    assert f"at 160 analysed participants, with a boundary of ±{look['boundary']:.2f}" in promised
    late = "after unblinded results had been seen: looks, planned size"
    assert late in statistician.get("/results").text
    assert late in statistician.get("/report", look=2, closed="false").text
    assert "amended" not in statistician.get("/report", look=1).text
