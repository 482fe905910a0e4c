"""The working tables of REDCap connections. They hold no history: that is in the audit chain."""

from sqlalchemy import Boolean, Column, ColumnElement, Double, Index, Integer, Table, Text

from gbar.storage.tables import Json, metadata, required, trial_key

connections = Table(
    "redcap_connections",
    metadata,
    trial_key(),
    required("entry", Integer),  # the audit entry that last set it up
    required("url", Text),
    required("host", Text),
    required("token", Text),
    required("trigger_hash", Text),
    required("mapping", Json),
    required("layout", Json),
    required("reconcile_minutes", Integer),
    required("failures", Integer),
    required("retry_at", Text),
    Column("error", Text),
    Column("last_contact_at", Text),
    Column("last_trigger_at", Text),
    Column("reconcile_at", Text),
    Column("reconciling_since", Text),
    Column("last_reconciled_at", Text),
)

# A row for each record: the queue of reads and write-backs, and what the last read found.
records = Table(
    "redcap_records",
    metadata,
    trial_key(),
    Column("record", Text, primary_key=True),
    Column("due_at", Text),
    Column("notices", Integer, nullable=False, default=0),  # triggers not yet acted on
    Column("unwritten", Boolean, nullable=False, default=False),
    Column("attempts", Integer, nullable=False, default=0),
    Column("site", Text),
    Column("agreed", Json),  # the values on which REDCap and gbar last agreed
    Column("problems", Json),
    Index("redcap_records_due", "trial_id", "due_at"),
)


def has_mark(name: str) -> ColumnElement[bool]:
    """Of a row of `records`: whether its `agreed` sets this mark."""
    return records.c.agreed[name].as_boolean().is_not(None)


# A row for each REDCap server, shared by its trials: who may work on it, and how fast.
hosts = Table(
    "redcap_hosts",
    metadata,
    Column("host", Text, primary_key=True),
    Column("holder", Text),
    Column("held_until", Text),
    Column("booked_until", Double, nullable=False, default=0.0),
)
