"""Blinded trials with a checklist and kits."""

import random

from tests.edc.batches.uploads import upload
from tests.support.trials import Trial, ok

ARMS = ["placebo", "low", "high"]
CHECKLIST = [
    {"name": "consent", "label": "Has given written consent"},
    {"name": "adult", "label": "Is 18 or older"},
]
YES = {"consent": True, "adult": True}


def kit_list(each, arms=ARMS, sites=("Leeds", "Oslo"), first=1001, expires="", seed=0):
    """A file with `each` kits for every arm and site, in a shuffled order."""
    kits = [(arm, site) for arm in arms for site in sites] * each
    random.Random(seed).shuffle(kits)
    rows = (f"{n},{arm},{site},{expires}\n" for n, (arm, site) in enumerate(kits, first))
    return "kit,arm,site,expires\n" + "".join(rows)


class KitTrial(Trial):
    def __init__(self, http, each=10, **fields):
        usual = {"arms": ARMS, "sites": ["Leeds", "Oslo"], "disclosure": "blinded", "kits": True}
        super().__init__(http, **usual | fields)
        if each:
            ok(self.supply(kit_list(each, self.protocol["arms"], self.protocol["sites"])))

    def supply(self, content, **options):
        return upload(self, "kits", content, "pharmacy", **options)

    def admit(self, unit_id, site="Leeds", **fields):
        return self.post("/enroll", unit_id=unit_id, site=site, covariates={"age": 50}, **fields)

    def kits(self):
        return {kit["kit"]: kit for kit in ok(self.get("/kits", "pharmacy"))["kits"]}

    def withdraw(self, **having):
        numbers = [
            number
            for number, kit in self.kits().items()
            if (having | {"status": "available"}).items() <= kit.items()
        ]
        ok(self.post("/kits/withdraw", "pharmacy", kits=numbers, reason="too warm"))
        return numbers
