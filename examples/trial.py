"""A rehearsal with gbar.client. Needs a running service, and its admin key in GBAR_KEY."""

import os
import random
import uuid

from gbar.client import Client

url = os.environ.get("GBAR_URL", "http://127.0.0.1:8000")
protocol = {
    "id": f"python-{uuid.uuid4().hex[:8]}",
    "arms": ["placebo", "licorice"],
    "covariates": [{"name": "age", "type": "number", "min": 18, "max": 100}],
    "outcome": {"type": "continuous"},
    "design": {"balance": {"method": "lean"}},
    "refuse_similar_ids": True,
    "test": True,
    "seed": 1,
}
with Client(url, os.environ["GBAR_KEY"]) as admin:
    keys = admin.create_trial(protocol)["keys"]

chance = random.Random(1)
with Client(url, keys["enroller"]) as site:
    for number in range(100):
        unit_id, age = f"P{number}", chance.randint(18, 90)
        arm = site.enroll(unit_id, {"age": age})["arm"]
        pain = chance.gauss(5, 2) if arm == "placebo" else chance.gauss(3, 0.7)
        site.outcome(unit_id, pain)

with Client(url, keys["statistician"]) as statistician:
    result = statistician.estimate()
print("Effect {estimate:.2f}, 95% interval {ci_low:.2f} to {ci_high:.2f}".format(**result))
