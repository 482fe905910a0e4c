"""How much a file may hold. Uploads are read in memory, so each limit bounds that memory."""

from gbar.errors import TooLarge

MAX_FILE_BYTES = 64_000_000
MAX_UNPACKED_BYTES = 128_000_000
MAX_PACKING_RATIO = 200  # real workbooks unpack to 5-30 times their size
MAX_ROWS = 1_048_576  # Excel's own limit
MAX_COLUMNS = 5_000
MAX_CELLS = 10_000_000
MAX_READING_SECONDS = 60  # these two bind the process that reads a binary format
MAX_READING_BYTES = 2_000_000_000


def check_limit(count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise TooLarge(
            f"The file has more than {limit:,} {unit}. "
            "Delete the rows and columns that are not needed, or split the file."
        )


def check_shape(rows: int, columns: int) -> None:
    check_limit(rows, MAX_ROWS, "rows")
    check_limit(columns, MAX_COLUMNS, "columns")
    check_limit(rows * columns, MAX_CELLS, "cells")
