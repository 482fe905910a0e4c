"""Each fault strikes a loaded server `times` times, and waits for enrolment to go on."""

import random
import re
import resource
import time
from contextlib import ExitStack, closing
from pathlib import Path

from sqlalchemy import make_url

from tests.edc.batches.uploads import upload
from tests.operations.harness.forked import ForkedServer
from tests.operations.harness.load import Load
from tests.support.kits import kit_list
from tests.support.mailbox import Mailbox
from tests.support.people import PUBLIC_URL, Office
from tests.support.postgres import Postgres
from tests.support.trials import ADMIN_KEY, Trial, bearer, ok

BOTH, POSTGRES = ("sqlite", "postgres"), ("postgres",)
FAULTS = {}
_UNITS_BETWEEN = 10
_ARMS = ["control", "treatment", "other"]


def _fault(kinds):
    def register(strike):
        def run(rig, times):
            rng = random.Random(0)
            with rig.loaded() as load:
                for _ in range(times):
                    time.sleep(rng.uniform(0, 0.05))  # so that it lands anywhere in a request
                    strike(rig, load)
                    load.advance(_UNITS_BETWEEN)
            return [load]

        FAULTS[strike.__name__] = (run, kinds)
        return strike

    return register


@_fault(BOTH)
def server_killed(rig, load):
    rig.server.kill()
    rig.server.start()


@_fault(POSTGRES)
def postgres_crashed(rig, load):
    rig.postgres.crash()
    try:
        load.await_refusals(32)
    finally:
        rig.postgres.start()


@_fault(POSTGRES)
def postgres_frozen(rig, load):
    rig.link.flowing.clear()
    try:
        load.await_refusals(32)
        assert rig.server.http.get("/health/live").status_code == 200
        assert rig.server.http.get("/health/ready").status_code == 503
    finally:
        rig.link.flowing.set()


@_fault(BOTH)
def connections_dropped(rig, load):
    if rig.link:
        rig.link.drop_connections()
        load.advance(2)
    before = load.disconnections
    rig.front.drop_connections()
    load.wait_until(lambda: load.disconnections > before)


@_fault(BOTH)
def reply_lost(rig, load):
    """The database's reply to a commit, and the service's reply to a client."""
    for proxy, marker in [(rig.link, b"COMMIT"), (rig.front, b"/enroll"), (rig.front, b"/outcome")]:
        if proxy:
            _lose_a_reply(proxy, marker, load)


def _lose_a_reply(proxy, marker, load):
    before = proxy.replies_lost
    proxy.lose_reply_to(marker)
    load.wait_until(lambda: proxy.replies_lost > before)


@_fault(BOTH)
def disk_full(rig, load):
    """A limit on file size stands in for the disk: writes stop, some of them half way."""
    if rig.postgres:
        rig.postgres.limit_file_size(8192)
        try:
            load.await_refusals(32)
        finally:
            rig.postgres.restart()  # it shuts down when it cannot write its log
        return
    log = Path(f"{make_url(rig.url).database}-wal")
    size = min(log.stat().st_size + 10_001, 1_000_001)  # a log of 4 MB is reused from its start
    pid = rig.server.process.pid
    before = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        load.await_refusals(32)
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, before)


@_fault(BOTH)
def fit_throws(rig, load):
    before = _failed_fits(rig)
    rig.failing_fits.touch()
    try:
        while _failed_fits(rig) < before + 3:
            load.advance(3)
            assert load.units < 10_000, "no fit was tried"
    finally:
        rig.failing_fits.unlink()
    assert not load.refusal_seconds, "a failed fit must not block an enrolment"


def _failed_fits(rig):
    lines = rig.server.http.get("/metrics", headers=bearer(ADMIN_KEY)).text.splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith("gbar_failed_fits "))


def replicas_start_together(rig, times):
    """Two servers start on an empty database, and each unit is sent to both."""
    loads = []
    for _ in range(times):
        url = rig.new_database()
        with ExitStack() as stack:
            servers = [ForkedServer(url).launch() for _ in range(2)]
            for server in servers:
                stack.callback(server.kill)
            for server in servers:
                stack.enter_context(server)
            with Load(Trial(servers[0].http), [server.url for server in servers]) as load:
                load.advance(80)
            load.check(url)
        loads.append(load)
    return loads


def killed_with_kits_and_mail(rig, times):
    """Three arms, the lean and sealed secrets. Each unit must also get its kit, and its message."""
    url, key = rig.new_database(), {"secret_key": "a key for this rig alone"}
    with Mailbox() as mailbox, closing(Office(url, mailbox, **key)) as office:
        design = {"burn_in": 30, "balance": {"method": "lean"}}
        trial = office.trial(arms=_ARMS, design=design, kits=True, disclosure="concealed")
        for delivery in range(times // 20 + 1):
            kits = kit_list(min(500 * times, 1500), _ARMS, [""], 10_000 * delivery, seed=delivery)
            ok(upload(trial, "kits", kits, "pharmacy"))
        nurse = office.person("Nurse", "enroller", trial)
        settings = mailbox.settings | key | {"public_url": PUBLIC_URL}
        environment = {f"GBAR_{name.upper()}": str(value) for name, value in settings.items()}
        rng = random.Random(0)
        with ForkedServer(url, **environment) as server, Load(trial, [server.url]) as load:
            load.advance(40)
            for kill in range(times):
                # Every fifth waits for the mail worker, and so lands among its messages.
                sent = len(mailbox.received)
                load.wait_until(lambda k=kill, s=sent: k % 5 or len(mailbox.received) > s)
                time.sleep(rng.uniform(0, 0.05))
                server.kill()
                server.start()
                load.advance(_UNITS_BETWEEN)
        load.check(url, office.service.database.vault)
        office.clock.advance(days=1)  # past the claims of the workers that were killed
        told = {(mail["Message-ID"], mail.get_content()) for mail in nurse.mail()[1:]}
        found = sorted(
            re.search(r"Participant: (\S+).*Kit: (\S+)", text, re.S).groups() for _, text in told
        )
        assert found == sorted((row["unit_id"], row["kit"]) for row in trial.export())
    return [load]


def failover(rig, times):
    """The primary dies under load, and its synchronous standby is promoted."""
    loads = []
    for _ in range(times):
        with Postgres(rig.postgres.durable) as primary, primary.standby() as standby:
            both = f":{primary.port},127.0.0.1:{standby.port}/"
            url = primary.new_database().replace(f":{primary.port}/", both)
            url += "?target_session_attrs=read-write"
            with ForkedServer(url) as server:
                with Load(Trial(server.http), [server.url]) as load:
                    load.advance(30)
                    primary.crash()
                    load.await_refusals(16)
                    standby.promote()
                    load.advance(_UNITS_BETWEEN)
                load.check(url)
        loads.append(load)
    return loads


FAULTS["replicas_start_together"] = (replicas_start_together, BOTH)
FAULTS["killed_with_kits_and_mail"] = (killed_with_kits_and_mail, BOTH)
FAULTS["failover"] = (failover, POSTGRES)
