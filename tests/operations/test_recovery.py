"""Postgres's recovery to a point in time. `test_faults.py` has the failover to a standby."""

from gbar.trials.record.verification import verify_trial
from tests.edc.batches.uploads import counts, upload
from tests.operations.harness.load import require_verified
from tests.support.postgres import Postgres
from tests.support.trials import Trial, ok, refused
from tests.support.waiting import eventually
from tests.trials.support import exported_head, run, serving


def test_a_trial_goes_back_to_a_moment_and_takes_in_what_came_after():
    with Postgres(archives=True) as primary, serving(url := primary.new_database()) as http:
        trial = Trial(http, design={"burn_in": 12, "balance": {"method": "lean"}})
        run(trial, 10)
        with primary.copy() as recovered:
            run(trial, 15, start=10)
            moment = primary.ask("SELECT clock_timestamp()::text")
            run(trial, 5, start=25)
            truth, head = trial.export(), exported_head(trial)
            last = primary.ask("SELECT pg_walfile_name(pg_switch_wal())")
            eventually((primary.archive / last).exists)
            primary.crash()

            recovered.port = primary.port  # so the same service, with its cache, meets the past
            recovered.configure(
                restore_command=f"cp {primary.archive}/%f %p",
                recovery_target_time=moment,
                recovery_target_action="promote",
                archive_mode="off",
            )
            recovered.signal("recovery")
            recovered.start()
            eventually(lambda: not recovered.ask("SELECT pg_is_in_recovery()"))
            eventually(lambda: trial.get("/trial").is_success)

            assert trial.export() == truth[:25]
            database = http.app.state.service.database
            assert "cut short" in verify_trial(database, trial.id, head).problem
            ok(trial.post("/trial/pause", "admin"))
            refused(trial.enroll("u29", age=truth[29]["age"]), 409)
            columns = ("unit_id", "arm", "age", "enrolled_at")
            lost = [columns, *([row[name] for name in columns] for row in truth[25:])]
            file, why = "\n".join(map(",".join, lost)), {"source": "lost", "reason": "recovered"}
            assert counts(upload(trial, "outside", file, "statistician", **why)) == {"new": 5}
            ok(trial.post("/trial/resume", "admin"))
            run(trial, 2, start=30)
            assert [row["arm"] for row in trial.export()[:30]] == [row["arm"] for row in truth]
            require_verified(url, trial.id)
