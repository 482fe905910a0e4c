"""A large trial's state, kept so that a new process need not fold all of its history again.

It is only a cache. One that other code wrote, or that the trial's secret does not vouch for, is
ignored. `gbar verify` never reads one, and so would show any assignment that it had bent.
"""

import hashlib
import hmac
import io
import pickle
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from sqlalchemy import Connection, select

from gbar.arrays import Growing
from gbar.background import log_fault
from gbar.learners.basis import Basis
from gbar.protocol import Protocol
from gbar.storage.database import Database
from gbar.storage.tables import checkpoints
from gbar.trials.state import TrialState

LEAST_ENTRIES = 4000  # fewer are folded in a tenth of a second
_GROWTH = 0.04

# Unpickling can call whatever it names, so it may name only plain classes and these functions.
_CLASSES_FROM = (
    *("gbar.design.", "gbar.learners.", "gbar.protocol.", "gbar.trials.ids."),
    *("gbar.trials.kits.stock", "gbar.trials.state"),
)
_OTHERS = {
    "builtins": ("dict", "float", "list"),
    "collections": ("defaultdict", "deque"),
    "functools": ("partial",),
    "gbar.storage.chain": ("Head",),
    "gbar.trials.ids.spelling": ("skeletons", "numbers"),
    __name__: ("_array", "_growing", "_protocol"),
}


def is_due(entry: int, kept: int) -> bool:
    return entry - kept >= max(LEAST_ENTRIES, _GROWTH * entry)


def dumps(state: TrialState) -> bytes:
    pickler = pickle.Pickler(file := io.BytesIO(), protocol=5)
    pickler.dispatch_table = {
        np.ndarray: lambda a: (_array, (a.dtype.str, a.shape, bytearray(a.tobytes()))),
        Growing: lambda growing: (_growing, (growing.rows, growing.fill)),
        Protocol: lambda protocol: (_protocol, (protocol.model_dump_json(),)),
        Basis: lambda basis: (Basis, (basis.terms, basis.earlier_stages)),
        np.float64: lambda value: (float, (float(value),)),
    }
    pickler.dump(state)
    return file.getvalue()


def store(
    database: Database, connection: Connection, trial_id: str, secret: bytes, state: bytes
) -> None:
    row = {"signature": _signature(secret, state), "state": state}
    insert = database.insert(checkpoints).values(trial_id=trial_id, **row)
    replacing = {name: insert.excluded[name] for name in row}
    connection.execute(insert.on_conflict_do_update(index_elements=["trial_id"], set_=replacing))


def load(connection: Connection, trial_id: str, secret: bytes) -> TrialState | None:
    """The caller must check that its head is still in the chain."""
    row = connection.execute(select(checkpoints).filter_by(trial_id=trial_id)).first()
    if row is None or row.signature != _signature(secret, row.state):
        return None
    try:
        return _Unpickler(io.BytesIO(row.state)).load()
    except Exception as error:  # history serves instead
        log_fault("checkpoints", error)
        return None


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name in _OTHERS.get(module, ()):
            return super().find_class(module, name)
        found = getattr(sys.modules.get(module), name, None)
        if (
            module.startswith(_CLASSES_FROM)
            and isinstance(found, type)
            and found.__module__ == module
        ):
            return found
        raise pickle.UnpicklingError(f"A checkpoint may not name {module}.{name}")


def _array(dtype: str, shape: tuple[int, ...], data: bytearray) -> np.ndarray:
    return np.frombuffer(data, dtype).reshape(shape)


def _growing(rows: np.ndarray, fill: float) -> Growing:
    return Growing.of(rows, fill)


def _protocol(document: str) -> Protocol:
    return Protocol.model_validate_json(document)


def _signature(secret: bytes, state: bytes) -> str:
    return hmac.digest(
        secret, b"checkpoint" + _code() + hashlib.sha256(state).digest(), "sha256"
    ).hex()


@cache
def _code() -> bytes:
    """Any change to gbar may change what its objects hold."""
    digest = hashlib.sha256(f"{sys.version} {np.__version__}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()
