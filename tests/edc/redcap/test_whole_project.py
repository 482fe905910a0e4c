"""Real servers with their background workers, against the stand-in."""

import json
import random
import re
import shlex
import shutil
from collections import Counter
from contextlib import ExitStack
from threading import Event

import httpx
from sqlalchemy import update
from typer.testing import CliRunner

from gbar.cli import app
from gbar.storage.database import Database
from gbar.storage.redcap import hosts
from tests.edc.redcap.study import (
    BASELINE,
    DAY_1,
    EXAMPLES,
    MAPPING,
    WEEK_1,
    Study,
    example_project,
)
from tests.support.docs import blocks
from tests.support.server import Server
from tests.support.trials import ADMIN_KEY, ok
from tests.support.waiting import eventually


def test_the_manuals_commands_lead_from_a_dictionary_to_a_randomized_record(
    new_database, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLES / "dictionary.csv", tmp_path)
    script = "".join(blocks("docs/redcap.md", "sh")).replace("\\\n", "")
    with example_project() as redcap, Server(new_database("sqlite")) as server:

        def gbar(line, exit_code=0, answer=""):
            arguments = shlex.split(line.replace("https://redcap.example.org/api/", redcap.url))
            variables = {"GBAR_URL": server.url, "GBAR_KEY": ADMIN_KEY}
            variables["REDCAP_API_TOKEN"] = redcap.token
            result = CliRunner().invoke(app, arguments[1:], env=variables, input=answer)
            assert result.exit_code == exit_code, (result.output, result.exception)
            assert redcap.token not in result.output
            return result.output

        draft, create, check, connect, status, reconcile = script.splitlines()
        gbar(draft), gbar(draft, 1), gbar(create)
        assert "The token may import" in gbar(check)
        gbar(connect, 1, "n\n")  # the project is empty, which is a warning
        gbar(status, 1)
        (address,) = re.findall(r"http\S+/redcap/trigger\S+", gbar(connect, answer="y\n"))

        for record, age in {"1": 54, "[red]2\x1b": 54, "3": 7}.items():
            redcap.save(record, "screening", BASELINE, group="york", consented=1)
            redcap.save(record, "baseline", BASELINE, age=age, weight="70,5", smoking=1)
        notice = redcap.save("1", "baseline", BASELINE)
        assert httpx.post(address, data=notice, trust_env=False).status_code == 204
        eventually(lambda: redcap.value("1", "allocation", BASELINE) in ("placebo", "licorice"))
        report = gbar(reconcile)
        assert "Record 3 at york\n  not enrolled: 'age' holds a value" in report
        assert "Record [red]2\\x1b" in report
        assert json.loads(gbar(f"{status} --json"))["attention_total"] == 2

        assert "stays as it was" in gbar(f"{connect} --yes --reconcile-minutes 5")
        redcap.token = "0" * 32
        assert "failing: REDCap answered 403" in gbar(reconcile, 1)
        assert "FAILED" in gbar("gbar redcap check --trial throat-pain", 1)
        gbar("gbar redcap disconnect --trial throat-pain")
        assert httpx.post(address, data=notice, trust_env=False).status_code == 403


def test_the_manuals_mapping_and_payload_are_the_tested_ones():
    mapping, _, payload = blocks("docs/redcap.md", "json")
    assert json.loads(mapping) == MAPPING
    assert payload == (EXAMPLES / "enroll.template").read_text()


def test_200_records_come_through_unreliable_triggers_an_outage_and_a_kill(new_database):
    """There are two replicas, both are killed, and one comes back."""
    rng = random.Random(6)
    names = [f"{number:03}" for number in range(1, 201)]
    declined, too_young = set(names[9::20]), set(names[14::40])
    eligible = [name for name in names if name not in declined | too_young]
    database = new_database("postgres")

    with ExitStack() as stack:
        redcap = stack.enter_context(example_project())
        servers = [Server(database, GBAR_LOG_LEVEL="debug").launch() for _ in range(2)]
        for server in servers:
            stack.enter_context(server)
        study = Study(servers[0].http, redcap)
        ok(study.connect())
        eventually(lambda: not study.health()["reconciling"])
        ages = {name: 12 if name in too_young else rng.randint(18, 90) for name in names}

        def admit(group):
            return [
                study.admit(
                    name,
                    group=rng.choice(["leeds", "york"]) if status == 0 else None,
                    consented=int(name not in declined),
                    age=ages[name],
                    weight=rng.choice(["UNK", "", "71,5"]),
                    smoking=rng.randrange(3),
                    status=status,
                )
                for name in group
                for status in (0, 2)
            ]

        def deliver(notices):
            """Drops a quarter, repeats a quarter, and shuffles them."""
            sent = [notice for notice in notices for _ in range(rng.choice([0, 1, 1, 2]))]
            for notice in rng.sample(sent, len(sent)):
                query = {"trial": study.id, "secret": study.secret}
                reply = rng.choice(servers).http.post("/redcap/trigger", params=query, data=notice)
                assert reply.status_code == 204

        def settle():
            """An on-demand reconciliation stands in for the wait until the periodic one."""
            ok(study.post("/redcap/reconcile"), 202)
            waiting = ("reconciling", "waiting_reads", "waiting_write_backs", "error")
            eventually(lambda: not any(map(study.health().get, waiting)))

        deliver(admit(names[:70]))
        eventually(lambda: redcap.imported)

        redcap.stop()
        deliver(admit(names[70:140]))
        eventually(lambda: "cannot be reached" in (study.health()["error"] or ""))

        # REDCap comes back, and gbar is killed with enrolments made and their arms not yet taken.
        importing, killed = Event(), Event()

        def hang_on_import(form):
            if "data" in form:
                importing.set()
                killed.wait(180)
                return 500, ""
            return None

        redcap.intercept = hang_on_import
        redcap.start()
        ok(study.post("/redcap/reconcile"), 202)
        assert importing.wait(180)
        assert study.health()["waiting_write_backs"] > 0
        for server in servers:
            server.kill()
        redcap.intercept = None
        killed.set()
        admit(names[140:])  # nobody hears these triggers

        database = Database(database)
        with database.writing() as connection:  # as if the dead holder's 20 seconds had passed
            held = update(hosts).where(hosts.c.holder.is_not(None))
            assert connection.execute(held.values(held_until="2000")).rowcount == 1
        database.close()
        log = "".join(server.log for server in servers)
        del servers[1:]
        servers[0].start()
        settle()

        pains = {name: rng.choice(["UNK", *(f"{n},5" for n in range(10))]) for name in eligible}
        notices = [redcap.save(name, "follow_up", DAY_1, pain=10) for name in eligible[:20]]
        notices += [redcap.save(name, "follow_up", WEEK_1, pain=pains[name]) for name in eligible]
        deliver(notices)
        settle()
        changed = dict.fromkeys(eligible[::20], "0")
        deliver([redcap.save(name, "follow_up", WEEK_1, pain=0) for name in changed])
        settle()

        units = study.units()
        assert sorted(entry["unit_id"] for entry in study.audit("unit_enrolled")) == eligible
        assert Counter(redcap.imported) == {
            (name, BASELINE, "allocation", unit["assignments"][0]["arm"]): 1
            for name, unit in units.items()
        }
        for name, pain in (pains | changed).items():
            expected = None if pain == "UNK" else float(pain.replace(",", "."))
            assert units[name]["outcome_status"] != "pending"
            assert units[name].get("outcome") == expected
            assert units[name]["covariates"]["age"] == ages[name]
            assert units[name]["site"] == redcap.group_of[name]
        assert {entry["unit_id"] for entry in study.audit("outcome_corrected")} == set(changed)
        assert set(study.reasons()) == too_young
        assert list(redcap.records) == names
        log += servers[0].log
        assert "/redcap/trigger" in log
        assert redcap.token not in log
        assert study.secret not in log
