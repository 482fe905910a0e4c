"""The container of archives and backups: a zip with a manifest and tables as JSON Lines."""

import io
import json
import os
import tempfile
import zipfile
import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import gmtime
from typing import Any, TypeVar

from pydantic import BaseModel
from sqlalchemy import LargeBinary, Table

from gbar.errors import Conflict, InvalidInput, TooLarge, shown
from gbar.protocol import parse
from gbar.storage.chain import Row
from gbar.storage.encryption import Cipher, is_encrypted

MANIFEST = "manifest.json"
# Hashes do not compress, and every unit has several. So both limits grow with the file, and a
# genuine one of any size stays far inside them.
MAX_EXPANSION = 100
_SLACK_BYTES = 8 * 2**20
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)

Manifest = TypeVar("Manifest", bound=BaseModel)


class BundleWriter:
    def __init__(self, file: zipfile.ZipFile) -> None:
        self._file = file

    def text(self, name: str, chunks: Iterable[str]) -> None:
        info = zipfile.ZipInfo(name, gmtime()[:6])
        info.compress_type, info.external_attr = zipfile.ZIP_DEFLATED, 0o600 << 16
        with self._file.open(info, "w", force_zip64=True) as member:
            for chunk in chunks:
                member.write(chunk.encode())

    def document(self, name: str, document: object) -> None:
        self.text(name, [json.dumps(document, indent=2), "\n"])

    def rows(self, name: str, rows: Iterable[Row]) -> None:
        encoder = json.JSONEncoder(separators=(",", ":"), default=lambda b: b64encode(b).decode())
        self.text(name, (encoder.encode(row) + "\n" for row in rows))


@contextmanager
def write_bundle(path: Path, encrypt: Cipher | None = None) -> Iterator[BundleWriter]:
    """The file appears whole or not at all, for its owner alone, and never replaces another.

    One that is to be encrypted is put together in memory, so that no disk sees it in the clear.
    """
    taken = Conflict(f"{shown(str(path), 200)} exists already. Choose another name.")
    try:
        if os.path.lexists(path):
            raise taken
        handle, partial = tempfile.mkstemp(".partial", ".gbar-", path.parent)
        try:
            with open(handle, "wb") as file:
                plain = io.BytesIO()
                with zipfile.ZipFile(plain if encrypt else file, "w") as zipped:
                    yield BundleWriter(zipped)
                if encrypt:
                    file.write(encrypt(plain.getvalue()))
                file.flush()
                os.fsync(file.fileno())
            path.touch(0o600, exist_ok=False)  # claims the name, even where links are not to be had
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)
    except FileExistsError:
        raise taken from None
    except OSError as error:
        raise InvalidInput(f"Cannot write {shown(str(path), 200)}: {error.strerror}") from None


class BundleReader:
    """Streams members, and never unpacks one to disk."""

    def __init__(self, file: zipfile.ZipFile, label: str, size: int) -> None:
        self._file, self._label = file, label
        self._longest_line = 2 * size + _SLACK_BYTES
        members = file.infolist()
        self.names = {member.filename for member in members}
        if len(self.names) < len(members):
            raise self.damaged("two of its files have one name")
        # zipfile stops at a member's declared size, but only for these two methods.
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise self.damaged("it is compressed by another method than deflate")
        if sum(member.file_size for member in members) > MAX_EXPANSION * size + _SLACK_BYTES:
            raise TooLarge(f"{label} unpacks to over {MAX_EXPANSION} times its size.")

    def damaged(self, how: str) -> InvalidInput:
        return InvalidInput(f"{self._label} is damaged, or gbar did not write it: {how}.")

    def manifest(self, model: type[Manifest], kind: str, version: int) -> Manifest:
        document = self.document(MANIFEST)
        found = document.get("format") if isinstance(document, dict) else None
        if found != kind:
            raise InvalidInput(f"{self._label} is no {kind}; its format is {shown(found)}.")
        if document.get("format_version") != version:
            raise InvalidInput(
                f"{self._label} has format version {shown(document.get('format_version'))}, and "
                f"this gbar reads version {version}. Upgrade gbar."
            )
        try:
            return parse(model, document)
        except InvalidInput as error:
            # Only the field is named, since its value may be a secret.
            raise self.damaged(f"{MANIFEST} has a bad {str(error).split(':')[0]}") from None

    def lines(self, name: str) -> Iterator[str]:
        if name not in self.names:
            raise self.damaged(f"it has no {shown(name)}")
        try:
            with self._file.open(name) as member:
                while line := member.readline(self._longest_line):
                    if len(line) >= self._longest_line:
                        raise self._too_long(name)
                    yield line.decode()
        except _DAMAGE:
            raise self.damaged(f"{shown(name)} cannot be unpacked") from None

    def document(self, name: str) -> Any:
        if name in self.names and self._file.getinfo(name).file_size > self._longest_line:
            raise self._too_long(name)
        return self._parsed("".join(self.lines(name)), name)

    def rows(self, name: str, table: Table) -> Iterator[Row]:
        """A column that is newer than the file is null."""
        blank = dict.fromkeys(map(str, table.columns.keys()))
        binary = [column.name for column in table.columns if isinstance(column.type, LargeBinary)]
        for number, line in enumerate(self.lines(name), start=1):
            where = f"line {number} of {name}"
            row = self._parsed(line, where)
            if not isinstance(row, dict) or not row.keys() <= blank.keys():
                raise self.damaged(f"{where} is no row of that table")
            try:
                decoded = {column: b64decode(row[column], validate=True) for column in binary}
            except (KeyError, TypeError, ValueError):
                raise self.damaged(f"{where} lacks its base64 bytes") from None
            yield blank | row | decoded

    def _parsed(self, text: str, where: str) -> Any:
        try:
            return _DECODER.decode(text)
        except (ValueError, RecursionError):
            raise self.damaged(f"{where} is not JSON") from None

    def _too_long(self, name: str) -> TooLarge:
        return TooLarge(f"{self._label}: a record in {name} is over {self._longest_line:,} bytes.")


def _unambiguous(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Of a repeated name, another program might read the value that was not verified."""
    if len(document := dict(pairs)) < len(pairs):
        raise ValueError
    return document


_DECODER = json.JSONDecoder(object_pairs_hook=_unambiguous)


@contextmanager
def read_bundle(path: Path, decrypt: Cipher | None = None) -> Iterator[BundleReader]:
    label = shown(str(path), 200)
    if not os.path.isfile(path):
        raise InvalidInput(f"There is no file {label}.")
    try:
        with path.open("rb") as stored:
            source: Path | io.BytesIO = path
            if decrypt and is_encrypted(start := stored.read(64)):
                source = io.BytesIO(decrypt(start + stored.read()))
    except OSError as error:
        raise InvalidInput(f"Cannot read {label}: {error.strerror}") from None
    try:
        file = zipfile.ZipFile(source)
    except _DAMAGE:
        raise InvalidInput(f"{label} is not a zip file, or was cut short.") from None
    with file:
        yield BundleReader(file, label, path.stat().st_size)
