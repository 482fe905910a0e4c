"""People's accounts. What happens to them is in the audit chain, and their roles are in `keys`."""

from sqlalchemy import Column, ForeignKey, Index, Integer, Table, Text

from gbar.storage.tables import Json, metadata, required

accounts = Table(
    "accounts",
    metadata,
    Column("id", Text, primary_key=True),
    required("email", Text),
    required("name", Text),
    required("status", Text),  # invited, active or deactivated
    Column("link_copied_by", Text),  # who saw the link that sets the account up
    # Either these, to sign in with a password and a one-time code,
    Column("password_hash", Text),
    Column("code_secret", Text),
    Column("last_code_step", Integer),
    Column("recovery_hashes", Json),
    # or these, to sign in through the OpenID provider.
    Column("issuer", Text),
    Column("subject", Text),
    Index("accounts_by_email", "email", unique=True),
    Index("accounts_by_subject", "issuer", "subject", unique=True),
)

# A link that waits to be mailed has no token yet, and so no hash and no expiry.
account_links = Table(
    "account_links",
    metadata,
    Column("id", Text, primary_key=True),
    required("purpose", Text),
    Column("account_id", Text, ForeignKey("accounts.id")),
    Column("hash", Text),
    Column("expires_at", Text),
    Index("account_links_by_hash", "hash", unique=True),
)

attempts = Table(
    "attempts",
    metadata,
    Column("hash", Text, primary_key=True),  # of what is limited, such as an address
    required("made", Integer),
    required("expires_at", Text),
    Index("attempts_by_expiry", "expires_at"),
)
