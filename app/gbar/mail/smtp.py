"""Writing a message as mail, and talking to the mail server."""

import smtplib
import ssl
from datetime import datetime
from email.header import Header
from email.mime.text import MIMEText
from email.utils import format_datetime
from typing import Any
from urllib.parse import urlsplit

from gbar.settings import Settings

TIMEOUT_SECONDS = 15
_LONGEST_LINE = 900  # SMTP allows 998


def connect(settings: Settings) -> smtplib.SMTP:
    """TLS checks the server's certificate, and is never given up for plain text."""
    ours = urlsplit(settings.public_url).hostname
    where = (settings.smtp_host, settings.smtp_port, ours)
    server = (
        smtplib.SMTP_SSL(*where, timeout=TIMEOUT_SECONDS, context=ssl.create_default_context())
        if settings.smtp_security == "tls"
        else smtplib.SMTP(*where, timeout=TIMEOUT_SECONDS)
    )
    try:
        if settings.smtp_security == "starttls":
            server.starttls(context=ssl.create_default_context())
        if settings.smtp_user and settings.smtp_password:
            server.login(settings.smtp_user, settings.smtp_password.get_secret_value())
    except BaseException:
        server.close()
        raise
    return server


def compose(settings: Settings, row: Any, path: str | None) -> MIMEText:
    """`row` is the outbox's, with its reader's name and address."""
    body = f"{row.body}\n\n{settings.public_url}{path}\n" if path else f"{row.body}\n"
    fits = max(map(len, body.split("\n"))) <= _LONGEST_LINE
    mail = MIMEText(body, _charset="us-ascii" if body.isascii() and fits else "utf-8")
    subject = " ".join(row.subject.split())
    is_plain = subject.isascii() and subject.isprintable() and "=?" not in subject
    mail["Subject"] = subject if is_plain else _encoded(subject)
    mail["From"] = f"gbar <{settings.smtp_from}>"
    mail["To"] = f"{_encoded(row.name)} <{row.email}>"
    mail["Date"] = format_datetime(datetime.fromisoformat(row.created_at))
    # A repeat has the same id, so that a mailbox can drop it, unless it has a new link.
    version = f".{row.attempts}" if row.link_id else ""
    mail["Message-ID"] = f"<{row.id}{version}@{settings.smtp_from.partition('@')[2]}>"
    mail["Auto-Submitted"] = "auto-generated"
    return mail


def _encoded(text: str) -> str:
    """Encoded whole, nothing in it can be taken for an address, a header or an encoding."""
    return Header(text, "utf-8").encode()


def describe(error: Exception) -> str:
    """Without the server's own words, which can quote an address or the message."""
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        return f"The mail server refused an address ({min(error.recipients.values())[0]})."
    if isinstance(error, smtplib.SMTPAuthenticationError):
        return "The mail server refused GBAR_SMTP_USER and GBAR_SMTP_PASSWORD."
    if isinstance(error, smtplib.SMTPResponseException):
        return f"The mail server answered {error.smtp_code}."
    if isinstance(error, smtplib.SMTPNotSupportedError):
        return "The mail server does not offer the STARTTLS or the login that is set."
    if isinstance(error, ssl.SSLCertVerificationError):
        return "The mail server's certificate is not trusted."
    if isinstance(error, ssl.SSLError):
        return "TLS with the mail server failed. Check GBAR_SMTP_SECURITY and GBAR_SMTP_PORT."
    return "The mail server cannot be reached."
