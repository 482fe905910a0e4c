"""Passwords, one-time codes and recovery codes."""

import hmac
import re
import secrets
import threading
import unicodedata
from datetime import datetime
from functools import cache

import argon2
import pyotp

from gbar.accounts.records import Account, Desk
from gbar.errors import InvalidInput
from gbar.storage.chain import Action
from gbar.storage.vault import vault_of
from gbar.trials.access.authentication import secret_hash

SHORTEST_PASSWORD, LONGEST_PASSWORD = 12, 200
RECOVERY_CODES = 10
_STEP_SECONDS = 30
_LETTERS = "abcdefghjkmnpqrstuvwxyz23456789"  # none that is taken for another

_hasher = argon2.PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1)
_hashing = threading.BoundedSemaphore(2)  # so that a flood leaves memory and cores to enrolments


def hash_password(password: str, email: str) -> str:
    password = _normal(password)
    if not SHORTEST_PASSWORD <= len(password) <= LONGEST_PASSWORD:
        raise InvalidInput(f"A password has {SHORTEST_PASSWORD} to {LONGEST_PASSWORD} characters.")
    if len(set(password)) < 5 or email in password.lower():
        raise InvalidInput("That password is easy to guess. Try a few unrelated words.")
    with _hashing:
        return _hasher.hash(password)


def is_password(account: Account | None, password: str) -> bool:
    """Takes the same work whether or not there is an account with a password."""
    stored = account.password_hash if account else None
    with _hashing:
        try:
            return _hasher.verify(stored or _decoy(), _normal(password)) and stored is not None
        except argon2.exceptions.VerificationError:
            return False


@cache
def _decoy() -> str:
    return _hasher.hash(secrets.token_hex(16))


def _normal(password: str) -> str:
    """Keyboards differ in how they spell an accent."""
    return unicodedata.normalize("NFKC", password)


def new_code_secret() -> str:
    return pyotp.random_base32()


def is_code_secret(text: str) -> bool:
    return re.fullmatch("[A-Z2-7]{32}", text) is not None


def app_address(code_secret: str, email: str) -> str:
    """What an authenticator app reads from the QR code."""
    return pyotp.TOTP(code_secret).provisioning_uri(email, issuer_name="gbar")


def step_of(code_secret: str, code: str, now: datetime) -> int | None:
    """The 30-second step whose code this is. A phone's clock may be one step out."""
    current, codes = int(now.timestamp()) // _STEP_SECONDS, pyotp.HOTP(code_secret)
    steps = (current + 1, current, current - 1)
    typed = _bare(code).encode()
    return next((s for s in steps if hmac.compare_digest(codes.at(s).encode(), typed)), None)


def spend_code(desk: Desk, account: Account, code: str) -> bool:
    """Take a one-time code or a recovery code, each only once. Read `account` at this desk."""
    if account.code_secret is None:
        return False
    step = step_of(vault_of(desk.connection).open_text(account.code_secret), code, desk.now)
    if step is not None and step > (account.last_code_step or 0):
        desk.change(account, last_code_step=step)
        return True
    held = account.recovery_hashes or []
    left = [stored for stored in held if stored != secret_hash(_bare(code))]
    if left == held:
        return False
    desk.change(account, recovery_hashes=left)
    desk.record(Action.ACCOUNT_CHANGED, account, change="recovery code used", left=len(left))
    return True


def new_recovery_codes() -> dict[str, str]:
    """Each with its hash. They have 79 random bits, so a slow hash would add nothing."""
    codes = (
        "-".join("".join(secrets.choice(_LETTERS) for _ in range(4)) for _ in range(4))
        for _ in range(RECOVERY_CODES)
    )
    return {code: secret_hash(_bare(code)) for code in codes}


def _bare(code: str) -> str:
    return re.sub(r"[\s-]", "", _normal(code)).lower()
