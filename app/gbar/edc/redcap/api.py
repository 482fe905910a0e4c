"""Calls to REDCap's API, at the configured address and no other."""

import ipaddress
import json
import re
import ssl
import time
from collections.abc import Callable, Sequence
from functools import cache
from types import TracebackType
from typing import Any, Self

import httpx

from gbar.errors import InvalidInput

MAX_REPLY_BYTES = 32 * 1024 * 1024
CALL_SECONDS = 60
_MAX_MESSAGE = 300

Row = dict[str, str]


class RedcapError(Exception):
    """A call that failed. `said` is REDCap's own message, which may quote what it was sent."""

    def __init__(self, summary: str, status: int | None = None, said: str = "") -> None:
        super().__init__(f"{summary}: {said}" if said else summary)
        self.summary, self.status, self.said = summary, status, said


def check_url(text: str) -> httpx.URL:
    """No message quotes the address, since a mistaken one may hold a token."""
    example = "as in https://redcap.example.org/api/"
    try:
        url = httpx.URL(text.strip())
        url.raw_host.decode().encode("idna")
        usable = url.scheme in ("http", "https") and url.host and 0 <= (url.port or 0) < 65_536
    except (httpx.InvalidURL, UnicodeError):
        usable = False
    if not usable or len(text) > 500:
        raise InvalidInput(f"url: must be the address of REDCap's API, {example}")
    if url.userinfo or url.query or url.fragment:
        raise InvalidInput(f"url: must hold no password, query or fragment, {example}")
    if url.scheme == "http" and not _is_loopback(url.host):
        raise InvalidInput("url: must start with https://, since each call carries the token")
    return url.copy_with(path="/api/") if url.path == "/" else url


def check_token(text: str) -> str:
    if not re.fullmatch(r"[0-9A-Za-z]{32}", text.strip()):
        raise InvalidInput("token: must be a project's API token, of 32 letters and digits")
    return text.strip()


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@cache
def _trust() -> ssl.SSLContext:
    """The system's authorities, so that an institution's own can be added with SSL_CERT_FILE."""
    return ssl.create_default_context()


class RedcapApi:
    """`wait_for_turn` is called before each request."""

    def __init__(self, url: str, token: str, wait_for_turn: Callable[[], None]) -> None:
        self._url, self._token, self._wait_for_turn = url, token, wait_for_turn
        self._http = httpx.Client(
            verify=_trust(),
            trust_env=False,
            follow_redirects=False,
            timeout=httpx.Timeout(CALL_SECONDS, connect=5),
            headers={"Accept-Encoding": "identity", "User-Agent": "gbar"},
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        self._http.close()

    def project(self) -> Row:
        reply = self._call(content="project")
        return self._rows(reply if isinstance(reply, list) else [reply], "project_id", 1)[0]

    def table(self, content: str, key: str) -> list[Row]:
        """An export of the project's design, whose rows must have the column `key`."""
        return self._rows(self._call(content=content), key)

    def export(self, fields: Sequence[str], records: Sequence[str] = ()) -> list[Row]:
        """All records, given none. The first of the fields must be the record id."""
        reply = self._call(
            content="record",
            type="flat",
            rawOrLabel="raw",
            exportDataAccessGroups="true",
            decimalCharacter=".",
            **{f"fields[{index}]": name for index, name in enumerate(fields)},
            **{f"records[{index}]": name for index, name in enumerate(records)},
        )
        return self._rows(reply, fields[0])

    def write(self, rows: Sequence[Row], records: int) -> None:
        """REDCap takes all the rows or none, and counts the `records` that they belong to."""
        reply = self._call(
            content="record",
            type="flat",
            overwriteBehavior="normal",
            forceAutoNumber="false",
            returnContent="count",
            data=json.dumps(list(rows)),
        )
        if not isinstance(reply, dict) or str(reply.get("count")) != str(records):
            raise RedcapError("REDCap did not confirm the import", 400)

    def _rows(self, reply: Any, key: str, at_least: int = 0) -> list[Row]:
        is_table = isinstance(reply, list) and len(reply) >= at_least
        if not is_table or not all(isinstance(row, dict) and key in row for row in reply):
            raise RedcapError(f"REDCap's reply is not a list of rows with the column {key!r}")
        return [{name: _text(value) for name, value in row.items()} for row in reply]

    def _call(self, **form: str) -> Any:
        self._wait_for_turn()
        status, body = self._post(
            {"token": self._token, "format": "json", "returnFormat": "json", **form}
        )
        if 300 <= status < 400:
            raise RedcapError(
                f"The address redirects ({status}), and gbar follows no redirect. "
                "Give the API's own address, which ends in /api/",
                status,
            )
        text = body.decode("utf-8-sig", errors="replace").replace(self._token, "[token]")
        try:
            reply = json.loads(text)
        except (ValueError, RecursionError):
            reply = None
        said = _error_message(reply, text)
        if status != 200 or said:
            said = re.sub(self._token, "[token]", said, flags=re.IGNORECASE)
            said = "".join(c if c.isprintable() else " " for c in said[:_MAX_MESSAGE]).strip()
            raise RedcapError(f"REDCap answered {status}", status, said)
        if reply is None:
            raise RedcapError("The reply is not JSON. Is this the API's address, ending in /api/?")
        return reply

    def _post(self, form: Row) -> tuple[int, bytes]:
        deadline, body = time.monotonic() + CALL_SECONDS, bytearray()
        try:
            with self._http.stream("POST", self._url, data=form) as response:
                for chunk in response.iter_raw():
                    body += chunk
                    if len(body) > MAX_REPLY_BYTES:
                        raise RedcapError(f"REDCap's reply is over {MAX_REPLY_BYTES:,} bytes")
                    if time.monotonic() > deadline:
                        raise httpx.ReadTimeout("")
                return response.status_code, bytes(body)
        except httpx.TimeoutException:
            raise RedcapError("REDCap did not answer in time") from None
        except httpx.ConnectError as error:
            raise RedcapError(f"REDCap cannot be reached ({error})") from None
        except httpx.HTTPError:  # these can quote the reply
            raise RedcapError("The connection to REDCap broke") from None


def _text(value: object) -> str:
    """As text that every database can store."""
    text = "" if value is None else str(value)
    return re.sub(r"[\x00\ud800-\udfff]", "\ufffd", text)


def _error_message(reply: Any, text: str) -> str:
    """REDCap words an error as JSON, plain text or XML. A proxy's page is not quoted."""
    if isinstance(reply, dict) and "error" in reply:
        return str(reply["error"])
    start = text[:4000].strip()
    if reply is None and (found := re.search(r"^ERROR:(.*)|<error>([^<]*|<!\[.*)</", start, re.S)):
        return (found[1] or found[2] or "").removeprefix("<![CDATA[").partition("]]>")[0]
    return ""
