"""A form's body as its fields and its file. Nothing of it is written to disk."""

from contextlib import suppress
from urllib.parse import parse_qsl

from fastapi import Request
from python_multipart import create_form_parser
from python_multipart.multipart import Field, File

from gbar.api.bodies import MAX_BODY_BYTES, read_body
from gbar.edc.batches import MAX_UPLOAD_BYTES
from gbar.errors import GbarError

MAX_FIELDS, MAX_LARGE_FIELDS = 250, 10_000
MAX_LARGE_BYTES = MAX_UPLOAD_BYTES * 3 // 2  # a checked file comes back in base64


async def read_form(request: Request, is_large: bool) -> tuple[dict[str, str], bytes]:
    most = MAX_LARGE_FIELDS if is_large else MAX_FIELDS
    body = await read_body(request, MAX_LARGE_BYTES if is_large else MAX_BODY_BYTES)
    kind = request.headers.get("content-type", "")
    with suppress(ValueError):
        if is_large and kind.startswith("multipart/"):
            return _multipart(kind, body)
        return dict(parse_qsl(body.decode(), True, errors="strict", max_num_fields=most)), b""
    raise GbarError(f"A form must be UTF-8 text with at most {most:,} fields.")


def _multipart(kind: str, body: bytes) -> tuple[dict[str, str], bytes]:
    fields: list[Field] = []
    files: list[File] = []

    def take(part: Field | File) -> None:
        if len(fields) + len(files) >= MAX_FIELDS:
            raise ValueError
        files.append(part) if isinstance(part, File) else fields.append(part)

    config = {"MAX_MEMORY_FILE_SIZE": MAX_LARGE_BYTES}
    parser = create_form_parser({"Content-Type": kind.encode("latin-1")}, take, take, config)
    parser.write(body)
    parser.finalize()
    content = b""
    for file in files[:1]:
        file.file_object.seek(0)
        content = file.file_object.read()
    return {(f.field_name or b"").decode(): (f.value or b"").decode() for f in fields}, content
