"""Seals the secrets in the database with GBAR_SECRET_KEY, which is kept outside it."""

import hashlib
from base64 import urlsafe_b64encode
from functools import cache
from typing import Self

from cryptography.fernet import Fernet, InvalidToken
from sqlalchemy import Connection

from gbar.errors import GbarError

_MARK = b"sealed:"
_SHORTEST_SEALED = 100  # a trial's secret is 32 random bytes, which could start with the mark


class WrongKey(GbarError):
    status = 503


class Vault:
    """With no key, a value is stored as it is. The `previous` key only opens."""

    def __init__(self, key: Fernet | None = None, previous: Fernet | None = None) -> None:
        self._key, self._keys = key, [one for one in (key, previous) if one]

    @classmethod
    def of(cls, key: str | None, previous: str | None = None) -> Self:
        return cls(*(_stretched(text) if text else None for text in (key, previous)))

    @classmethod
    def of_random(cls, token: str) -> Self:
        return cls(Fernet(urlsafe_b64encode(hashlib.sha256(f"vault {token}".encode()).digest())))

    @property
    def has_key(self) -> bool:
        return self._key is not None

    def seal(self, value: bytes) -> bytes:
        return _MARK + self._key.encrypt(value) if self._key else value

    def open(self, stored: bytes) -> bytes:
        if not is_sealed(stored):
            return stored
        for key in self._keys:
            if (value := _opened(key, stored)) is not None:
                return value
        cause = "is not the key that sealed them" if self._keys else "is not set"
        raise WrongKey(
            f"The database's secrets are sealed, and GBAR_SECRET_KEY {cause}. Nothing was changed. "
            "To change the key, also give the old one as GBAR_PREVIOUS_SECRET_KEY."
        )

    def seal_text(self, value: str) -> str:
        return self.seal(value.encode()).decode()

    def open_text(self, stored: str) -> str:
        return self.open(stored.encode()).decode()

    def is_settled(self, stored: bytes) -> bool:
        """Whether it is stored as `seal` would store it now."""
        if self._key is None:
            return not is_sealed(stored)
        return is_sealed(stored) and _opened(self._key, stored) is not None


def is_sealed(stored: bytes) -> bool:
    return (
        isinstance(stored, bytes) and stored.startswith(_MARK) and len(stored) >= _SHORTEST_SEALED
    )


def vault_of(connection: Connection) -> Vault:
    return connection.get_execution_options().get("vault") or Vault()


def _opened(key: Fernet, stored: bytes) -> bytes | None:
    try:
        return key.decrypt(stored.removeprefix(_MARK))
    except InvalidToken:
        return None


@cache
def _stretched(text: str) -> Fernet:
    """A key that someone made up is then slow to guess from a copy of the database."""
    derived = hashlib.scrypt(text.encode(), salt=b"gbar secret key", n=2**14, r=8, p=1, dklen=32)
    return Fernet(urlsafe_b64encode(derived))
