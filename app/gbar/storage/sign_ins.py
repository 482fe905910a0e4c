"""Signed-in browsers, and the one-time links that sign one in. They are no part of history."""

from sqlalchemy import Boolean, Column, Index, Table, Text

from gbar.storage.tables import metadata, required

sign_ins = Table(
    "sign_ins",
    metadata,
    Column("hash", Text, primary_key=True),
    required("key_id", Text),  # or an account's id
    required("is_link", Boolean),
    required("created_at", Text),
    required("expires_at", Text),
    Column("confirmed_at", Text),  # when a person gave their credentials again
    Index("sign_ins_by_key", "key_id"),
)
