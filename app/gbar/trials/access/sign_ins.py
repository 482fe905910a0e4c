"""A token that stands for a key in a browser. Only its hash is stored, and it dies with the key."""

import secrets
from datetime import datetime, timedelta

from sqlalchemy import delete, select, update

from gbar.errors import Unauthenticated
from gbar.storage.sign_ins import sign_ins
from gbar.storage.times import stamp
from gbar.trials.access.authentication import authenticate, caller_by_id, secret_hash
from gbar.trials.access.roles import Caller
from gbar.trials.service import Service

LONGEST = timedelta(hours=12)
IDLE = timedelta(hours=1)
LINK_LIFE = timedelta(minutes=15)
MAX_PER_KEY = 100
_RENEW_EVERY = timedelta(minutes=1)  # so that most pages write nothing


def sign_in(service: Service, key: str) -> str:
    return _issue(service, authenticate(service, key), is_link=False)


def issue_link(service: Service, key: str) -> str:
    """A token that `redeem_link` takes once, so that it is harmless in a browser's history."""
    return _issue(service, authenticate(service, key), is_link=True)


def redeem_link(service: Service, token: str) -> str:
    used = delete(sign_ins).filter_by(hash=secret_hash(token), is_link=True).returning(sign_ins)
    with service.database.writing() as connection:
        row = connection.execute(used).first()
    if row is None or row.expires_at <= service.now():
        raise Unauthenticated("This link has been used, or has expired. Sign in with a key.")
    return _issue(service, caller_by_id(service, row.key_id), is_link=False)


def signed_in_caller(service: Service, token: str) -> Caller:
    """Whom the token stands for. Using it puts off its idle expiry."""
    which = {"hash": secret_hash(token), "is_link": False}
    with service.database.reading() as connection:
        row = connection.execute(select(sign_ins).filter_by(**which)).first()
    now = service.clock()
    if row is None or row.expires_at <= stamp(now):
        raise Unauthenticated("Your sign-in has ended. Sign in again.")
    caller = caller_by_id(service, row.key_id)
    ends = min(now + IDLE, datetime.fromisoformat(row.created_at) + LONGEST)
    if row.expires_at < stamp(ends - _RENEW_EVERY):
        with service.database.writing() as connection:
            connection.execute(update(sign_ins).filter_by(**which).values(expires_at=stamp(ends)))
    return caller


def sign_out(service: Service, token: str) -> None:
    with service.database.writing() as connection:
        connection.execute(delete(sign_ins).filter_by(hash=secret_hash(token)))


def _issue(service: Service, caller: Caller, is_link: bool) -> str:
    token, now = secrets.token_urlsafe(32), service.clock()
    row = {
        "hash": secret_hash(token),
        "key_id": caller.key_id,
        "is_link": is_link,
        "created_at": stamp(now),
        "expires_at": stamp(now + (LINK_LIFE if is_link else IDLE)),
    }
    own = select(sign_ins.c.hash).filter_by(key_id=caller.key_id)
    surplus = own.order_by(sign_ins.c.expires_at.desc()).offset(MAX_PER_KEY - 1)
    stale = (sign_ins.c.expires_at <= stamp(now)) | sign_ins.c.hash.in_(surplus)
    with service.database.writing() as connection:
        connection.execute(delete(sign_ins).where(stale))
        connection.execute(sign_ins.insert(), row)
    return token
