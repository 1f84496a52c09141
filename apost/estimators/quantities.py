"""Quantities of interest, each given by its adjoint problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from dolfinx import fem

from apost.parallel import Array, anywhere, total
from apost.problem import Data, Problem, Well, Where
from apost.problem.boundary import Part, describe, locate_cells
from apost.problem.conversion import as_expression


class Quantity:
    """A linear functional of the solution, plus a constant. Its methods are collective."""

    def adjoint(self, problem: Problem) -> Problem:
        """The problem whose solution weighs the residual in this quantity."""
        raise NotImplementedError

    def offset(self, problem: Problem) -> float:
        """The constant."""
        return 0.0

    def transferred(self, transfer: Callable[[Any], Any]) -> Quantity:
        """This quantity on a new mesh."""
        return self

    def pinned(self, problem: Problem, *, subdivided: bool = False) -> tuple[Quantity, list[Array]]:
        """This quantity in a form that `transferred` cannot change; and the regions it needs.

        Those are masks of cells or of sides, whose borders a new mesh must follow. The problem is
        `subdivided` if its method solves it on a finer mesh from the start.
        """
        return self, []


def check_quantity(quantity: Any) -> None:
    """Raise unless this is a `Quantity`."""
    if not isinstance(quantity, Quantity):
        raise TypeError(
            "quantity must be a FlowRate or a MeanPotential, or a WellRate or a WellPotential, "
            f"not {quantity!r}."
        )


@dataclass(frozen=True)
class FlowRate(Quantity):
    """The flow that leaves through a Dirichlet or Robin part, on the boundary or inside.

    No interval exists for a Dirichlet part that touches another, unless it has a weight.

    Args:
        where: A tag in the problem's `facet_tags`, or a marker.
        weight: A continuous w, in UFL or as a Function. The quantity is then the integral of
            w sigma . n over that part and all Dirichlet parts: let w be 1 on the part, fade out
            along its neighbours, and be 0 on the rest.
    """

    where: Where
    weight: Any = field(default=None, kw_only=True)

    def adjoint(self, problem: Problem) -> Problem:
        data = problem.data()
        sides = problem.boundary.outlet(self.where, data.topology.sinks)
        if anywhere(data.comm, sides & data.is_neumann):
            raise ValueError(
                f"FlowRate needs a Dirichlet or Robin part, and {describe(self.where)} has Neumann "
                "facets, whose flow is given data."
            )
        if self.weight is not None:
            weight = Part(sides | data.is_dirichlet, as_expression(data.mesh, self.weight, "w", ()))
        elif _touch(data, sides & data.is_dirichlet, ~sides & data.is_dirichlet):
            raise ValueError(
                f"The part of {describe(self.where)} touches another Dirichlet part, so the "
                "adjoint problem has infinite energy and no interval can be proven. Take both "
                "parts together, or give FlowRate a weight that fades out along the other."
            )
        else:
            weight = Part(sides, fem.Constant(data.mesh, 1.0))
        return problem.adjoint(fem.Constant(data.mesh, 0.0), weight)

    def transferred(self, transfer: Callable[[Any], Any]) -> FlowRate:
        return replace(self, weight=transfer(self.weight))

    def pinned(self, problem: Problem, *, subdivided: bool = False) -> tuple[Quantity, list[Array]]:
        weight = None if self.weight is None else as_expression(problem.mesh, self.weight, "w", ())
        return replace(self, weight=weight), [problem.boundary.sides(self.where)]


def _touch(data: Data, first: Array, second: Array) -> bool:
    """Whether two masks of sides share a vertex."""
    vertices, holds = data.topology.separated(0), data.cell.contains(data.cell.dim - 1, 0)
    own, others = (vertices.reduce(mask @ holds) > 0 for mask in (first, second))
    return anywhere(data.comm, own & others)


@dataclass(frozen=True)
class MeanPotential(Quantity):
    """The mean of u over some cells.

    Args:
        where: A tag in the problem's `cell_tags`, or a marker that holds at a cell's vertices.
            `adapt` keeps the region that it selects on the first mesh.
    """

    where: Where

    def adjoint(self, problem: Problem) -> Problem:
        return self.pinned(problem)[0].adjoint(problem)

    def pinned(self, problem: Problem, *, subdivided: bool = False) -> tuple[Quantity, list[Array]]:
        if subdivided and callable(self.where):
            return _WatchedMean(self.where), []
        data = problem.data()  # on a finer mesh, a marker may select more
        cells = locate_cells(data.topology, problem.cell_tags, self.where)
        return _MeanOverCells(data.spaces.cellwise(cells, "region")), [cells]


@dataclass(frozen=True)
class _MeanOverCells(Quantity):
    """The mean of u where a DG0 Function is one."""

    region: fem.Function

    def adjoint(self, problem: Problem) -> Problem:
        data = problem.data()
        cells = data.spaces.read(self.region)[:, 0] > 0.5
        return _weighted_integral(problem, cells / total(data.comm, data.geometry.volumes[cells]))

    def transferred(self, transfer: Callable[[Any], Any]) -> Quantity:
        return _MeanOverCells(transfer(self.region))


@dataclass(frozen=True)
class _WatchedMean(MeanPotential):
    """A mean whose marker is asked on each mesh, and must select the same region on all."""

    volumes: list[float] = field(default_factory=list, compare=False)

    def adjoint(self, problem: Problem) -> Problem:
        data = problem.data()
        cells = locate_cells(data.topology, None, self.where)
        self.volumes.append(total(data.comm, data.geometry.volumes[cells]))
        if abs(self.volumes[-1] / self.volumes[0] - 1) > 1e-12 + 100 * data.geometry.noise:
            raise ValueError(
                f"The {describe(self.where)} selects another region on the new mesh than on the "
                "first fine one. Give MeanPotential a tag, or a marker that follows the cells."
            )
        return super().adjoint(problem)


def _weighted_integral(problem: Problem, weight: Array) -> Problem:
    """The adjoint problem for the integral of u times a weight, which is given per cell."""
    data = problem.data()
    if data.floating:  # u has zero mean, so a constant may be taken from the weight
        volumes = data.geometry.volumes
        weight = weight - total(data.comm, weight * volumes) / total(data.comm, volumes)
    nowhere = Part(np.zeros_like(data.is_dirichlet), fem.Constant(data.mesh, 1.0))
    return problem.adjoint(data.spaces.cellwise(weight, "weight"), nowhere)


@dataclass(frozen=True)
class _WellResponse(Quantity):
    """What is not given of a well: a + b times the mean of u in its cells."""

    well: Well | str
    _asked: ClassVar[str]

    def _find(self, problem: Problem) -> tuple[Array, float, float]:
        data, wells = problem.data(), problem.completions
        number = wells.find(self.well)
        if (given := getattr(wells.wells[number], self._asked)) is not None:
            raise ValueError(
                f"{wells.wells[number]} needs no interval for its {self._asked}, which is given "
                f"as {given:g}."
            )
        return wells.weights(number), *wells.response(number, data)

    def adjoint(self, problem: Problem) -> Problem:
        weights, _, b = self._find(problem)
        return _weighted_integral(problem, b * weights)

    def offset(self, problem: Problem) -> float:
        return self._find(problem)[1]


class WellRate(_WellResponse):
    """The flow into the domain from a well of given potential.

    Args:
        well: One of the problem's wells, or its name.
    """

    _asked = "rate"


class WellPotential(_WellResponse):
    """The potential in the bore of a well of given rate.

    Args:
        well: One of the problem's wells, or its name.
    """

    _asked = "potential"
