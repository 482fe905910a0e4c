"""Why a record needs a data manager's attention."""

from typing import Literal

from pydantic import Field

from gbar.protocol import Value

Kind = Literal["not_enrolled", "write_back", "outcome", "disagreement"]

# Marks that a record keeps beside its agreed values.
LOST = "lost"  # it vanished before its arm was written
SIMILAR = "has_likely_twin"


class RecordProblem(Value):
    kind: Kind
    reason: str = Field(description="Names fields, and never a value")
    detail: str | None = Field(
        None, description="May quote a covariate or REDCap's own message. For enrollers alone"
    )
