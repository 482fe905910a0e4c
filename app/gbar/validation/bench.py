"""What a check is, and the scratch service that it works on."""

import csv
import io
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gbar.client import Client
from gbar.errors import GbarError
from gbar.server.scratch import scratch_service
from gbar.settings import Settings
from gbar.storage.scratch import beside
from gbar.tabular import write_csv


class Failed(Exception):
    """What was found, where something else was required."""


class Inapplicable(Exception):
    """Why a check cannot be made here."""


@dataclass(frozen=True)
class Check:
    """`run` returns what it found. Its docstring is the method that the report gives."""

    id: str
    requirement: str
    source: str
    run: Callable[["Bench"], str]

    @property
    def method(self) -> str:
        return " ".join((self.run.__doc__ or "").split())


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Failed(otherwise)


def require_near(what: str, found: float, known: float, tolerance: float) -> str:
    said = f"{what}: {found:.6g}, against {known:.6g} (within {tolerance:.2g})."
    require(abs(found - known) <= tolerance, said)
    return said


def require_refusal(refusal: type[GbarError], what: str, act: Callable[[], object]) -> None:
    try:
        act()
    except refusal:
        return
    raise Failed(f"This was not refused: {what}.")


class Trial:
    """A new trial, reached over HTTP as any caller would reach it."""

    def __init__(self, bench: "Bench", protocol: dict[str, Any]) -> None:
        self.id, self._bench, self._clients = protocol["id"], bench, dict[Any, Client]()
        self.admin = bench.client(bench.admin_key, self.id)
        self.admin.create_trial(protocol)

    def key(self, role: str, site: str | None = None) -> str:
        return self.admin.issue_key(role, role, site=site)["key"]

    def acting(self, role: str, site: str | None = None) -> Client:
        if (role, site) not in self._clients:
            self._clients[role, site] = self._bench.client(self.key(role, site))
        return self._clients[role, site]

    def enroll(self, count: int, start: int = 0, **columns: Sequence[object]) -> list[Any]:
        file = table(unit_id=[f"p{n}" for n in range(start, start + count)], **columns)
        return self.acting("enroller").import_file("enrolments", file)["assignments"]

    def report(self, start: int = 0, **columns: Sequence[object]) -> None:
        count = len(next(iter(columns.values())))
        file = table(unit_id=[f"p{n}" for n in range(start, start + count)], **columns)
        self.acting("enroller").import_file("outcomes", file)

    def export(self, view: Any = "units") -> list[dict[str, str]]:
        text = self.acting("statistician").export(view).decode("utf-8-sig")
        return list(csv.DictReader(io.StringIO(text)))


def table(**columns: Sequence[object]) -> bytes:
    return "".join(write_csv(list(columns), zip(*columns.values(), strict=True))).encode()


class Bench:
    def __init__(self, settings: Settings, stack: ExitStack) -> None:
        self._settings, self._stack, self._numbers = settings, stack, itertools.count(1)
        self.folder = Path(stack.enter_context(TemporaryDirectory(prefix="gbar-validate-")))
        scratch = stack.enter_context(scratch_service(self.new_storage(), settings.secret_key))
        self.url, self.admin_key, self.service = scratch.url, scratch.admin_key, scratch.service

    def new_storage(self) -> str:
        return self._stack.enter_context(beside(self._settings.database_url))

    def client(self, key: str | None, trial: str | None = None) -> Client:
        return self._stack.enter_context(Client(self.url, key, trial=trial, retries=0))

    def trial(self, **fields: Any) -> Trial:
        usual = {"outcome": {"type": "continuous"}, "design": {"kind": "fixed"}}
        return Trial(self, {"id": f"check-{next(self._numbers)}", **usual, **fields})


@contextmanager
def open_bench(settings: Settings) -> Iterator[Bench]:
    with ExitStack() as stack:
        yield Bench(settings, stack)
