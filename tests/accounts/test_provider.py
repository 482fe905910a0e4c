"""Signing in through a real OpenID provider."""

import httpx
import pytest

from gbar.errors import InvalidInput
from gbar.settings import load_settings
from tests.support.people import PUBLIC_URL, link_in
from tests.support.postgres import free_port
from tests.support.trials import ok
from tests.web.visitor import Visitor


class Traveller(Visitor):
    def __init__(self, office, provider):
        super().__init__(office.app)
        self.provider = provider

    def leave(self, **query):
        reply = self.client.get("/dashboard/provider", params=query, follow_redirects=False)
        return httpx.URL(reply.headers["location"])

    def way_back(self, subject, address):
        back = self.provider.sign_in(str(address), subject)
        assert back.startswith(PUBLIC_URL)
        return back.removeprefix(PUBLIC_URL)

    def travel(self, subject, **query):
        return self.open(self.way_back(subject, self.leave(**query)))


@pytest.fixture
def office(new_office, provider):
    provider.signed_in_ago = 0
    provider.knows("ann", "Ann@example.org")
    return new_office(**provider.settings)


def test_a_verified_address_finds_the_account_once_and_then_only_the_subject(office, provider):
    ann = Traveller(office, provider)
    assert "No invitation" in ann.travel("ann").text
    link = link_in(office.invite("Ann", "admin").text)
    for verified in (False, None):
        provider.knows("claimant", "ann@example.org", verified)
        assert "no verified" in ann.travel("claimant").text
    page = ann.travel("ann", then="/dashboard/audit?action=signed_in")
    assert "Ann · admin" in page.text and page.response.url.params["action"] == "signed_in"
    assert ann.open(link).status == 404
    provider.knows("ann", "renamed@example.org")
    provider.knows("successor", "ann@example.org")
    assert [ann.travel(subject).status for subject in ("successor", "ann")] == [401, 200]


def test_the_provider_replaces_a_password_and_cannot_outlast_a_deactivation(office, provider):
    with_password, ann = office.person("Ann", "admin"), Traveller(office, provider)
    assert ann.travel("ann").status == 200
    assert with_password.get("/trials").status == with_password.sign_in_again().status == 401
    office.admin.post(with_password.page, step="deactivate")
    assert ann.get("/trials").status == ann.travel("ann").status == 401


def test_the_state_the_nonce_and_the_verifier_are_all_checked(office, provider):
    office.invite("Ann", "admin")
    ann, other = Traveller(office, provider), Traveller(office, provider)
    back = ann.way_back("ann", ann.leave())
    other.leave()
    assert "not begun in this browser" in other.open(back).text
    assert [ann.open(back).status for _ in range(2)] == [200, 401]
    for name, refusal in (("nonce", "not valid"), ("code_challenge", "answered 400")):
        address = other.leave().copy_set_param(name, "x" * 43)
        assert refusal in other.open(other.way_back("ann", address)).text
    assert other.get("/trials").status == 401


def test_unblinding_needs_a_fresh_sign_in_by_the_same_person(office, provider, monkeypatch):
    trial, ann = office.trial(), Traveller(office, provider)
    ok(trial.enroll("1", age=40))
    office.invite("Ann", "unblinder", trial)
    assert "Sign in again at your institution" in ann.travel("ann").text
    asked = ann.leave(confirm=1).params
    assert (asked["prompt"], asked["max_age"]) == ("login", "0")

    def unblind_after(subject, signed_in_ago):
        provider.signed_in_ago = signed_in_ago
        ann.travel(subject, confirm=1, then="/dashboard/unblind")
        return ann.post("/unblind", which="1", reason="collapse").status

    assert [unblind_after(*way) for way in (("ann", 600), ("ann", None), ("bob", 0))] == [422] * 3
    assert unblind_after("ann", 0) == 200
    assert ann.post("/unblind", which="1", reason="collapse").status == 422
    monkeypatch.setattr(office.settings, "oidc_assume", "auth_time")
    assert [unblind_after("ann", ago) for ago in (600, None)] == [422, 200]


def test_a_provider_that_is_away_leaves_the_other_ways_in(new_office, provider):
    office = new_office(**provider.settings | {"oidc_issuer": f"http://127.0.0.1:{free_port()}"})
    assert "cannot be reached" in Visitor(office.app).get("/provider").text
    assert office.person("Ann", "admin").sign_in_again().status == 200


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({"SMTP_HOST": "127.0.0.1", "SMTP_FROM": "a@example.org"}, "PUBLIC_URL"),
        ({"SMTP_FROM": "nobody"}, "SMTP_FROM"),
        ({"SMTP_PASSWORD": "hunter2"}, "SMTP_USER"),
        ({"PUBLIC_URL": PUBLIC_URL, "ROOT_PATH": "/gbar"}, "PUBLIC_URL"),
        ({"OIDC_ISSUER": "https://id.invalid", "PUBLIC_URL": PUBLIC_URL}, "OIDC_CLIENT_ID"),
        (
            {"OIDC_ISSUER": "http://id.invalid", "OIDC_CLIENT_ID": "a", "PUBLIC_URL": PUBLIC_URL},
            "OIDC_ISSUER",
        ),
    ],
)
def test_settings_that_cannot_work_are_named(monkeypatch, given, named):
    for name, value in given.items():
        monkeypatch.setenv(f"GBAR_{name}", value)
    with pytest.raises(InvalidInput, match=f"^GBAR_{named}: ") as refusal:
        load_settings()
    assert "hunter2" not in str(refusal.value)
