"""A protocol laid out as the forms ask for it, with a row for each arm, site and subgroup."""

from copy import deepcopy
from typing import Any

from gbar.protocol import Protocol

Document = dict[str, Any]


def starter() -> Document:
    """What a usual trial would choose."""
    usual = {
        "id": "unnamed",
        "outcome": {"type": "continuous"},
        "design": {"balance": {"method": "lean"}},
        "disclosure": "concealed",
        "refuse_similar_ids": True,
    }
    document = Protocol.model_validate(usual).model_dump(mode="json", exclude={"id"})
    del document["design"]["min_probability"]  # whose default goes by the number of arms
    del document["design"]["balance"]["probability"]
    looks = {"fractions": [1], "by": "information", "spending": "obrien_fleming"}
    document["analysis"]["looks"] = looks
    return document


def spread(protocol: Document) -> Document:
    document = deepcopy(protocol)
    design, chances = document["design"], document["design"]["site_probabilities"]
    parts = design["ratio"] or [None] * len(document["arms"])
    document["arms"] = [
        {"name": n, "part": p} for n, p in zip(document["arms"], parts, strict=True)
    ]
    targets, caps = document["site_targets"], document["site_caps"]
    document["sites"] = [
        {"name": n, "target": targets.get(n), "cap": caps.get(n), "chance": chances.get(n)}
        for n in document["sites"] or chances
    ]
    document["subgroups"] = [
        {"name": one["name"], **one["where"][0], "others": one["where"][1:] or None}
        for one in document["analysis"]["subgroups"]
    ]
    return document


def gather(spread_out: Document, base: Document) -> Document:
    """The reverse of `spread`. `base` is the protocol that the forms started from."""
    document = deepcopy(spread_out)
    design, plan = document["design"], document["analysis"]
    arms, sites = document["arms"], document["sites"]
    document["arms"] = [arm.get("name") for arm in arms]
    design["ratio"] = [arm.get("part", 1) for arm in arms] * any("part" in arm for arm in arms)

    def by_site(column: str) -> Document:
        return {site.get("name"): site[column] for site in sites if column in site}

    design["site_probabilities"], names = by_site("chance"), [site.get("name") for site in sites]
    document["sites"] = names if base["sites"] or not design["site_probabilities"] else []
    document |= {"site_targets": by_site("target"), "site_caps": by_site("cap")}
    document["closed_sites"] = [site for site in document["closed_sites"] if site in names]
    plan["subgroups"] = [
        {"name": row.pop("name", None), "where": [row, *_listed(row.pop("others", []))]}
        for row in document.pop("subgroups")
    ]
    if not (design.get("balance") or {}).get("method"):
        design["balance"] = None
    if not (plan.get("aim") or {}).keys() - {"power"}:
        plan.pop("aim", None)
        (plan.get("looks") or {}).pop("by", None)
    if not (plan.get("looks") or {}).get("fractions"):
        plan["looks"] = None
    return document


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]
