"""`gbar --version` and `--help`."""

import re
from importlib.metadata import version

from typer.main import get_command
from typer.testing import CliRunner

from gbar.cli import app


def commands(command, path=()):
    yield path
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, (*path, name))


def test_the_version_is_shown():
    assert CliRunner().invoke(app, ["--version"]).output == f"gbar {version('gbar')}\n"


def test_help_names_what_to_type_and_no_python_type():
    shown = {
        path: CliRunner().invoke(app, [*path, "--help"], env={"COLUMNS": "120"}).output
        for path in commands(get_command(app))
    }
    for path, text in shown.items():
        assert "Usage:" in text and not re.search(r"<[a-z]", text), path
    for line in (r"--help +Show", r"--output +-o +FILE", r"--view +units\|analysis"):
        assert re.search(line, shown["export",])
