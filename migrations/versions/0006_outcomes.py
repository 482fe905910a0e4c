"""Secondary outcomes, and the days or exposure that go with a value."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("outcomes", sa.Column("outcome", sa.Text))
    op.add_column("outcomes", sa.Column("extent", sa.Double))
