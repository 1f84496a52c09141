"""MHM-H(div): `forms.mixed`, with coarse normal traces between subregions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags, meshtags

from apost.hybrid.subregions import SubregionSolver
from apost.mesh.skeleton import Skeleton
from apost.mesh.subregions import check_subregions, subregion_ids
from apost.mesh.topology import numbering
from apost.methods.method import Method
from apost.methods.mixed import Mixed, MixedCells
from apost.methods.solution import Solution
from apost.parallel import Array, Numbering, anywhere
from apost.problem import Problem
from apost.problem.problem import check_integer
from apost.solvers.options import Options


@dataclass(frozen=True)
class MHM(Method):
    """`Mixed` inside subregions, which are solved independently and coupled on a coarse skeleton.

    Args:
        subregions: Boxes per axis of the mesh's bounding box; cell tags; a DG0 Function of ids; or
            a function from cell midpoints, of shape (3, n), to n ids. Each must be connected.
        degree: The degree of the normal traces on fine facets.
        enrich: How much higher the degree of cell interiors and of the potential is.
        skeleton_degree: The degree of the flux on each segment of the skeleton; by default, and
            at most, `degree`.
        skeleton_level: How often each straight or plane piece of an interface is halved into
            segments. Halving cuts along mesh facets, and stops at single facets.
    """

    subregions: Any
    degree: int = 1
    enrich: int = 0
    skeleton_degree: int | None = None
    skeleton_level: int = 0

    def __post_init__(self) -> None:
        Mixed(self.degree, self.enrich)
        check_subregions(self.subregions)
        check_integer("skeleton_level", self.skeleton_level, 0, 1000)
        if self.skeleton_degree is not None:
            check_integer("skeleton_degree", self.skeleton_degree, 0, 1000)
            if self.skeleton_degree > self.degree:
                raise ValueError(
                    f"skeleton_degree ({self.skeleton_degree}) must not exceed degree "
                    f"({self.degree}): the fine facets could not carry the skeleton's flux."
                )

    def _solve(self, problem: Problem, options: Options | None) -> Solution:
        data = problem.data()
        ids = subregion_ids(data.topology, data.geometry, self.subregions)
        skeleton = Skeleton(data.topology, data.geometry, ids)
        levels = np.full(data.num_cells, self.skeleton_level)
        return Refinement(
            self, *_factorise(self, problem, skeleton), skeleton, levels, options
        ).solve()


def _factorise(
    method: MHM, problem: Problem, skeleton: Skeleton
) -> tuple[MixedCells, SubregionSolver]:
    cells = MixedCells(problem, Mixed(method.degree, method.enrich))
    return cells, SubregionSolver(
        cells.data, skeleton, method.degree, cells.S, cells.r, cells.conditions
    )


@dataclass(frozen=True)
class Refinement:
    """Factorised subregions with a level each, from which finer skeletons follow. Collective."""

    method: MHM
    cells: MixedCells
    solver: SubregionSolver
    skeleton: Skeleton
    levels: Array
    options: Options | None

    @cached_property
    def _segments(self) -> Numbering:
        return self.skeleton.segments(self.levels)

    def solve(self) -> Solution:
        """The solution on this skeleton."""
        method = self.method
        degree = method.degree if method.skeleton_degree is None else method.skeleton_degree
        solution = self.cells.solution(
            method, self.solver.solve(self._segments, degree, self.options)
        )
        solution.subregions = self.cells.data.spaces.cellwise(self.skeleton.ids, "subregions")
        solution.skeleton, solution._refinement = self._tags(), self
        solution._approximation = solution._approximation._replace(subregions=self.skeleton.ids)
        return solution

    def solve_alike(self, problem: Problem) -> Solution:
        """The solution of another problem on this skeleton."""
        cells, solver = _factorise(self.method, problem, self.skeleton)
        return replace(self, cells=cells, solver=solver).solve()

    @cached_property
    def refinable(self) -> Array:
        """The cells whose subregion has a segment that can still be halved."""
        finest = self.skeleton.segments(np.full_like(self.levels, 1000)).indices
        ends = [self._segments.combine(finest, op) for op in (np.minimum, np.maximum)]
        flags = np.zeros(len(self.levels), bool)
        flags[self.skeleton.sides[0][ends[0] != ends[1]]] = True
        return self.skeleton.regions.combine(flags) > 0

    def refine(self, marked: Array) -> Solution:
        """Raise the level of the marked cells' subregions until the skeleton changes, and solve."""
        raised = (self.skeleton.regions.combine(marked) > 0) & self.refinable
        if not anywhere(self.cells.data.comm, raised):
            raise ValueError("No marked subregion has an interface that can still be halved.")
        finer = self
        while finer._segments.global_size == self._segments.global_size:
            finer = replace(finer, levels=finer.levels + raised)
        return finer.solve()

    def _tags(self) -> MeshTags:
        topology = self.cells.data.topology
        index_map = topology.mesh.topology.index_map(topology.dim - 1)
        segments = np.full(topology.boundary.shape, -1)
        segments[self.skeleton.sides] = self._segments.indices
        known = numbering(
            topology.comm, index_map, np.arange(index_map.size_local + index_map.num_ghosts)
        )
        values = known.gather(topology.facets.reduce(segments, np.maximum))
        facets = np.flatnonzero(values >= 0)
        return meshtags(topology.mesh, topology.dim - 1, facets, values[facets].astype(np.int32))
