"""Reading a file that a user names."""

from pathlib import Path

from gbar.errors import InvalidInput, TooLarge, shown


def read_file(path: Path, limit: int) -> bytes:
    name = shown(str(path), 200)
    try:
        with open(path, "rb") as file:
            content = file.read(limit + 1)  # a pipe has no size to check beforehand
    except OSError as error:
        raise InvalidInput(f"Cannot read {name}: {error.strerror}.") from None
    if len(content) > limit:
        raise TooLarge(f"{name} has more than the limit of {limit:,} bytes.")
    return content
