"""Messages to people: those that wait to be mailed, and recent ones to read on the dashboard."""

from sqlalchemy import Column, ForeignKey, Index, Integer, Table, Text

from gbar.storage.tables import metadata, required

outbox = Table(
    "outbox",
    metadata,
    Column("id", Text, primary_key=True),
    Column("account_id", Text, ForeignKey("accounts.id"), nullable=False),
    required("subject", Text),
    required("body", Text),
    Column("path", Text),  # of a page to link to
    Column("link_id", Text),  # of a one-time link, whose token is made as the message leaves
    required("created_at", Text),
    Column("due_at", Text),  # null once there is nothing more to try
    required("attempts", Integer),
    Column("error", Text),
    Column("read_at", Text),
    Index("outbox_due", "due_at"),
    Index("outbox_by_account", "account_id", "created_at"),
)
