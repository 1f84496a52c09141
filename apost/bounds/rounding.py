"""Numbers that stay bounds when they are printed."""

from __future__ import annotations

import re
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal, localcontext
from math import isfinite


class RoundedUp(float):
    """A float that a format such as ``.3e`` rounds upwards. Arithmetic gives plain floats."""

    def __format__(self, spec: str) -> str:
        return format(_rounded(self, spec, ROUND_CEILING), spec)


class RoundedDown(float):
    """A float that a format rounds downwards."""

    def __format__(self, spec: str) -> str:
        return format(_rounded(self, spec, ROUND_FLOOR), spec)


def _rounded(value: float, spec: str, rounding: str) -> float:
    """The next number, in this direction, that the format shows without loss."""
    found = re.search(r"(?:\.(\d+))?([efgn%]?)$", spec.lower())
    assert found is not None, "the pattern matches any text"
    digits, kind = found.groups()
    if not (isfinite(value) and (digits or kind)):
        return float(value)
    precision = int(digits or 6)
    if kind == "%":
        kind, precision = "f", precision + 2
    elif kind not in ("e", "f"):
        kind, precision = "e", max(precision, 1) - 1
    with localcontext(rounding=rounding):  # from its shortest form, so that 0.1 stays 0.1
        return float(format(Decimal(float.__repr__(value)), f".{precision}{kind}"))
