"""The README's quick start, and the protocol page's example."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

from gbar.protocol import Protocol
from tests.support.docs import ROOT, blocks
from tests.support.server import Server
from tests.support.tools import require_tool
from tests.support.trials import ADMIN_KEY


def test_the_quick_start_ends_with_an_estimate(new_database):
    """Each paragraph is typed in turn, with the keys that have been printed so far."""
    require_tool("curl")
    script = blocks("README.md", "sh")[1].removeprefix(". .venv/bin/activate\n")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    printed = f"  admin {ADMIN_KEY}\n"
    with Server(new_database("sqlite")) as server:
        environment = os.environ | {"PATH": path, "GBAR_URL": server.url, "no_proxy": "127.0.0.1"}
        for typed in script.replace("http://127.0.0.1:8000", server.url).split("\n\n"):
            for role, key in re.findall(r"^  (\w+) +(\S+)$", printed, re.MULTILINE):
                typed = typed.replace(f"={role.upper()}_KEY", f"={key}")
            command = ["sh", "-ec", typed]
            printed += subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    assert '"unit_id":"025","sequence":25,"arm"' in printed
    assert "Average treatment effect" in printed


def test_the_protocol_pages_example_is_valid():
    assert len(Protocol.model_validate_json(blocks("docs/protocol.md", "json")[0]).stages) == 2


def test_the_examples_of_arms_and_balance_are_valid():
    usual = {"id": "t", "outcome": {"type": "binary"}}
    usual["covariates"] = [{"name": "age", "type": "number"}]
    for text in (*blocks("docs/arms.md", "json"), *blocks("docs/balance.md", "json")):
        assert Protocol(**usual | json.loads(text)).balancing


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
