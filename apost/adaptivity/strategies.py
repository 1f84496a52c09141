"""The ways from one solution to a finer one."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from apost.adaptivity.marking import Doerfler, Marking, as_mask, cell_values, check_indicators
from apost.adaptivity.remeshing import TARGET, Remesher
from apost.estimators import Estimate
from apost.estimators.directions import rough_axes
from apost.mesh.curved import has_chart
from apost.mesh.frame import Frame
from apost.mesh.marking import splittable
from apost.mesh.refinement import check_refinable, split
from apost.mesh.subregions import subregion_ids
from apost.mesh.transfer import MeshTransfer
from apost.methods import DG, MHM, Solution, solve
from apost.methods.method import Method
from apost.methods.mhm import SkeletonSolution, check_unedited
from apost.parallel import Array, Numbering, anywhere, together, total
from apost.problem import Problem

#: At this level any skeleton is down to single facets.
_LEVELS = 64
#: A run ends once the cells that can be split hold less than this share of the squared indicators.
_SPLITTABLE = 0.1


def refine_skeleton(
    solution: Solution, indicators: fem.Function, *, marking: Marking | None = None
) -> Solution | None:
    """Halve the skeleton around the marked subregions of an `MHM` solution, and solve. Collective.

    The subregions' factorisations are used again, so the problem's data must not have changed. If
    the method has `refinements`, a marked subregion whose skeleton is down to single facets has its
    worst cells split instead; the new solution's `transfer` then leads to a new mesh.

    Args:
        solution: A solution by `MHM`.
        indicators: A DG0 Function on its mesh. Squares are summed over each subregion.
        marking: By default ``Doerfler(0.5)``. It sees the sum of each subregion that can still be
            refined in one of its cells, and zero in all others.

    Returns:
        The new solution, or None if no subregion is left to mark.
    """
    if not isinstance(solution, SkeletonSolution):
        raise TypeError("Only a solution by MHM has a skeleton to refine.")
    refinement, numbers = solution.refinement, solution.problem.topology.cell_numbers
    if solution.problem is not refinement.problem:
        check_unedited(solution.problem)
    comm, regions, values = (
        solution.problem.mesh.comm,
        refinement.skeleton.regions,
        _on_mesh(solution, indicators),
    )
    sums = np.sqrt(regions.combine(values**2))
    first = numbers == regions.combine(numbers, np.minimum)
    large = np.zeros_like(first)
    if refinement.method.refinements is not None and has_chart(solution.problem.mesh):
        large = splittable(comm, solution.problem.data().geometry)

    marking = by_subregion = marking or Doerfler()
    if isinstance(marking, Doerfler):  # each level multiplies the segments around a subregion
        halvings = (solution.problem.topology.dim - 1) * refinement.levels.clip(max=_LEVELS)
        by_subregion = partial(marking.cheapest, costs=2.0**halvings)
    able = refinement.refinable | (regions.combine(large) > 0)
    marked = _mark(solution, sums * first, able, by_subregion)
    if marked is None:
        return None
    halved = marked & refinement.refinable
    inside = (regions.combine(marked & ~halved) > 0) & large
    cells = _mark(solution, values, inside, marking) if anywhere(comm, inside) else None
    if cells is not None:
        return refinement.refine_mesh(split(solution.problem.topology, cells), halved)
    return refinement.refine(halved) if anywhere(comm, halved) else None


def _on_mesh(solution: Solution, indicators: fem.Function) -> Array:
    with together(solution.problem.topology.comm):
        check_indicators(indicators)
        if indicators.function_space.ufl_domain() != solution.problem.mesh.ufl_domain():
            raise ValueError("The indicators are defined on another mesh than the solution.")
    return cell_values(indicators)


def _mark(solution: Solution, values: Array, able: Array, marking: Marking) -> Array | None:
    """The mask of the marked cells among those `able` to be refined; None if there are none."""
    data = solution.problem.data()
    indicators = data.spaces.cellwise(values * able, "indicators")
    with together(data.comm):
        marked = as_mask(marking(indicators), data.num_cells) & able
    return marked if anywhere(data.comm, marked) else None


class Settings(NamedTuple):
    """What `adapt` asks of a strategy.

    Attributes:
        marking, directional: As for `adapt`.
        regions: Masks of the first mesh's cells or sides, whose borders every mesh must follow.
    """

    marking: Marking | None
    directional: bool
    regions: list[Array]


class Strategy:
    """Refines a solution of `problem`, or of a copy of it on a later mesh. Collective.

    Attributes:
        exhausted: Why nothing may be left to refine.
        transfer: From the first mesh to the latest; None while they are the same.
    """

    exhausted: str
    transfer: MeshTransfer | None = None

    def follow(self, solution: Solution | None) -> Solution | None:
        """This solution of the first problem, after noting to which mesh its method has moved."""
        if isinstance(solution, SkeletonSolution):
            self.transfer = solution.refinement.origin
        return solution

    def __call__(
        self, solution: Solution, estimate: Estimate, indicators: fem.Function
    ) -> Solution | None:
        """The next solution, or None if nothing is left to refine."""
        raise NotImplementedError


class SkeletonStrategy(Strategy):
    """Batistela's Algorithm 1."""

    exhausted = "the fine mesh now limits the accuracy"

    def __init__(self, problem: Problem, method: Method, settings: Settings) -> None:
        if not isinstance(method, MHM):
            raise ValueError(f'Only MHM has a skeleton, not {method!r}. Use strategy="cells".')
        self._marking = settings.marking

    def __call__(
        self, solution: Solution, estimate: Estimate, indicators: fem.Function
    ) -> Solution | None:
        return self.follow(refine_skeleton(solution, indicators, marking=self._marking))


class _MeshStrategy(Strategy):
    """Poses the first problem, with the same method, on new meshes."""

    def __init__(self, problem: Problem, method: Method) -> None:
        self._problem, self._method, data = problem, method, problem.data()
        #: The subregions of the first mesh, unless there are none or each cell is its own.
        self._ids: Array | None = None
        #: The coordinates of the first mesh when it was first refined.
        self._frame: Frame | None = None
        if isinstance(method, MHM):
            ids = subregion_ids(data.topology, data.geometry, method.subregions)
            shared = Numbering.from_keys(data.comm, ids).combine(1) > 1
            if method.refinements is not None or anywhere(data.comm, shared):
                self._ids = ids

    def _solve(self, transfer: MeshTransfer, previous: Solution) -> Solution:
        self._check_unchanged(previous.problem)
        problem, method = self._problem.transferred(transfer), previous.method
        if isinstance(method, MHM):
            own = problem.topology.cell_numbers
            ids = own if self._ids is None else transfer.cell_values(self._ids)
            # A skeleton that stayed as it is would soon limit the accuracy.
            level = min(method.skeleton_level + 1, _LEVELS)
            subregions = problem.data().spaces.cellwise(ids, "subregions")
            method = replace(method, subregions=subregions, skeleton_level=level, refinements=None)
        solution = solve(problem, method, previous.petsc_options)
        self.transfer = transfer
        return solution

    def _check_unchanged(self, last: Problem) -> None:
        """The next problem has the data of the first, on a refinement of the last mesh."""
        data = self._problem.data()
        self._frame = self._frame or data.geometry.frame
        if anywhere(data.comm, not self._frame.is_current()):
            raise ValueError("The first mesh has moved since adapt refined it. Start adapt again.")
        if last is not self._problem and last.is_edited():
            warnings.warn(
                "The changes to step.problem end with that step. For the next ones, change the "
                "problem that adapt was given.",
                stacklevel=2,
            )


class CellStrategy(_MeshStrategy):
    """Splits marked cells; with one-cell subregions, Batistela's Algorithm 2."""

    exhausted = "no cell is marked that round-off allows to be split, or the others hold the error"

    def __init__(self, problem: Problem, method: Method, settings: Settings) -> None:
        check_refinable(problem.mesh)
        super().__init__(problem, method)
        self._marking, self._directional = settings.marking or Doerfler(), settings.directional
        if isinstance(method, DG) and not problem.topology.cell.is_simplex:
            raise ValueError(
                "DG cannot have the hanging nodes of split quadrilaterals or hexahedra. Use "
                "triangles or tetrahedra."
            )

    def __call__(
        self, solution: Solution, estimate: Estimate, indicators: fem.Function
    ) -> Solution | None:
        data = solution.problem.data()
        able = splittable(data.comm, data.geometry, directional=self._directional)
        values = _on_mesh(solution, indicators)
        if total(data.comm, values[able] ** 2) < _SPLITTABLE * total(data.comm, values**2):
            return None
        marked = _mark(solution, values, able, self._marking)
        if marked is None:
            return None
        if self._directional:
            marked = marked[:, None] & rough_axes(solution.problem.data(), estimate)
        step = split(solution.problem.topology, marked)
        return self._solve(step.after(self.transfer), solution)


class RemeshStrategy(_MeshStrategy):
    """Naji's RemeshIndicator."""

    exhausted = "the indicators are all zero"

    def __init__(self, problem: Problem, method: Method, settings: Settings) -> None:
        if settings.marking is not None:
            raise ValueError('strategy="remesh" sets sizes and marks nothing. Leave out marking.')
        super().__init__(problem, method)
        subregions = [] if self._ids is None else [self._ids]
        self._remesher = Remesher(problem, subregions + settings.regions)

    def __call__(
        self, solution: Solution, estimate: Estimate, indicators: fem.Function
    ) -> Solution | None:
        if not anywhere(solution.problem.mesh.comm, _on_mesh(solution, indicators)):
            return None
        order = solution.approximation.primary.ufl_element().degree
        return self._solve(self._remesher(indicators, TARGET, order), solution)


STRATEGIES: dict[str, Callable[[Problem, Method, Settings], Strategy]] = {
    "cells": CellStrategy,
    "skeleton": SkeletonStrategy,
    "remesh": RemeshStrategy,
}
