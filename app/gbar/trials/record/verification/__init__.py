"""Checking that a trial's record is the one gbar wrote, and that its results follow from it."""

from collections.abc import Callable

from threadpoolctl import threadpool_limits

from gbar.storage.chain import SERVICE_CHAIN, Head
from gbar.storage.database import Database
from gbar.storage.snapshot import snapshot
from gbar.trials.record.verification.digests import check_chain
from gbar.trials.record.verification.records import Mismatch, Records, Verification
from gbar.trials.record.verification.replay import Replay
from gbar.trials.record.verification.results import Results
from gbar.trials.state import TrialState

__all__ = ["Verification", "verify_records", "verify_trial"]


def verify_trial(database: Database, trial_id: str, head: Head | None = None) -> Verification:
    """Reads one snapshot and writes nothing, so the trial may be live. `head` is an earlier one."""
    with snapshot(database) as connection:
        return verify_records(Records.of(connection, trial_id), head)


def verify_records(
    records: Records,
    head: Head | None = None,
    then: Callable[[TrialState, Results], None] | None = None,
) -> Verification:
    """`then` gets the trial's last state, if all is well so far."""
    found = Verification(records.trial_id, records.head)
    try:
        check_chain(records, head)
        found.count("audit entries", records.head.entry)
        if records.trial_id != SERVICE_CHAIN:  # which holds the admin keys and nothing else
            with threadpool_limits(1):  # as in the service, for the same rounding
                _replay(records, found, then)
    except Mismatch as error:
        found.problem = str(error)
    return found


def _replay(
    records: Records, found: Verification, then: Callable[[TrialState, Results], None] | None
) -> None:
    if records.secret is None:
        found.skip("that draws and blinded codes follow from the secret, which is withheld")
    replay = Replay(records)
    results = Results(replay, found)
    results.check_looks()
    results.check_stored()
    state = replay.until(records.head.entry)
    if not state.revision:
        raise Mismatch("protocols: the trial has none")
    found.count("assignments", replay.assignments)
    found.count("design versions", len(state.engine.ledger.versions))
    if state.protocol.kits:
        found.count("kits given", sum(len(state.stock.given(row)) for row in range(len(state))))
    if state.outside:
        found.skip(f"the arms of the {len(state.outside):,} units assigned outside the record")
    if then:
        then(state, results)
