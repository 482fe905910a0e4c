"""How long the largest imports take: `python -m benchmarks.imports`, from the repository's root."""

import tempfile
import time

import numpy as np

from gbar.edc.batches import FileOptions, import_enrolments, import_outcomes, importing
from gbar.edc.batches.importing import MAX_NEW_ENROLMENTS, MAX_NEW_OUTCOMES
from gbar.protocol import Protocol
from gbar.server.app import create_app, prepare
from gbar.settings import Settings
from gbar.trials.access.authentication import authenticate
from gbar.trials.conduct.lifecycle import create_trial
from tests.support.postgres import Postgres

NAMES = [f"x{index}" for index in range(15)]


def csv(names, units):
    values = np.random.default_rng([len(names), units[0]]).normal(size=(len(units), len(names)))
    rows = ([unit, *row] for unit, row in zip(units, values.round(2).tolist(), strict=True))
    return "\n".join(",".join(map(str, row)) for row in (["unit_id", *names], *rows)).encode()


def measure(database_url):
    settings = Settings(database_url=database_url, admin_key="a key for this benchmark")
    prepare(settings)
    service = create_app(settings).state.service
    covariates = [{"name": name, "type": "number"} for name in NAMES]
    protocol = Protocol(id="imports", covariates=covariates, outcome={"type": "continuous"})
    admin = authenticate(service, settings.admin_key.get_secret_value())
    caller = authenticate(service, create_trial(service, admin, protocol).keys["enroller"])

    def send(label, run, content):
        wall, processor = time.perf_counter(), time.process_time()
        run(service, caller, content, FileOptions())
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
        print(f"  {label}: {wall:.1f} s, {processor:.1f} s of them on the processor", flush=True)

    step, size = MAX_NEW_ENROLMENTS, MAX_NEW_OUTCOMES
    for start in range(0, size, step):
        send(f"{step} enrolments", import_enrolments, csv(NAMES, range(start, size)[:step]))
    send(f"{size} outcomes", import_outcomes, csv(["outcome"], range(size)))
    last = csv(NAMES, range(size, size + step))
    send(f"{step} adaptive enrolments", import_enrolments, last)
    send("the same file again", import_enrolments, last)
    service.database.close()


if __name__ == "__main__":
    importing.MAX_LOCKED_SECONDS = 3600  # so that a slow machine gets its figures too
    with tempfile.TemporaryDirectory() as folder:
        print("SQLite")
        measure(f"sqlite:///{folder}/imports.db")
    with Postgres(durable=True) as postgres:
        print("Postgres")
        measure(postgres.new_database())
