"""Choosing the cells to refine. No indicator leaves its rank."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from apost.arguments import check_real
from apost.mesh.marking import TIE, bulk
from apost.parallel import Array, anywhere, largest

#: Maps DG0 indicators to a mask of the owned cells, or to their indices.
Marking = Callable[[fem.Function], Array]


@dataclass(frozen=True)
class Maximum:
    """Marks the cells whose indicator is at least `theta` times the largest.

    Args:
        theta: From 0, which marks every cell with an error, to 1.
    """

    theta: float = 0.5

    def __post_init__(self) -> None:
        check_real("theta", self.theta, 0, 1)

    def __call__(self, indicators: fem.Function) -> Array:
        """The mask of the marked cells among the owned ones. Collective."""
        return _relative(indicators) > TIE * self.theta


@dataclass(frozen=True)
class Doerfler:
    """Marks the fewest cells that hold the share `theta` of the squared indicators, and their ties.

    On a skeleton it marks the subregions that hold this share for the fewest new unknowns.

    Args:
        theta: From 0, which marks the largest indicator, to 1.
    """

    theta: float = 0.5

    def __post_init__(self) -> None:
        check_real("theta", self.theta, 0, 1)

    def __call__(self, indicators: fem.Function) -> Array:
        """The mask of the marked cells among the owned ones. Collective."""
        return self.cheapest(indicators, 1.0)

    def cheapest(self, indicators: fem.Function, costs: Array | float) -> Array:
        """Take cells in the order of their squared indicators per cost. Collective."""
        return bulk(indicators.function_space.mesh.comm, cell_values(indicators), self.theta, costs)


def check_indicators(indicators: Any) -> None:
    """Raise unless this is a scalar DG0 Function. Not collective."""
    if not isinstance(indicators, fem.Function) or indicators.function_space.dofmap.bs != 1:
        raise TypeError("indicators must be a scalar DG0 Function, such as estimate.indicators.")
    if indicators.function_space.element.space_dimension != 1:
        raise ValueError("indicators must have one value per cell: give a DG0 Function.")


def cell_values(indicators: fem.Function) -> Array:
    """The indicator of each owned cell. Collective."""
    check_indicators(indicators)
    space = indicators.function_space
    count = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    values = indicators.x.array[space.dofmap.list[:count, 0]]
    if anywhere(space.mesh.comm, ~(np.isfinite(values) & (values >= 0))):
        raise ValueError("indicators must be finite and not negative. Take their absolute value.")
    return values


def as_mask(marked: Any, count: int) -> Array:
    """The mask of `count` owned cells, from a mask or from indices. Not collective."""
    marked = np.asarray(marked)
    if marked.dtype == bool and marked.shape == (count,):
        return marked
    if marked.ndim == 1 and (marked.dtype.kind in "iu" or not marked.size):
        mask = np.isin(np.arange(count), marked)
        if mask.sum() == len(np.unique(marked)):
            return mask
    raise ValueError(
        f"The marked cells must be a mask of this rank's {count} owned cells, or indices below "
        f"{count}, not this {marked.dtype} array of shape {marked.shape}. Leave out ghost cells."
    )


def _relative(indicators: fem.Function) -> Array:
    values = cell_values(indicators)
    return values / (largest(indicators.function_space.mesh.comm, values) or 1)
