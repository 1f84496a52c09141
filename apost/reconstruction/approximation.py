"""What the reconstructions start from."""

from __future__ import annotations

from typing import NamedTuple

from dolfinx import fem

from apost.parallel import Array


class Approximation(NamedTuple):
    """All that the estimators know of a solution.

    Attributes:
        primary: The flux or the potential whose error is to be bounded.
        potential: A potential that goes with it, if there is one.
        subregions: The subregion of each cell, if there are any.
        least_degree: The least degree of a potential whose gradient is clearly more accurate.
        improvable: Whether vertex patches could give a closer flux than the one at hand.
    """

    primary: fem.Function
    potential: fem.Function | None
    subregions: Array | None
    least_degree: int
    improvable: bool = False
