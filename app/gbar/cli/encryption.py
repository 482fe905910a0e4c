"""The options that encrypt a backup or an archive, and that open one."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gbar.cli.connection import at_terminal
from gbar.errors import InvalidInput
from gbar.files import read_file

if TYPE_CHECKING:
    from gbar.storage.encryption import Cipher

PASSPHRASE = "GBAR_PASSPHRASE"

Recipients = Annotated[
    list[str] | None,
    typer.Option("--encrypt-to", metavar="KEY", help="An age or SSH public key. Repeats."),
]
ByPassphrase = Annotated[
    bool, typer.Option("--passphrase", help=f"Encrypt with one, from {PASSPHRASE} or asked for.")
]
Identity = Annotated[
    Path | None, typer.Option(help="The private key that opens it, if it is encrypted to one.")
]


def encrypting(recipients: list[str] | None, by_passphrase: bool) -> "Cipher | None":
    from gbar.storage import encryption

    if recipients and by_passphrase:
        raise InvalidInput("Give either --encrypt-to or --passphrase.")
    if by_passphrase:
        return encryption.to_passphrase(_passphrase(is_new=True))
    return encryption.to_recipients(recipients) if recipients else None


def decrypting(identity: Path | None) -> "Cipher":
    """It is called only for a file that is encrypted."""
    from gbar.storage import encryption

    def decrypt(data: bytes) -> bytes:
        if encryption.has_passphrase(data):
            return encryption.with_passphrase(data, _passphrase(is_new=False))
        if identity is None:
            raise InvalidInput("The file is encrypted. Give its private key with --identity FILE.")
        raw = read_file(identity, 65_536)
        return encryption.with_identities(data, raw.decode(json.detect_encoding(raw), "replace"))

    return decrypt


def _passphrase(is_new: bool) -> str:
    """No option takes it, which would leave it in the shell's history."""
    if given := os.environ.get(PASSPHRASE, "").rstrip("\r\n"):
        return given
    if not at_terminal():
        raise InvalidInput(f"This needs a passphrase, and there is no terminal. Set {PASSPHRASE}.")
    return typer.prompt("Passphrase", hide_input=True, confirmation_prompt=is_new, err=True)
