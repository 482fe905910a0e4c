"""The commands of the tutorial, and of the pages that use its trial, against `gbar serve`."""

import re

from tests.support.docs import blocks
from tests.support.server import Server
from tests.support.shell import Shell
from tests.support.tools import require_tool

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
    require_tool("age-keygen")
    *recruiting, closing, keeping = blocks("docs/tutorial.md", "sh")
    restoring, outside = blocks("docs/recovery.md", "sh")
    script = [*recruiting, KITS, *blocks("docs/sites.md", "sh"), outside, closing, keeping]
    script += [restoring, *blocks("docs/secrets.md", "sh")]
    with Server(f"sqlite:///{tmp_path}/gbar.db", GBAR_SECRET_KEY="for this test alone") as server:
        printed = " ".join(Shell(server, tmp_path).script(script).split())
    assert "At most 84 patients" in printed
    assert len((tmp_path / "outcomes.csv").read_text().splitlines()) == 1 + 84
    assert re.search(r"full dose vs placebo\D*-\d", printed)
    assert "2 of the analysed units were assigned outside" in printed
    assert printed.count("gargle: verified") == 4
