"""Backups and archives in the age format, which the `age` tool opens with no gbar at hand."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pyrage

from gbar.errors import InvalidInput, shown

Cipher = Callable[[bytes], bytes]

_HEADER = b"age-encryption.org/v1\n"
SHORTEST_PASSPHRASE = 12


def is_encrypted(start: bytes) -> bool:
    return start.startswith(_HEADER)


def has_passphrase(data: bytes) -> bool:
    return data.startswith(_HEADER + b"-> scrypt ")


def to_recipients(keys: Sequence[str]) -> Cipher:
    """Any one of their private keys opens it. The server needs none of those."""
    return partial(pyrage.encrypt, recipients=[_recipient(key.strip()) for key in keys])


def to_passphrase(passphrase: str) -> Cipher:
    if len(passphrase) < SHORTEST_PASSPHRASE:
        raise InvalidInput(f"A passphrase has at least {SHORTEST_PASSPHRASE} characters.")
    return partial(pyrage.passphrase.encrypt, passphrase=passphrase)


def with_passphrase(data: bytes, passphrase: str) -> bytes:
    try:
        return pyrage.passphrase.decrypt(data, passphrase)
    except (pyrage.DecryptError, OSError):
        raise InvalidInput("The passphrase is wrong, or the file is damaged.") from None


def with_identities(data: bytes, text: str) -> bytes:
    """`text` is a file from `age-keygen`, or an SSH private key with no passphrase."""
    try:
        identities: list[Any] = [
            pyrage.x25519.Identity.from_str(word)
            for word in text.split()
            if word.startswith("AGE-SECRET-KEY-")
        ]
        identities = identities or [pyrage.ssh.Identity.from_buffer(text.encode())]
    except pyrage.IdentityError:
        raise InvalidInput("--identity: the file holds no age or SSH private key") from None
    try:
        return pyrage.decrypt(data, identities)
    except (pyrage.DecryptError, OSError):
        raise InvalidInput("The file is encrypted to another key, or is damaged.") from None


def _recipient(key: str) -> Any:
    if "SECRET" in key.upper() or "PRIVATE" in key:
        raise InvalidInput("--encrypt-to: got a private key; allowed: its public one, age1…")
    try:
        return (pyrage.ssh if key.startswith("ssh-") else pyrage.x25519).Recipient.from_str(key)
    except pyrage.RecipientError:
        raise InvalidInput(
            f"--encrypt-to: got {shown(key)}; allowed: a public key, age1… or ssh-ed25519 …"
        ) from None
