"""Pieces of the commands that take many options."""

import csv
from typing import Annotated, Any

import typer

Text = str | None
Texts = list[str] | None


def in_panel(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def split_commas(options: Texts) -> list[str]:
    """Lists with commas, as rows of CSV, so that quotes protect a comma inside a name."""
    lines = (" ".join(option.splitlines()) for option in options or ())
    rows = csv.reader(lines, skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


_OUTCOME = "The kind of outcome in a file"
OutcomeType = Annotated[
    Text,
    in_panel(
        _OUTCOME,
        "TYPE",
        "continuous, binary, time_to_event, ordinal or count. By default one of the first two.",
    ),
]
EventColumn = Annotated[
    Text, in_panel(_OUTCOME, "COL", "1 for an event and 0 for none. --outcome has the days.")
]
Horizon = Annotated[float | None, in_panel(_OUTCOME, "DAYS", "Where survival is compared.")]
Levels = Annotated[Texts, in_panel(_OUTCOME, "WORST,...,BEST", "An ordinal outcome's, in order.")]
Exposure = Annotated[Text, in_panel(_OUTCOME, "COL", "A count's time at risk.")]
