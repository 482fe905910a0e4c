"""The docs' protocols and links."""

import json
import re

from gbar.protocol import Protocol
from tests.support.docs import ROOT, blocks


def test_the_protocol_pages_example_is_valid():
    assert len(Protocol.model_validate_json(blocks("docs/protocol.md", "json")[0]).stages) == 2


def test_the_examples_of_arms_and_balance_are_valid():
    usual = {"id": "t", "outcome": {"type": "binary"}}
    usual["covariates"] = [{"name": "age", "type": "number"}]
    for text in (*blocks("docs/arms.md", "json"), *blocks("docs/balance.md", "json")):
        assert Protocol(**usual | json.loads(text)).balancing


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8"))
        for path, anchor in links:
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"
