"""A scenario's formulas: arithmetic over arrays. They are interpreted, and never run as code."""

import ast
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from scipy.special import expit, ndtri

from gbar.arrays import Floats
from gbar.errors import InvalidInput, shown
from gbar.protocol.values import listed

Uniforms = Callable[[], Floats]
"""Each call gives a fresh uniform draw for every patient."""

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}
# The lambdas fix the number of arguments: a ufunc would take a further one as its output.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": lambda x: np.exp(x),
    "log": lambda x: np.log(x),
    "sqrt": lambda x: np.sqrt(x),
    "abs": lambda x: np.abs(x),
    "sin": lambda x: np.sin(x),
    "expit": lambda x: expit(x),
    "min": lambda x, y: np.minimum(x, y),
    "max": lambda x, y: np.maximum(x, y),
    "pick": lambda place, first, *rest: np.select(
        [place == k for k in range(1 + len(rest))], [first, *rest], np.nan
    ),
}
_DISTRIBUTIONS: dict[str, Callable[..., Any]] = {
    "uniform": lambda u, low, high: low + (high - low) * u,
    "normal": lambda u, mean, sd: mean + sd * ndtri(u),
    "bernoulli": lambda u, chance: u < chance,
    "choice": lambda u, *shares: sum(
        u * sum(shares) >= sum(shares[:k]) for k in range(1, len(shares))
    ),
}


@lru_cache(maxsize=1024)
def _tree(formula: str) -> ast.expr:
    return ast.parse(formula.strip().replace("^", "**"), mode="eval").body


def evaluate(
    field: str, formula: str, names: Mapping[str, Any], uniforms: Uniforms | None = None
) -> Floats:
    """The formula's value for each patient. It may draw at random only if given `uniforms`."""
    functions = dict(_FUNCTIONS)
    if uniforms:
        for name, invert in _DISTRIBUTIONS.items():
            functions[name] = lambda *arguments, invert=invert: invert(uniforms(), *arguments)

    def value(node: ast.expr) -> Floats:
        return np.asarray(compute(node), dtype=float)

    def compute(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return number
            case ast.Name(id=name) if name in names:
                return names[name]
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.BoolOp(op, operands):
                return reduce(_OPERATORS[type(op)], map(value, operands))
            case ast.IfExp(test, body, otherwise):
                return np.where(value(test), value(body), value(otherwise))
            case ast.Call(ast.Name(id=name), arguments, []) if name in functions:
                return functions[name](*map(value, arguments))
        raise InvalidInput(
            f"{field}: cannot use {shown(ast.unparse(node))}; allowed: numbers, arithmetic, "
            f"comparisons, the names {listed(names)} and the functions {listed(functions)}"
        )

    try:
        with np.errstate(all="ignore"):
            return value(_tree(formula)) + np.zeros(len(names["time"]))
    except InvalidInput:
        raise
    except TypeError:
        raise InvalidInput(f"{field}: a function has the wrong number of arguments") from None
    except (SyntaxError, ValueError, OverflowError, RecursionError):
        raise InvalidInput(f"{field}: {shown(formula)} is not a formula") from None
