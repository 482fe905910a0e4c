"""Corrected ids and sites, amendments of the analysis plan, and allocations by arm."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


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
        "identities",
        sa.Column("sequence", sa.Integer, nullable=False),
        sa.Column("unit_id", sa.Text, nullable=False),
        sa.Column("site", sa.Text),
    )
    op.add_column("protocols", sa.Column("plan_amended_at", sa.Text))
    op.add_column("protocols", sa.Column("after_unblinding", sa.Boolean))
    op.add_column("design_versions", sa.Column("shares", sa.JSON))
    op.add_column("assignments", sa.Column("probabilities", sa.JSON))
    op.add_column("assignments", sa.Column("design_probabilities", sa.JSON))
