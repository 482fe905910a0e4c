"""Screening failures, kits, assignments made outside the record, and checkpoints."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def _history(name: str, *columns: sa.Column[Any]) -> None:
    op.create_table(
        name,
        sa.Column("trial_id", sa.Text, sa.ForeignKey("trials.id"), primary_key=True),
        sa.Column("entry", sa.Integer, primary_key=True, autoincrement=False),
        *columns,
    )
    if op.get_bind().dialect.name == "postgresql":
        op.execute(
            f"CREATE TRIGGER {name}_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON {name} "
            "FOR EACH STATEMENT EXECUTE FUNCTION gbar_refuse_change()"
        )
        return
    for event in ("update", "delete"):
        op.execute(
            f"CREATE TRIGGER {name}_no_{event} BEFORE {event} ON {name} "
            "BEGIN SELECT RAISE(ABORT, 'gbar history is append-only'); END"
        )


def upgrade() -> None:
    _history(
        "screen_failures",
        sa.Column("unit_id", sa.Text, nullable=False),
        sa.Column("site", sa.Text),
        sa.Column("unmet", sa.JSON, nullable=False),
    )
    _history("kit_lists", sa.Column("kits", sa.JSON, nullable=False))
    _history(
        "kit_issues",
        sa.Column("sequence", sa.Integer, nullable=False),
        sa.Column("kit", sa.Text, nullable=False),
        sa.Column("at", sa.Text, nullable=False),
    )
    op.create_index("kit_issues_by_kit", "kit_issues", ["trial_id", "kit"], unique=True)
    op.add_column("assignments", sa.Column("eligibility", sa.JSON))
    op.add_column("assignments", sa.Column("outside", sa.Text))
    op.create_table(
        "checkpoints",
        sa.Column("trial_id", sa.Text, sa.ForeignKey("trials.id"), primary_key=True),
        sa.Column("signature", sa.Text, nullable=False),
        sa.Column("state", sa.LargeBinary, nullable=False),
    )
    if op.get_bind().dialect.name == "postgresql":  # compressing one takes longer than reading it
        op.execute("ALTER TABLE checkpoints ALTER COLUMN state SET STORAGE EXTERNAL")
