"""Everything that a user's program can name: routes, fields, flags, settings and Python names.

A surface maps each path, such as ("POST /enroll", "body", "site"), to whether it is an input that
has to be given.
"""

import inspect
import re
from importlib import import_module
from typing import is_typeddict

from fastapi.openapi.utils import get_openapi
from fastapi.routing import iter_route_contexts
from pydantic import BaseModel
from typer.main import get_command

from gbar import cli
from gbar.settings import Settings
from gbar.simulation.scenario import Scenario, built_in_scenarios
from tests.support.trials import Trial, ok

_STEP, _REQUIRED = " > ", " (required)"


def of(http):
    return dict(
        [
            *routes(http.app),
            *exports(http),
            *commands(get_command(cli.app), ("gbar",)),
            *model(Scenario, ("scenario",)),
            *((("built-in scenario", name), False) for name in built_in_scenarios()),
            *settings(),
            *python_names(),
        ]
    )


def breaks(released, current):
    """What a program that was written against `released` would trip over."""
    gone = [path for path in released if path not in current]
    found = [f"{_STEP.join(path)}: is gone" for path in gone if path[:-1] not in gone]
    for path, required in current.items():
        if required and not released.get(path) and path[:-1] in released:
            found.append(f"{_STEP.join(path)}: has become required")
    return sorted(found)


def as_text(surface):
    return "".join(f"{_STEP.join(path)}{_REQUIRED * surface[path]}\n" for path in sorted(surface))


def from_text(text):
    return {
        tuple(line.removesuffix(_REQUIRED).split(_STEP)): line.endswith(_REQUIRED)
        for line in text.splitlines()
    }


def routes(app):
    for route in iter_route_contexts(app.routes):  # the pages and probes too
        for method in getattr(route, "methods", None) or ():
            yield (_route(method, route.path),), False
    document = get_openapi(title="gbar", version="any", routes=app.routes)
    named = document["components"]["schemas"]
    for url, operations in document["paths"].items():
        for method, operation in operations.items():
            route = _route(method, url)
            for given in operation.get("parameters", ()):
                if given["in"] != "path":
                    path = (route, f"?{given['name']}")
                    yield path, given.get("required", False)
                    yield from _fields(given["schema"], named, path)
            parts = [("body", operation.get("requestBody", {}))]
            parts += [("reply", r) for code, r in operation["responses"].items() if code < "300"]
            for name, part in parts:
                for content in part.get("content", {}).values():
                    yield (route, name), part.get("required", False)
                    for path, required in _fields(content.get("schema", {}), named, (route, name)):
                        yield path, required and name == "body"


def _route(method, url):
    return f"{method.upper()} {re.sub('{.*?}', '{}', url)}"


def model(kind, path):
    schema = kind.model_json_schema()
    yield path, False
    yield from _fields(schema, schema.get("$defs", {}), path)


def _fields(schema, named, path, within=()):
    """A JSON schema's fields and listed values. Lists and alternatives add no step to a path."""
    if not isinstance(schema, dict):
        return
    if (name := schema.get("$ref", "").rpartition("/")[2]) and name not in within:
        yield from _fields(named[name], named, path, (*within, name))
    for value in schema.get("enum", [schema["const"]] if "const" in schema else []):
        yield (*path, f"={value}"), False
    for field, inner in schema.get("properties", {}).items():
        yield (*path, field), field in schema.get("required", ())
        yield from _fields(inner, named, (*path, field), within)
    nested = [schema.get("items"), schema.get("additionalProperties")]
    for key in ("anyOf", "oneOf", "allOf", "prefixItems"):
        nested += schema.get(key, ())
    for inner in nested:
        yield from _fields(inner, named, path, within)


def exports(http):
    """From trials that have every kind of column."""
    bounded = Trial(http, outcome={"type": "continuous", "min": -99, "max": 99})
    bounded.run(20)
    ok(bounded.outcome("u0", None, missing=True, reason="lost"))
    staged = Trial(http, later_stages=[{"arms": ["stay", "switch"]}])
    staged.run(1, outcomes=False)
    for trial, view in ((bounded, "units"), (bounded, "analysis"), (staged, "units")):
        for column in trial.export(view)[0]:
            yield (f"export {view}", column), False


def commands(command, path):
    yield path, False
    arguments = [given for given in command.params if given.param_type_name == "argument"]
    for given in command.params:
        names = [*given.opts, *given.secondary_opts]
        if given in arguments:
            names = [f"argument {arguments.index(given) + 1}"]
        for name in names:
            yield (*path, name), given.required
            for choice in given.type_descriptor.choices or ():
                yield (*path, name, f"={choice}"), False
        if given.envvar:
            yield (*path, f"${given.envvar}"), False
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, (*path, name))


def settings():
    for (top, *rest), required in model(Settings, ("settings",)):
        if rest:
            rest[0] = (Settings.model_config["env_prefix"] + rest[0]).upper()
        yield (top, *rest), required


def python_names():
    for name in ("gbar", "gbar.client", "gbar.errors", "gbar.client.replies"):
        module = import_module(name)
        classes = inspect.getmembers(module, inspect.isclass)
        own = [key for key, value in classes if value.__module__ == name and key[0] != "_"]
        for key in getattr(module, "__all__", own):
            yield from python_name(getattr(module, key), (f"{name}.{key}",))


def python_name(value, path):
    yield path, False
    if is_typeddict(value):
        yield from (((*path, key), False) for key in value.__annotations__)
    elif inspect.isclass(value) and issubclass(value, BaseModel):
        yield from ((field, False) for field, _ in model(value, path))
    elif inspect.isclass(value):
        for base in value.__mro__[1:-1]:
            if issubclass(base, Exception):  # what an `except` may name
                yield (*path, f"is a {base.__name__}"), False
        for name, member in inspect.getmembers(value):
            is_ours = any(name in vars(c) for c in value.__mro__ if c.__module__.startswith("gbar"))
            if is_ours and (name[0] != "_" or name in ("__init__", "__enter__", "__exit__")):
                yield from python_name(member, (*path, name))
    elif inspect.isfunction(value):
        for place, given in enumerate(inspect.signature(value).parameters.values()):
            if given.kind is given.VAR_KEYWORD:
                yield (*path, "**"), False
            elif given.kind is not given.VAR_POSITIONAL and given.name != "self":
                yield (*path, given.name), given.default is given.empty
                if given.kind is not given.KEYWORD_ONLY:
                    yield (*path, given.name, f"in place {place}"), False
