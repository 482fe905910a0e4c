"""Invent a pain score for each participant of the tutorial, from the statistician's export."""

import csv
import random
import sys

MEAN_PAIN = {"placebo": 50, "half dose": 40, "full dose": 30}

chance = random.Random(1)
print("unit_id,outcome")
with open(sys.argv[1], encoding="utf-8-sig") as export:
    for row in csv.DictReader(export):
        pain = round(chance.gauss(MEAN_PAIN[row["arm"]], 14))
        print(f"{row['unit_id']},{min(max(pain, 0), 100)}")
