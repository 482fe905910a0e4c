"""The mail worker. Each replica runs one, and a message is sent by whichever claims it.

No transaction is open during a call to the mail server. If a process dies between sending and
recording it, the message is sent again.
"""

import logging
import smtplib
from collections.abc import Callable
from contextlib import ExitStack, closing
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection, delete, select, update

from gbar.background import POLL_SECONDS, Poller, back_off
from gbar.mail import smtp
from gbar.settings import Settings
from gbar.storage.accounts import accounts
from gbar.storage.database import Database
from gbar.storage.outbox import outbox
from gbar.storage.times import stamp

CLAIM = timedelta(minutes=5)  # longer than an exchange in which every step is slow
LONGEST_RETRY_SECONDS = 300
LONGEST_REFUSED_RETRY_SECONDS = 3600
REFUSED_FOR = timedelta(days=7)
KEPT = timedelta(days=90)
WAITS_FOR_A_SETTING = timedelta(days=1)
TIDY_EVERY = timedelta(minutes=10)

MakeLink = Callable[[Connection, str, datetime], str | None]
"""Gives a one-time link its token, and returns its path; or None if the link is withdrawn."""

log = logging.getLogger("gbar.mail")


class Sender:
    def __init__(
        self,
        database: Database,
        settings: Settings,
        clock: Callable[[], datetime],
        make_link: MakeLink,
    ) -> None:
        self._database, self._settings = database, settings
        self._clock, self._make_link, self._tidied = clock, make_link, clock()
        seconds = POLL_SECONDS if settings.smtp_host else TIDY_EVERY.total_seconds()
        self.poller = Poller("mail", self.poll, seconds)

    def poll(self) -> None:
        if self._clock() - self._tidied >= TIDY_EVERY:
            self._tidy()
        if self._settings.smtp_host:
            self._send_due()

    def _send_due(self) -> None:
        with ExitStack() as stack:
            server = None
            while not self.poller.stopping.is_set() and (claimed := self._claim()):
                row, path = claimed
                try:
                    server = server or stack.enter_context(closing(smtp.connect(self._settings)))
                    mail = smtp.compose(self._settings, row, path)
                    server.send_message(mail, self._settings.smtp_from, [row.email])
                except (smtplib.SMTPRecipientsRefused, smtplib.SMTPDataError) as error:
                    self._put_off(row, error, is_refused=True)
                except (OSError, UnicodeError) as error:  # the server's fault: try no other now
                    self._put_off(row, error, is_refused=False)
                    return
                else:
                    self._note(row, due_at=None, error=None)

    def _claim(self) -> tuple[Any, str | None] | None:
        """The message that has been due longest, and the path that it links to."""
        first = select(outbox, accounts.c.name, accounts.c.email).join(accounts)
        first = first.order_by(outbox.c.due_at).limit(1)
        while True:
            now = self._clock()
            with self._database.reading() as connection:
                row = connection.execute(first.where(outbox.c.due_at <= stamp(now))).first()
            if row is None:
                return None
            claim = update(outbox).filter_by(id=row.id, due_at=row.due_at)
            claim = claim.values(due_at=stamp(now + CLAIM), attempts=row.attempts + 1)
            with self._database.writing() as connection:
                if not connection.execute(claim).rowcount:
                    continue  # another replica has it
                if row.link_id is None:
                    return row, row.path
                if path := self._make_link(connection, row.link_id, now):
                    return row, path
                connection.execute(delete(outbox).filter_by(id=row.id))

    def _put_off(self, row: Any, error: Exception, is_refused: bool) -> None:
        now, cause = self._clock(), smtp.describe(error)
        longest = LONGEST_REFUSED_RETRY_SECONDS if is_refused else LONGEST_RETRY_SECONDS
        gives_up = is_refused and row.created_at < stamp(now - REFUSED_FOR)
        again = None if gives_up else stamp(now + back_off(row.attempts, longest))
        log.warning("%s The message %s.", cause, "is given up" if gives_up else "will wait")
        self._note(row, due_at=again, error=cause)

    def _note(self, row: Any, **values: object) -> None:
        ours = update(outbox).filter_by(id=row.id, attempts=row.attempts + 1)
        with self._database.writing() as connection:
            connection.execute(ours.values(values))

    def _tidy(self) -> None:
        now = self._tidied = self._clock()
        done = outbox.c.due_at.is_(None) & (outbox.c.created_at < stamp(now - KEPT))
        with self._database.writing() as connection:
            if not self._settings.smtp_host:  # or setting one would mail months of old news
                stale = (outbox.c.due_at < stamp(now - WAITS_FOR_A_SETTING)) & (
                    outbox.c.attempts == 0
                )
                connection.execute(update(outbox).where(stale).values(due_at=None))
            connection.execute(delete(outbox).where(done))
