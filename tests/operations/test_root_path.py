"""The service behind a proxy, at a path of its own."""

import re

import pytest
from fastapi.testclient import TestClient

from gbar.client import Client
from gbar.errors import InvalidInput
from gbar.server.scratch import serving as on_a_port
from gbar.settings import load_settings
from tests.support.trials import ADMIN_KEY, Trial, ok
from tests.web.visitor import Visitor


def proxy(app, root, strips):
    """Answers nothing outside `root`."""

    async def forward(scope, receive, send):
        if scope["type"] == "http":
            assert scope["path"].startswith(f"{root}/"), scope["path"]
            scope = scope | {"path": scope["path"].removeprefix(root if strips else "")}
            await app(scope, receive, send)

    return forward


@pytest.mark.parametrize("strips", [True, False])
@pytest.mark.parametrize("root", ["/gbar", "/trials", "/apps/unit.1"])
def test_routes_pages_and_docs_stay_under_the_root(serving, root, strips):
    app = proxy(serving(root_path=root).app, root, strips)
    browser = TestClient(app)
    trial = Trial(TestClient(app, f"http://testserver{root}"))
    trial.run(2)
    ok(trial.post("/trial/amend", "admin", changes={"title": "Under a path"}, reason="named"))
    assert browser.get(f"{root}/health/").url.path == f"{root}/health"
    for address in re.findall(
        r"""(?:href=|src=|url: )["'](/[^"']+)""", browser.get(f"{root}/docs").text
    ):
        assert browser.get(address).is_success
    assert browser.get(f"{root}/openapi.json").json()["servers"] == [{"url": root}]

    for role in ("admin", "enroller", "statistician") if root == "/gbar" else ("enroller",):
        visitor = Visitor(app, root=root)
        asked = visitor.get("", trial=trial.id)
        assert "Under a path" in visitor.sign_in(trial.key(role), then=asked.field("then")).text
        assert {cookie.path for cookie in visitor.client.cookies.jar} == {root}
        pages = visitor.crawl(f"{root}/dashboard?trial={trial.id}")
        assert len(pages) > 4
        for page in [asked, visitor.get("/trials"), visitor.get("/nothing"), *pages.values()]:
            outside = re.findall(rf'(?:href|src|action)="(?!#|{root}/)[^"]*', page.html)
            assert not outside, page.response.url
        assert visitor.post("/sign-out").response.url.path == f"{root}/"
        assert "gbar_sign_in" not in visitor.client.cookies


def test_a_gbar_at_the_top_of_the_same_host_does_not_sign_this_one_out(serving):
    visitor = Visitor(serving(root_path="/gbar").app, ADMIN_KEY, root="/gbar")
    visitor.client.cookies.set("gbar_sign_in", "the other's", "testserver.local", "/")
    assert visitor.get("/trials").status == 200


def test_probes_need_no_root_and_no_allowance_and_a_refusal_is_still_a_page(serving):
    http = serving(root_path="/gbar", rate_limit=1)
    http.get("/gbar/")
    assert 'href="/gbar/"' in (page := http.get("/gbar/")).text and page.status_code == 429
    for path in ("/health/ready", "/gbar/health/ready"):
        ok(http.get(path))


def test_the_client_keeps_the_root_from_which_the_triggers_address_is_made(serving):
    app = proxy(serving(root_path="/gbar").app, "/gbar", strips=True)
    with on_a_port(app) as url, Client(f"{url}/gbar/", ADMIN_KEY) as client:
        assert client.trials() == [] and client.url == f"{url}/gbar"
    reply = TestClient(app).post("/gbar/redcap/trigger?trial=a&secret=b")
    assert "trigger's address is not known" in reply.text


def test_the_setting_is_tidied_or_refused(monkeypatch):
    for typed, root in {"gbar": "/gbar", "/a/b/ ": "/a/b", "/": ""}.items():
        monkeypatch.setenv("GBAR_ROOT_PATH", typed)
        assert load_settings().root_path == root
    for typed in ("https://example.org/gbar", "/a b", "/a/../b", "/a;b", "/dashboard/"):
        monkeypatch.setenv("GBAR_ROOT_PATH", typed)
        with pytest.raises(InvalidInput, match="GBAR_ROOT_PATH"):
            load_settings()
