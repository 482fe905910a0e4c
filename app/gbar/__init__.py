"""Live randomization and inference for adaptive trials."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gbar.errors import GbarError, InvalidInput, NotEstimable

if TYPE_CHECKING:
    from gbar.analysis.api import analyze
    from gbar.analysis.run import Comparisons, Result

__all__ = ["Comparisons", "GbarError", "InvalidInput", "NotEstimable", "Result", "analyze"]

# Loaded on first use, so that `import gbar.client` and `gbar --help` do without NumPy and SciPy.
_LAZY = {
    "analyze": "gbar.analysis.api",
    "Result": "gbar.analysis.run",
    "Comparisons": "gbar.analysis.run",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'gbar' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
