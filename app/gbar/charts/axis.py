"""Round ticks, their labels, and where a value falls between two pixels."""

import math
from dataclasses import dataclass

import numpy as np

from gbar.arrays import Floats
from gbar.errors import InvalidInput

Range = tuple[float, float]


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: dict[float, str]  # each tick's label

    def place(self, values: Floats | float, start: float, end: float) -> Floats:
        # Renderers mishandle huge coordinates, so values far off the axis are brought nearer.
        span = self.high - self.low
        near = np.clip(values, self.low - 1000 * span, self.high + 1000 * span)
        return start + (near - self.low) / span * (end - start)


def fit_axis(values: Floats, fixed: Range | None = None, most_steps: int = 6) -> Axis:
    """An axis over `fixed`, or over the round numbers that enclose the finite `values`."""
    values = values[np.isfinite(values)]
    if fixed and not -math.inf < fixed[0] <= fixed[1] < math.inf:
        raise InvalidInput(f"An axis needs a finite range from low to high, not {fixed}.")
    low, high = fixed or ((float(values.min()), float(values.max())) if values.size else (0, 1))
    size = max(abs(low), abs(high))
    whole = np.all(values == np.round(values))
    if high - low <= max(1e-12 * size, 1e-300):  # constant, but for rounding error
        margin = max(0.1 * size, 1 if whole or size < 1e-290 else 0)
        low, high, fixed = low - margin, high + margin, None
        size = max(size, margin)

    step = _round_step((high - low) / most_steps)
    if whole and high - low > 1:
        step = max(step, 1)  # there is no look 1.5
    if not fixed:
        low, high = math.floor(low / step + 1e-9) * step, math.ceil(high / step - 1e-9) * step
    multiples = range(math.ceil(low / step - 1e-3), math.floor(high / step + 1e-3) + 1)
    return Axis(low, high, {k * step: _label(k * step, step, size) for k in multiples})


def number_label(value: float) -> str:
    """A value to three significant digits, or to the unit if it has more before the point."""
    written = f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value + 0.0:.3g}"
    return _tidy(written)


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(m * power for m in (1, 2, 5, 10) if m * power >= least * (1 - 1e-9))


def _label(value: float, step: float, size: float) -> str:
    """Just enough digits to tell `value` from the next tick."""
    if value == 0:
        return "0"
    last_digit = math.floor(math.log10(step) + 1e-9)
    plain = f"{value:,.{max(0, -last_digit)}f}"
    digits = math.floor(math.log10(abs(value)) + 1e-9) - last_digit
    if 1e-3 <= size < 1e6 or (1 <= size < 1e12 and size / step > 1e5):
        return _tidy(plain)
    return _tidy(f"{value:.{max(0, digits)}e}")


def _tidy(written: str) -> str:
    mantissa, _, exponent = written.partition("e")
    return (f"{mantissa}e{int(exponent)}" if exponent else mantissa).replace("-", "−")
