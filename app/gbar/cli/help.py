"""Help that names what to type, such as FILE or N, in place of Python's types."""

from typing import Any

from typer.core import TyperGroup

_WORDS = {"<path>": "FILE", "<file>": "FILE", "<int": "N", "<float": "NUMBER"}
_NAMES = {"API": "URL", "AT": "TIME", "EXPIRES": "TIME", "IF": "CONDITION"}


class PlainHelp(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _label(self, ctx)
        return super().parse_args(ctx, args)


def _label(command: Any, context: Any) -> None:
    for given in command.get_params(context):
        if given.param_type_name == "argument":
            given.metavar = given.metavar or given.name.upper()
            given.display_type_rich = lambda ctx: None  # its name has said it
        elif given.metavar is None and hasattr(given, "display_type"):
            given.metavar = "" if given.is_flag else _word(given, given.display_type(context))
    for inner in getattr(command, "commands", {}).values():
        _label(inner, context)


def _word(option: Any, python_type: str) -> str:
    if "|" in python_type:  # its choices
        return python_type.strip("<>")
    own_name = max(option.opts, key=len).rpartition("-")[2].upper()
    own_name = _NAMES.get(own_name, own_name)
    return next((word for kind, word in _WORDS.items() if python_type.startswith(kind)), own_name)
