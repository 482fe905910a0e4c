"""Which kit a unit gets, and that a blinded site learns nothing from it."""

import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare

from gbar.storage import tables
from gbar.trials.kits.stock import Kit, Stock
from gbar.trials.record.archive import verify_archive, write_archive
from gbar.trials.record.verification import verify_trial
from tests.edc.batches.uploads import counts, faults, head, upload
from tests.support.databases import only_on
from tests.support.kits import ARMS, KitTrial, kit_list
from tests.support.trials import Trial, bearer, ok, refused
from tests.trials.platforms import change_arms
from tests.trials.support import serving


def test_each_unit_gets_one_kit_of_its_arm_at_its_site(http, service, tmp_path):
    trial = KitTrial(http)
    told = [ok(trial.admit(f"u{n}", ["Leeds", "Oslo"][n % 2]), 201) for n in range(12)]
    assert set(told[0]) == {"unit_id", "sequence", "code", "kit", "enrolled_at"}
    assert ok(trial.admit("u0"), 200) == told[0]
    kits = trial.kits()
    for reply, row in zip(told, trial.export(), strict=True):
        kit = kits[reply["kit"]]
        assert (kit["arm"], kit["site"], kit["unit_id"]) == (
            row["arm"],
            row["site"],
            row["unit_id"],
        )
        assert row["kit"] == reply["kit"]
    revealed = ok(trial.post("/unblind", "unblinder", kit=told[3]["kit"], reason="collapse"))
    assert revealed["unit_id"] == "u3"
    assert write_archive(service, trial.id, tmp_path / "a.zip", "t").checked["kits given"] == 12
    assert verify_archive(tmp_path / "a.zip").ok


def test_a_site_that_lacks_any_open_arm_is_refused_in_the_same_words(http):
    refusals = set()
    for arm in ARMS:
        trial = KitTrial(http, 2)
        withdrawn = trial.withdraw(arm=arm, site="Leeds")
        before = head(trial)
        refusals.add(refused(trial.admit("a"), 409))
        assert head(trial) == before
        assert [site["has_kits"] for site in ok(trial.get("/trial", "enroller"))["sites"]] == [0, 1]
        ok(trial.admit("b", "Oslo"))
        if arm == "high":
            ok(change_arms(trial, close=arm))
        else:
            ok(trial.post("/kits/withdraw", "pharmacy", kits=withdrawn, reason="fine", undo=True))
        ok(trial.admit("a"))
    assert len(refusals) == 1


@only_on("sqlite")
def test_refusals_for_stock_change_no_ones_arm(http):
    plenty, scarce = KitTrial(http, 20), KitTrial(http, 1)
    deliveries = 0
    for number in range(15):
        ok(plenty.admit(f"u{number}"))
        if scarce.admit(f"u{number}").status_code == 409:
            deliveries += 1
            ok(scarce.supply(kit_list(1, first=2000 + 10 * number)))
            ok(scarce.admit(f"u{number}"))
    assert deliveries > 2
    assert [row["arm"] for row in plenty.export()] == [row["arm"] for row in scarce.export()]


def test_a_kit_is_given_up_to_its_last_day(http, clock):
    trial, today = KitTrial(http, 0), clock().date()
    ok(trial.supply(kit_list(5, expires=today - timedelta(days=1))))
    refused(trial.admit("a"), 409)
    ok(trial.supply(kit_list(2, first=5001, expires=today)))
    assert ok(trial.admit("a"))["kit"].startswith("5")
    clock.advance(days=1)
    refused(trial.admit("b"), 409)


def test_the_choice_is_uniform_over_the_shelf():
    stock = Stock()
    stock.take_list({"entry": 1, "kits": [Kit(f"k{n}", "a")._asdict() for n in range(7)]})
    chosen = Counter(stock.pick(b"secret", row, None, "a", "2030") for row in range(7000))
    assert len(chosen) == 7 and chisquare(list(chosen.values())).pvalue > 0.001


def test_a_damaged_kit_is_replaced_once_by_one_of_its_arm(http, service):
    trial = KitTrial(http, 4)
    first = ok(trial.admit("a"))["kit"]
    request = {"unit_id": "a", "kit": first, "reason": "vial broken"}
    second = ok(trial.post("/kits/replace", **request))
    assert ok(trial.post("/kits/replace", **request)) == second | {"changed": False}
    kits = trial.kits()
    assert kits[second["kit"]]["arm"] == kits[first]["arm"] and kits[first]["status"] == "replaced"
    assert ok(trial.admit("a"))["kit"] == second["kit"]
    assert ok(trial.get("/unit", "enroller", unit_id="a"))["replaced_kits"] == [first]
    refused(trial.post("/kits/replace", **request | {"kit": "none"}), 404)
    elsewhere = bearer(trial.issue_key("enroller", site="Oslo")["key"])
    refused(http.post("/kits/replace", json=request, headers=elsewhere), 404)

    # If another arm's shortage let it through, a site would learn that this is not that arm.
    trial.withdraw(arm=next(arm for arm in ARMS if arm != kits[first]["arm"]))
    request["kit"] = second["kit"]
    refused(trial.post("/kits/replace", **request), 409)
    assert ok(trial.post("/kits/replace", "pharmacy", **request))["changed"]
    assert verify_trial(service.database, trial.id).problem is None


def test_a_file_of_enrolments_gets_kits_for_all_or_for_none(http):
    trial, rows = KitTrial(http, 3), [f"u{n},Leeds,50\n" for n in range(9)]
    whole, before = "unit_id,site,age\n" + "".join(rows), head(trial)
    assert counts(upload(trial, "enrolments", whole, dry_run=True)) == {"new": 9}
    assert not re.search(r"\d", refused(upload(trial, "enrolments", whole), 409))
    assert head(trial) == before
    report = ok(upload(trial, "enrolments", "unit_id,site,age\n" + "".join(rows[:3])))
    assert len({one["kit"] for one in report["assignments"]}) == 3
    trial.withdraw(arm="low")
    trial.withdraw(site="Oslo")
    assert "short of kits" in faults(upload(trial, "enrolments", "unit_id,site,age\nx,Oslo,50"))[2]


def test_replicas_that_enroll_and_replace_at_once_give_no_kit_twice(empty_database):
    with serving(empty_database) as one, serving(empty_database) as other:
        trial = KitTrial(one, 12, sites=["Leeds"])
        headers = bearer(trial.key("enroller"))

        def work(number):
            http, unit = (one, other)[number % 2], {"unit_id": f"u{number // 2}"}
            body = unit | {"site": "Leeds", "covariates": {"age": 50}}
            if (reply := http.post("/enroll", json=body, headers=headers)).status_code == 409:
                return []
            damaged = unit | {"kit": ok(reply)["kit"], "reason": "dropped"}
            again = http.post("/kits/replace", json=damaged, headers=headers)
            kits = [damaged["kit"], *([ok(again)["kit"]] if again.status_code != 409 else [])]
            return [(kit, unit["unit_id"]) for kit in kits]

        with ThreadPoolExecutor(8) as pool:
            told = {pair for pairs in pool.map(work, range(60)) for pair in pairs}
        assert 12 <= len(told) == len(dict(told))
        assert dict(told) == {n: k["unit_id"] for n, k in trial.kits().items() if k["unit_id"]}
        assert verify_trial(one.app.state.service.database, trial.id).problem is None


@only_on("sqlite")
def test_any_order_of_steps_leaves_a_trial_that_verifies(http, service):
    step = st.tuples(
        st.sampled_from(["enroll", "enroll", "replace", "send", "withdraw", "move"]),
        st.integers(0, 17),
        st.sampled_from(["Leeds", "Oslo"]),
    )

    @settings(max_examples=8)
    @given(st.lists(step, min_size=10, max_size=20))
    def check(steps):
        trial, held = KitTrial(http, 3), {}
        for kind, number, site in steps:
            unit, kit = {"unit_id": f"u{number % 6}"}, {"kits": [str(1001 + number)]}
            damaged = {"kit": held.get(unit["unit_id"], "none"), "reason": "r"}
            reply = {
                "enroll": lambda u=unit, s=site: trial.admit(u["unit_id"], s),
                "replace": lambda u=unit, d=damaged: trial.post("/kits/replace", **u, **d),
                "send": lambda k=kit, s=site: trial.post("/kits/assign", "pharmacy", **k, site=s),
                "withdraw": lambda k=kit: trial.post("/kits/withdraw", "pharmacy", **k, reason="r"),
                "move": lambda u=unit, s=site: trial.post("/correct", **u, site=s, reason="r"),
            }[kind]()
            assert reply.status_code in (200, 201, 404, 409)
            held |= {unit["unit_id"]: reply.json()["kit"]} if "kit" in reply.json() else {}
        assert {k["unit_id"]: n for n, k in trial.kits().items() if k["status"] == "given"} == held
        assert verify_trial(service.database, trial.id).problem is None

    check()


@only_on("postgres")
@pytest.mark.parametrize(
    ("arm", "site", "named"),
    [
        (False, True, "no free kit of the unit's arm"),
        (True, False, "not in date at the unit's site"),
        (True, True, "does not follow from the trial's secret"),
        (None, None, "it was given no kit"),
    ],
)
def test_a_forged_kit_fails_the_replay(http, intrude, arm, site, named):
    trial = KitTrial(http, 3)
    given_kit = trial.kits()[ok(trial.admit("a"))["kit"]]
    free = [kit for kit in trial.kits().values() if kit["status"] == "available"]
    intruder = intrude(trial)
    if arm is None:
        intruder.delete(tables.kit_issues)
    else:
        alike = ((k["kit"], [k[name] == given_kit[name] for name in ("arm", "site")]) for k in free)
        other = next(number for number, same in alike if same == [arm, site])
        intruder.edit(tables.kit_issues, intruder.rows(tables.kit_issues)[0]["entry"], kit=other)
    intruder.reseal()
    assert named in intruder.problem()


def test_kits_are_refused_where_they_cannot_work(http):
    plain = Trial(http)
    assert "no kits" in refused(upload(plain, "kits", kit_list(1), "pharmacy"), 409)
    ok(plain.enroll("a", age=30))
    refused(plain.post("/trial/amend", "admin", changes={"kits": True}, reason="r"), 409)
    staged = {"id": "s", "outcome": {"type": "binary"}, "kits": True, "later_stages": [{}]}
    reply = http.post("/trials", json=staged, headers=bearer(plain.key("admin")))
    assert "later_stages" in refused(reply, 422)
