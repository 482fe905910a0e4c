"""The demo's trial: its protocol, its simulated patients, and their passage through a service."""

import heapq
import random
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from gbar.client import Client
from gbar.errors import InvalidInput

ID = "walk"
TRUE_EFFECT = 9.0
FOLLOW_UP_DAYS = 21
_DAYS = 300
_ARMS = ("usual care", "exercise")
SITES = {"Leeds": 4, "Lyon": 3, "Porto": 2, "Turku": 1}  # and their shares of the patients
_LOOKS = (0.25, 0.5, 0.75, 1)
_ENROLLED_SHARE = 0.75  # so the trial is left running, with its third look still to come


def protocol(size: int, seed: int) -> dict[str, Any]:
    planned = round(size / _ENROLLED_SHARE)
    return {
        "id": ID,
        "title": "Exercise in lung disease (simulated)",
        "arms": _ARMS,
        "eligibility": [
            {"name": "consent", "label": "Has given written consent"},
            {"name": "walks", "label": "Can walk for six minutes"},
        ],
        "covariates": [
            {
                "name": "age",
                "label": "Age",
                "unit": "years",
                "type": "number",
                "min": 18,
                "max": 100,
            },
            {
                "name": "severity",
                "label": "Severity",
                "type": "category",
                "levels": ["moderate", "severe"],
            },
        ],
        "outcome": {
            "label": "Gain in the walk",
            "unit": "m",
            "type": "continuous",
            "follow_up_days": FOLLOW_UP_DAYS,
        },
        "design": {
            "kind": "gbar_neyman",
            "burn_in": 60,
            "refit_every": 10,
            "balance": {"method": "lean"},
        },
        "sites": list(SITES),
        "site_targets": {site: planned * share // 10 for site, share in SITES.items()},
        "planned_size": planned,
        "analysis": {
            "looks": {"fractions": _LOOKS},
            "subgroups": [
                {"name": "severe", "where": [{"covariate": "severity", "levels": ["severe"]}]}
            ],
        },
        "refuse_similar_ids": True,
        "test": True,
        "seed": seed,
    }


def walk_gain(age: int, severe: bool, treated: bool, noise: float) -> float:
    """Metres gained in a six-minute walk.

    Exercise varies most in the young, and usual care in the severely ill, so the best allocation
    differs from patient to patient.
    """
    mean = 10 - 0.6 * (age - 60) - 15 * severe + TRUE_EFFECT * treated
    spread = 10 + (80 - age) * (0.3 if severe else 2) if treated else 65 if severe else 10
    return round(mean + spread * noise, 1)


@dataclass
class Calendar:
    """The service's clock, so that months of a trial can pass in seconds. It ends at today."""

    days_left: float = _DAYS

    def __call__(self) -> datetime:
        return datetime.now(UTC) - timedelta(days=self.days_left)


def run(
    enroller: Client, statistician: Client, calendar: Calendar, size: int, seed: int
) -> Iterator[None]:
    """Enroll the patients, and yield after each. Outcomes come late, out of order or never."""
    chance = random.Random(seed)
    days = sorted(_DAYS * chance.random() ** 0.8 for _ in range(size))  # recruitment picks up
    look_days = [days[int(size * f / _ENROLLED_SHARE)] + FOLLOW_UP_DAYS for f in _LOOKS[:2]]
    awaited: list[tuple[float, str, float | None]] = []
    for number, day in enumerate(days, start=1):
        calendar.days_left = _DAYS - day
        while awaited and awaited[0][0] <= day:
            _, unit_id, value = heapq.heappop(awaited)
            reason = "lost to follow-up" if value is None else None
            enroller.outcome(unit_id, value, missing=value is None, reason=reason)
        if look_days and look_days[0] <= day:
            look_days.pop(0)
            statistician.take_look()

        unit_id, age, severe = f"W-{number:04}", chance.randint(40, 80), chance.random() < 0.35
        (site,) = chance.choices(list(SITES), list(SITES.values()))
        covariates = {"age": age, "severity": "severe" if severe else "moderate"}
        if number % 6 == 0:
            with suppress(InvalidInput):
                unmet = {"walks" if number % 18 == 0 else "consent": False}
                enroller.enroll(f"S-{number:04}", site=site, eligibility=unmet)
        eligible = {"consent": True, "walks": True}
        told = enroller.enroll(unit_id, covariates, site=site, eligibility=eligible)
        treated = told["arm"] == _ARMS[1]
        gain, fate = walk_gain(age, severe, treated, chance.gauss()), chance.random()
        if fate > 0.01:  # the others are never reported, and become overdue
            due = day + chance.uniform(FOLLOW_UP_DAYS - 7, FOLLOW_UP_DAYS)
            heapq.heappush(awaited, (due, unit_id, gain if fate > 0.05 else None))
        yield
    calendar.days_left = 0
