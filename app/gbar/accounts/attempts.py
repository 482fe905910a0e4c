"""Limits on guessing. The counts are in the database, so they hold across replicas.

An attempt is counted before it is judged, so sending many at once gains nothing. An address with
no account is counted like any other.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

from sqlalchemy import Connection, case, delete, select, update

from gbar.errors import TooManyRequests
from gbar.storage.accounts import attempts
from gbar.storage.times import stamp
from gbar.trials.access.authentication import secret_hash
from gbar.trials.service import Service

LOCK_OUT = timedelta(minutes=15)
PER_PERSON = 5
PER_CLIENT = 100
LEAST_SECONDS = 0.25


@dataclass(frozen=True)
class Counter:
    name: str
    limit: int = PER_PERSON

    @property
    def hash(self) -> str:
        """What is typed as an address may be a password."""
        return secret_hash(self.name)

    def spend(self, service: Service) -> bool:
        """Count an attempt, or refuse it. True if it is the last that is allowed."""
        now = service.clock()
        ends, is_over = stamp(now + LOCK_OUT), attempts.c.expires_at <= stamp(now)
        is_last = attempts.c.made == self.limit - 1
        count = (
            service.database.insert(attempts)
            .values(hash=self.hash, made=1, expires_at=ends)
            .on_conflict_do_update(
                index_elements=[attempts.c.hash],
                set_={
                    "made": case((is_over, 1), else_=attempts.c.made + 1),
                    # A lock-out has its full length, and steady use does not keep a count alive.
                    "expires_at": case((is_over | is_last, ends), else_=attempts.c.expires_at),
                },
                where=is_over | (attempts.c.made < self.limit),
            )
            .returning(attempts.c.made)
        )
        stale = select(attempts.c.hash).where(is_over).with_for_update(skip_locked=True)
        with service.database.writing() as connection:
            if (made := connection.scalar(count)) is None:
                raise TooManyRequests(
                    f"Too many attempts. Try again in {LOCK_OUT.seconds // 60} minutes, "
                    "or ask an admin."
                )
            connection.execute(delete(attempts).where(attempts.c.hash.in_(stale)))
        return made == self.limit

    def refund(self, connection: Connection) -> None:
        ours = update(attempts).filter_by(hash=self.hash)
        connection.execute(ours.values(made=attempts.c.made - 1))

    def clear(self, connection: Connection) -> None:
        connection.execute(delete(attempts).filter_by(hash=self.hash))


def of_client(address: str) -> Counter:
    return Counter(f"client {address}", PER_CLIENT)


def to_sign_in(email: str) -> Counter:
    return Counter(f"sign in {email}")


def to_confirm(email: str) -> Counter:
    """Apart from signing in, so that a stranger's guesses cannot stop an emergency unblinding."""
    return Counter(f"confirm {email}")


def to_ask_for_reset(email: str) -> Counter:
    return Counter(f"reset {email}")


def locked_out(connection: Connection, emails: Iterable[str], now: str) -> set[str]:
    live = select(attempts.c.hash).where(attempts.c.made >= PER_PERSON, attempts.c.expires_at > now)
    spent = set(connection.scalars(live))
    return {e for e in emails if spent & {to_sign_in(e).hash, to_confirm(e).hash}}


def forgive(connection: Connection, email: str) -> None:
    for counter in (to_sign_in, to_confirm):
        counter(email).clear(connection)


@contextmanager
def evenly() -> Iterator[None]:
    """Hides the little more work that is done for an address that has an account."""
    ends = time.monotonic() + LEAST_SECONDS
    yield
    time.sleep(max(0, ends - time.monotonic()))
