"""A token that stands for a key or a person in a browser. Only its hash is stored."""

import secrets
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, delete, select, update

from gbar.errors import Unauthenticated
from gbar.storage.sign_ins import sign_ins
from gbar.storage.times import stamp
from gbar.trials.access.authentication import authenticate, secret_hash
from gbar.trials.service import Service

LONGEST = timedelta(hours=12)
IDLE = timedelta(hours=1)
LINK_LIFE = timedelta(minutes=15)
MAX_PER_KEY = 100
_RENEW_EVERY = timedelta(minutes=1)  # so that most pages write nothing


@dataclass(frozen=True)
class SignIn:
    hash: str
    holder: str  # a key's id, or an account's
    created_at: str
    confirmed_at: str | None


def sign_in(service: Service, key: str) -> str:
    holder = authenticate(service, key).key_id
    with service.database.writing() as connection:
        return start(connection, service.clock(), holder)


def redeem_link(service: Service, token: str) -> str:
    """A link's token works once, so that it is harmless in a browser's history."""
    used = delete(sign_ins).filter_by(hash=secret_hash(token), is_link=True).returning(sign_ins)
    with service.database.writing() as connection:
        row = connection.execute(used).first()
        if row is None or row.expires_at <= service.now():
            raise Unauthenticated("This link has been used, or has expired. Sign in.")
        return start(connection, service.clock(), row.key_id)


def resume(service: Service, token: str) -> SignIn:
    """The sign-in that a token stands for. Using it puts off its idle expiry."""
    which = {"hash": secret_hash(token), "is_link": False}
    with service.database.reading() as connection:
        row = connection.execute(select(sign_ins).filter_by(**which)).first()
    now = service.clock()
    if row is None or row.expires_at <= stamp(now):
        raise Unauthenticated("Your sign-in has ended. Sign in again.")
    ends = min(now + IDLE, datetime.fromisoformat(row.created_at) + LONGEST)
    if row.expires_at < stamp(ends - _RENEW_EVERY):
        with service.database.writing() as connection:
            connection.execute(update(sign_ins).filter_by(**which).values(expires_at=stamp(ends)))
    return SignIn(row.hash, row.key_id, row.created_at, row.confirmed_at)


def set_confirmed(connection: Connection, sign_in: SignIn, at: str | None) -> None:
    connection.execute(update(sign_ins).filter_by(hash=sign_in.hash).values(confirmed_at=at))


def sign_out(service: Service, token: str) -> None:
    with service.database.writing() as connection:
        connection.execute(delete(sign_ins).filter_by(hash=secret_hash(token)))


def end_all(connection: Connection, holder: str) -> None:
    connection.execute(delete(sign_ins).filter_by(key_id=holder))


def start(connection: Connection, now: datetime, holder: str, is_link: bool = False) -> str:
    token = secrets.token_urlsafe(32)
    row = {
        "hash": secret_hash(token),
        "key_id": holder,
        "is_link": is_link,
        "created_at": stamp(now),
        "expires_at": stamp(now + (LINK_LIFE if is_link else IDLE)),
    }
    own = select(sign_ins.c.hash).filter_by(key_id=holder)
    surplus = own.order_by(sign_ins.c.expires_at.desc()).offset(MAX_PER_KEY - 1)
    stale = (sign_ins.c.expires_at <= stamp(now)) | sign_ins.c.hash.in_(surplus)
    connection.execute(delete(sign_ins).where(stale))
    connection.execute(sign_ins.insert(), row)
    return token
