"""Reading and writing a file that a user names."""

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


def require_place(option: str, path: Path | None, may_replace: bool = True) -> None:
    """Refuses a name that could not be written to, before the work that would fill it."""
    if path and (path.is_dir() or not path.parent.is_dir()):
        raise InvalidInput(f"{option}: {path} is not a file in a folder that exists")
    if path and path.exists() and not may_replace:
        raise InvalidInput(f"{option}: {path} exists already. Give a new name, or remove it.")


def write_text(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InvalidInput(f"Cannot write {shown(str(path), 200)}: {error.strerror}.") from None
