"""Protocols and scenarios as JSON files, however an editor saved them."""

import json
from pathlib import Path
from typing import Any

from gbar.errors import InvalidInput, about, shown
from gbar.files import read_file
from gbar.protocol.trial import Protocol
from gbar.protocol.values import Model, parse

MAX_FILE_BYTES = 1024 * 1024


def read_protocol(path: Path) -> Protocol:
    return read_model(Protocol, path)


def read_model(model: type[Model], path: Path) -> Model:
    document = read_json(path)
    with about(path):
        return parse(model, document)


def read_json(path: Path) -> Any:
    content = read_file(path, MAX_FILE_BYTES)
    with about(path):
        return parse_json(content)


def parse_json(content: bytes) -> Any:
    """JSON in UTF-8 or UTF-16, with or without a byte-order mark."""
    try:
        return json.loads(content, object_pairs_hook=_without_repeats)
    except InvalidInput:
        raise
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InvalidInput(f"line {line} is not UTF-8. Save the file as UTF-8.") from None
    except json.JSONDecodeError as error:
        near = shown(error.doc[error.pos :][:20])
        raise InvalidInput(f"is not valid JSON: {error}, at {near}") from None
    except (RecursionError, ValueError):
        raise InvalidInput("is nested too deeply, or has a number that is too long") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for name, value in pairs:
        if name in result:
            raise InvalidInput(f"the field {shown(name)} comes twice")
        result[name] = value
    return result
