"""The README's walk-through, and the protocol page's example."""

import json
import os
import re
import subprocess

from gbar.protocol import Protocol
from tests.support.docs import ROOT, blocks
from tests.support.server import Server
from tests.support.tools import require_tool
from tests.support.trials import ADMIN_KEY


def test_the_walk_through_ends_with_an_estimate(new_database):
    require_tool("curl")
    with Server(new_database("sqlite")) as server:
        script = blocks("README.md", "sh")[1].replace("http://127.0.0.1:8000", server.url)
        environment = os.environ | {"ADMIN": ADMIN_KEY, "no_proxy": "127.0.0.1"}
        printed = subprocess.check_output(["sh", "-ec", script], env=environment, text=True)
    assert json.loads(printed.splitlines()[-1])["n_analyzed"] == 30


def test_the_protocol_pages_example_is_valid():
    assert len(Protocol.model_validate_json(blocks("docs/protocol.md", "json")[0]).stages) == 2


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
