"""Numbers as people read them."""

import math
from collections.abc import Sequence

DIGITS = 4
# A column shares its decimals while its largest number needs no more digits than this.
_WIDEST = 8


def number(value: float, digits: int = DIGITS) -> str:
    """Write one number to a few significant digits, with no exponent unless it is very large or small."""
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 10**_WIDEST:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{_decimals(value, digits)}f}"


def column(values: Sequence[float], style: str | None = None) -> list[str]:
    """Write a column of numbers. A style is "p", or a format specification such as ".1%"."""
    if style == "p":
        return [p_value(value) for value in values]
    if style is None and all(isinstance(value, int) for value in values):
        return [str(value) for value in values]
    style = style or _shared_style(values)
    return [format(v, "z" + style) if style and math.isfinite(v) else number(v) for v in values]


def p_value(p: float) -> str:
    """Write a probability as R's tables do."""
    if p < 2e-16:
        return "<2e-16"
    return f"{p:.1e}" if p < 1e-4 else number(p, 3)


def _decimals(value: float, digits: int) -> int:
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
    return max(0, digits - 1 - exponent)


def _shared_style(values: Sequence[float]) -> str | None:
    """Choose decimals that align a column, or None if its numbers differ too much in size."""
    sizes = [abs(value) for value in values if math.isfinite(value) and value != 0]
    if not sizes or min(sizes) < 1e-4 or max(sizes) >= 10**_WIDEST:
        return None
    decimals = min(_decimals(min(sizes), DIGITS), _decimals(max(sizes), _WIDEST))
    return f".{decimals}f" if decimals >= _decimals(min(sizes), DIGITS - 1) else None
