"""The commands of the tutorial, and of the pages that use its trial, against `gbar serve`."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.docs import ROOT, blocks
from tests.support.server import Server
from tests.support.tools import require_tool
from tests.support.trials import ADMIN_KEY

# The kit numbers that a reader would have in hand.
KITS = """
ask() { curl -sSf "$GBAR_URL/$2" -H "Authorization: Bearer $1" | python -c "import json, sys
found = json.load(sys.stdin)
$3"; }
KIT=$(ask $ENROLLER 'unit?unit_id=L-901' 'print(found["assignments"][0]["kit"])')
read LOST_KIT ENVELOPE_KIT <<< $(ask $PHARMACY kits 'print(*[one["kit"] for one in found["kits"]
    if (one["site"], one["status"]) == ("Oslo", "available")][-2:])')
"""


def test_the_tutorial_leads_from_a_size_to_a_verified_archive(tmp_path):
    for tool in ("bash", "curl", "age-keygen"):
        require_tool(tool)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    *recruiting, closing, keeping = blocks("docs/tutorial.md", "sh")
    restoring, outside = blocks("docs/recovery.md", "sh")
    script = [*recruiting, KITS, *blocks("docs/sites.md", "sh"), outside, closing, keeping]
    script += [restoring, *blocks("docs/secrets.md", "sh")]
    url, secret_key = f"sqlite:///{tmp_path}/gbar.db", {"GBAR_SECRET_KEY": "for this test alone"}
    with Server(url, **secret_key) as server:
        environment = (
            os.environ
            | secret_key
            | {
                "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
                "GBAR_URL": server.url,
                "GBAR_DATABASE_URL": url,
                "GBAR_KEY": ADMIN_KEY,
                "no_proxy": "127.0.0.1",
            }
        )
        command = ["bash", "-ec", "\n".join(script)]
        options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        done = subprocess.run(command, cwd=tmp_path, env=environment, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    printed = " ".join(done.stdout.split())
    assert "At most 84 patients" in printed
    assert len((tmp_path / "outcomes.csv").read_text().splitlines()) == 1 + 84
    assert re.search(r"full dose vs placebo\D*-\d", printed)
    assert "2 of the analysed units were assigned outside" in printed
    assert printed.count("gargle: verified") == 4
