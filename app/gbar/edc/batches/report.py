"""What an import answers, whether it takes the file or refuses it."""

from collections.abc import Sequence

from pydantic import Field

from gbar.errors import InvalidInput
from gbar.protocol import Value
from gbar.trials.conduct.assignments import Assignment


class ImportReport(Value):
    """After a dry run, the counts say what would happen."""

    dry_run: bool
    rows: int
    new: int
    corrected: int
    unchanged: int = Field(description="On record already")
    screened_out: int | None = Field(None, description="Rows that failed the checklist, if any")
    skipped: int = Field(description="With no value yet, of another event, or removed")
    columns: dict[str, str] = Field(description="The column that each field was read from")
    warnings: list[str]
    assignments: list[Assignment] = Field(
        description="Of enrolments, in file order. A dry run has none"
    )


class RowProblem(Value):
    row: int = Field(description="As a spreadsheet numbers it; in ODM, the subject's position")
    unit_id: str | None
    detail: str


class BadFile(InvalidInput):
    def __init__(self, problems: Sequence[RowProblem]) -> None:
        self.problems = sorted(problems, key=lambda problem: problem.row)
        count, first = len({problem.row for problem in problems}), self.problems[0]
        super().__init__(
            f"Nothing was imported: the file has {count:,} bad row{'s' * (count > 1)}. "
            f"Row {first.row}: {first.detail}"
        )
