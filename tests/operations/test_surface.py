"""A program that was written against a release keeps working."""

from typing import Literal

import pytest
import typer
from fastapi import FastAPI
from pydantic import BaseModel
from typer.main import get_command

from tests.operations.releases import RELEASES, surface


def test_nothing_released_is_gone_or_newly_required(serving):
    current = surface.of(serving())
    assert RELEASES
    for release in RELEASES:
        released = surface.from_text((release / "surface.txt").read_text("utf-8"))
        assert surface.breaks(released, current) == []


def test_the_check_sees_a_changed_route():
    class Old(BaseModel):
        kind: Literal["a", "b"] = "a"
        site: str | None = None
        age: int = 0

    class New(BaseModel):
        kind: Literal["a", "c"] = "a"
        site: str
        extra: int = 0
        needed: int

    before, after = FastAPI(), FastAPI()

    @before.post("/units")
    def old(body: Old, limit: int = 1) -> list[Old]: ...

    @before.get("/page/{name}", include_in_schema=False)
    def page(name: str): ...

    @after.post("/units")
    def new(body: New, size: int = 1) -> list[New]: ...

    released = surface.from_text(surface.as_text(dict(surface.routes(before))))
    assert surface.breaks(released, dict(surface.routes(after))) == [
        "GET /page/{}: is gone",
        "POST /units > ?limit: is gone",
        "POST /units > body > age: is gone",
        "POST /units > body > kind > =b: is gone",
        "POST /units > body > needed: has become required",
        "POST /units > body > site: has become required",
        "POST /units > reply > age: is gone",
        "POST /units > reply > kind > =b: is gone",
    ]


def _of_command(function):
    app = typer.Typer(add_completion=False)
    app.command()(function)
    return surface.commands(get_command(app), ("f",))


def _of_function(function):
    return surface.python_name(function, ("f",))


@pytest.mark.parametrize(
    ("read", "expected"),
    [
        (_of_command, ["--site: is gone", "--size: is gone", "argument 1: has become required"]),
        (
            _of_function,
            ["seed > in place 2: is gone", "site: is gone", "size: has become required"],
        ),
    ],
)
def test_the_check_sees_a_changed_command_or_function(read, expected):
    def old(size: int = 1, site: str = "", seed: int = 0): ...

    def new(size: int, seed: int = 0, extra: int = 0): ...

    assert surface.breaks(dict(read(old)), dict(read(new))) == [f"f > {end}" for end in expected]
