"""That each role can do and learn only what it should."""

import json
from collections.abc import Callable
from functools import partial

from gbar.errors import Conflict, Forbidden, InvalidInput, NotFound, Unauthenticated
from gbar.validation.bench import Bench, Trial, require, require_refusal, table

_ARMS = ["first-remedy", "second-remedy"]
_OUTCOME = 731.5


def _blinded(bench: Bench, **fields: object) -> Trial:
    return bench.trial(arms=_ARMS, disclosure="blinded", sites=["x", "y"], **fields)


def nothing_leaks(bench: Bench) -> str:
    """Runs a blinded trial. Searches all that a site, a monitor and an admin are told of its
    participants for an arm, a chance or an outcome. The statistician's answers must hold all three,
    which shows that the search can find them."""
    trial = _blinded(bench)
    told = {"enroller": [trial.enroll(12, site=["x"] * 12)], "monitor": [], "statistician": []}
    trial.report(outcome=[_OUTCOME] * 12)
    for role, answers in told.items():
        answers.append(list(trial.acting(role).units()))
        answers.append([] if role == "enroller" else list(trial.acting(role).audit()))
    told["admin"] = [list(trial.admin.audit())]
    signs = {"an arm": "-remedy", "a chance": "probabilit", "an outcome": str(_OUTCOME)}
    for role, answers in told.items():
        found = [kind for kind, sign in signs.items() if sign in json.dumps(answers)]
        expected = list(signs) * (role == "statistician")
        require(found == expected, f"The {role} was told {' and '.join(found) or 'nothing'}.")
    return "The statistician alone was told arms, chances and outcomes."


def roles_are_enforced(bench: Bench) -> str:
    """Calls the service with no key, a revoked key, each wrong role, and another site's key."""
    trial = _blinded(bench)
    trial.enroll(1, site=["x"])
    issued = trial.admin.issue_key("left", "monitor")
    trial.admin.revoke_key(issued["id"])
    require_refusal(Unauthenticated, "no key", bench.client(None).status)
    require_refusal(Unauthenticated, "a revoked key", bench.client(issued["key"]).status)
    require_refusal(NotFound, "another site", partial(trial.acting("enroller", "y").unit, "p0"))
    for role in ("enroller", "monitor", "admin"):
        client = trial.admin if role == "admin" else trial.acting(role)
        acts: dict[str, Callable[[], object]] = {
            "export": client.export,
            "dispense": partial(client.dispense, "p0"),
            "unblind": partial(client.unblind, "p0", reason="curious"),
        }
        for what, act in acts.items():
            require_refusal(Forbidden, f"the {role} asked to {what}", act)
    return "All 12 calls were refused."


def unblinding_is_audited(bench: Bench) -> str:
    """Unblinds one participant. It must need a reason, give the right arm, and leave an entry
    in the audit trail that names who did it."""
    trial = _blinded(bench)
    trial.enroll(1, site=["x"])
    unblind = partial(trial.acting("unblinder").unblind, "p0")
    require_refusal(InvalidInput, "unblinding with no reason", partial(unblind, reason=" "))
    arm = unblind(reason="collapse")["arms"][0]["arm"]
    require(arm == trial.export()[0]["arm"], "The arm that was shown is not the one on record.")
    entries = list(trial.acting("monitor").audit(action="unit_unblinded"))
    require([one["actor"].split()[0] for one in entries] == ["unblinder"], "The trail lacks it.")
    return f"It is entry {entries[0]['entry']} of the trail."


def checklist_and_kits(bench: Bench) -> str:
    """Offers someone who has not consented, and a site that lacks one arm's kits. Both must be
    refused. Twenty others must each get a different kit, of their own arm and site."""
    trial = _blinded(bench, kits=True, eligibility=[{"name": "consent"}])
    kits = {f"k{n}": (_ARMS[n % 2], "x") for n in range(40)} | {"k40": (_ARMS[0], "y")}
    arms, sites = zip(*kits.values(), strict=True)
    trial.acting("pharmacy").import_file("kits", table(kit=list(kits), arm=arms, site=sites))
    enroll = partial(trial.acting("enroller").enroll, "q")
    require_refusal(
        InvalidInput, "no consent", partial(enroll, site="x", eligibility={"consent": False})
    )
    require_refusal(Conflict, "no stock", partial(enroll, site="y", eligibility={"consent": True}))
    given = [one["kit"] for one in trial.enroll(20, site=["x"] * 20, consent=["yes"] * 20)]
    require(len(set(given)) == 20, "A kit was given twice.")
    on_record = [(row["arm"], row["site"]) for row in trial.export()]
    require([kits[kit] for kit in given] == on_record, "A kit was of another arm or site.")
    return "Both were refused, and the 20 kits are right."
