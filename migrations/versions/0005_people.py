"""People's accounts, their one-time links and attempts, and the outbox of messages to them."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "accounts",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("email", sa.Text, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("link_copied_by", sa.Text),
        sa.Column("password_hash", sa.Text),
        sa.Column("code_secret", sa.Text),
        sa.Column("last_code_step", sa.Integer),
        sa.Column("recovery_hashes", sa.JSON),
        sa.Column("issuer", sa.Text),
        sa.Column("subject", sa.Text),
    )
    op.create_index("accounts_by_email", "accounts", ["email"], unique=True)
    op.create_index("accounts_by_subject", "accounts", ["issuer", "subject"], unique=True)
    op.create_table(
        "account_links",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("purpose", sa.Text, nullable=False),
        sa.Column("account_id", sa.Text, sa.ForeignKey("accounts.id")),
        sa.Column("hash", sa.Text),
        sa.Column("expires_at", sa.Text),
    )
    op.create_index("account_links_by_hash", "account_links", ["hash"], unique=True)
    op.create_table(
        "attempts",
        sa.Column("hash", sa.Text, primary_key=True),
        sa.Column("made", sa.Integer, nullable=False),
        sa.Column("expires_at", sa.Text, nullable=False),
    )
    op.create_index("attempts_by_expiry", "attempts", ["expires_at"])
    op.create_table(
        "outbox",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("account_id", sa.Text, sa.ForeignKey("accounts.id"), nullable=False),
        sa.Column("subject", sa.Text, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
        sa.Column("path", sa.Text),
        sa.Column("link_id", sa.Text),
        sa.Column("created_at", sa.Text, nullable=False),
        sa.Column("due_at", sa.Text),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("error", sa.Text),
        sa.Column("read_at", sa.Text),
    )
    op.create_index("outbox_due", "outbox", ["due_at"])
    op.create_index("outbox_by_account", "outbox", ["account_id", "created_at"])
    op.add_column("sign_ins", sa.Column("confirmed_at", sa.Text))
