"""The multiscale hybrid-mixed method MHM-H(div) (Duran, Devloo, Gomes and Valentin)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags, meshtags
from ufl.core.expr import Expr

from apost.arguments import check_integer
from apost.hybrid.mixed import unsymmetric_term
from apost.hybrid.subregions import SubregionSolver
from apost.hybrid.traces import Traces
from apost.mesh.refinement import subdivide
from apost.mesh.skeleton import Skeleton
from apost.mesh.subregions import (
    MAX_REFINEMENTS,
    PerCell,
    Subregions,
    check_subregions,
    refinement_counts,
    subregion_ids,
)
from apost.mesh.topology import numbering
from apost.mesh.transfer import MeshTransfer
from apost.methods.mixed import HybridisedCells, MixedForm
from apost.methods.solution import Solution
from apost.parallel import Array, Numbering, anywhere
from apost.problem import Data, Problem
from apost.problem.transfer import Transfer
from apost.solvers.options import Options, undashed


@dataclass(frozen=True)
class MHM(MixedForm):
    """`Mixed` inside subregions, which are solved independently and coupled on a coarse skeleton.

    Args:
        subregions: Boxes per axis of the mesh's bounding box; cell tags; a DG0 Function of ids; or
            a function from cell midpoints, of shape (3, n), to n ids. Each must be connected. With
            `refinements`, the default is that each cell is a subregion.
        degree: The degree of the normal traces on fine facets.
        enrich: How much higher the degree of cell interiors and of the potential is.
        skeleton_degree: The degree of the flux on each segment of the skeleton; by default, and
            at most, `degree`.
        skeleton_level: How often each straight or plane piece of an interface is halved into
            segments. Halving cuts along mesh facets, and stops at single facets.
        refinements: How often the cells of the problem's mesh are split to make the fine mesh: one
            number, or one per cell as tags, a DG0 Function or a function of midpoints. The
            solution then lives on the fine mesh. By default the problem's mesh is the fine one.
    """

    subregions: Subregions | None = None
    degree: int = 1
    enrich: int = 0
    skeleton_degree: int | None = None
    skeleton_level: int = 0
    refinements: int | PerCell | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.subregions is None and self.refinements is None:
            raise TypeError("MHM needs subregions, as (4, 4), or refinements of each cell, as 2.")
        if self.subregions is not None:
            check_subregions(self.subregions)
        if not (isinstance(self.refinements, MeshTags | None) or callable(self.refinements)):
            check_integer("refinements", self.refinements, 0, MAX_REFINEMENTS)
        check_integer("skeleton_level", self.skeleton_level, 0, 1000)
        if self.skeleton_degree is not None:
            check_integer("skeleton_degree", self.skeleton_degree, 0, 1000)
            if self.skeleton_degree > self.degree:
                raise ValueError(
                    f"skeleton_degree ({self.skeleton_degree}) must not exceed degree "
                    f"({self.degree}): the fine facets could not carry the skeleton's flux."
                )

    def forms(self, problem: Problem) -> tuple[ufl.Form, ufl.Form]:
        """The mixed form, on the fluxes whose normal trace on the skeleton is a multiplier.

        The multiplier lambda = sigma . n, and likewise tau . n, is restricted to one polynomial of
        `skeleton_degree` on each segment of `Solution.skeleton`. Given lambda, the form falls apart
        into one Neumann problem for each subregion. Testing with the multipliers then makes the
        jump of the potential orthogonal to them.

        A Dirichlet part is no part of the skeleton. A Robin facet in it is a Robin condition for
        each of its two subregions, with half of alpha, and the multiplier is the flux past it.
        """
        return super().forms(problem)

    def solve(self, problem: Problem, petsc_options: Options | None) -> Solution:
        """Condense the `forms` to the facets of each subregion, then to the skeleton, and solve."""
        data = problem.data()
        ids = subregion_ids(data.topology, data.geometry, self.subregions)
        origin = source = None
        if self.refinements is not None:
            counts = refinement_counts(data.topology, data.geometry, self.refinements)
            origin = subdivide(data.topology, counts)
        if origin:
            source = problem, data
            problem, ids = problem.transferred(origin), origin.cell_values(ids)
        skeleton = _skeleton(problem.data(), ids)
        levels = np.full(len(ids), self.skeleton_level)
        return Refinement.of(problem, self, skeleton, levels, petsc_options, origin, source).solve()


def check_unedited(subdivided: Problem) -> None:
    """Refuse to replace the copy of a problem that the user has changed. Collective."""
    if subdivided.is_edited():
        raise ValueError(
            "solution.problem is a copy on MHM's subdivided mesh, and its changes would be lost. "
            "Change the problem that you solved, and solve again."
        )


def _skeleton(data: Data, ids: Array) -> Skeleton:
    """That of these subregions. No segment reaches past the end of a Robin part or a barrier."""
    kinds = np.where(data.is_dirichlet, -1, 0)
    for kind, (sides, *_) in enumerate([*data.robin, *data.barriers], 1):
        kinds[sides] = kind
    return Skeleton(data.topology, data.geometry, ids, kinds)


class SkeletonSolution(Solution):
    """A solution by `MHM`.

    Attributes:
        refinement: Its factorised subregions, from which those on finer skeletons follow.
    """

    def __init__(self, refinement: Refinement, traces: Traces) -> None:
        self.refinement, cells, ids = refinement, refinement.cells, refinement.skeleton.ids
        flux, potential = cells.fields(traces)
        super().__init__(
            refinement.problem,
            refinement.method,
            potential,
            flux,
            traces.num_global_dofs,
            zero_mean=cells.system.structure.floating,
            least_degree=refinement.method.degree + 2,
        )
        self.approximation = self.approximation._replace(subregions=ids)
        self.subregions = cells.data.spaces.cellwise(ids, "subregions")
        self.skeleton, self.petsc_options = refinement.tags(), refinement.options
        self._source = refinement.source

    def follow_changes(self) -> None:
        if not (self._source and self.refinement.origin):
            return
        problem, before = self._source
        if (data := problem.data()) is not before:
            if anywhere(data.comm, not before.geometry.frame.is_current()):
                raise ValueError("The mesh has moved since MHM subdivided it. Solve again.")
            check_unedited(self.problem)
            self.problem, self._source = (
                problem.transferred(self.refinement.origin),
                (problem, data),
            )

    def source(self) -> tuple[Problem, Data]:
        return self._source or super().source()

    def transfer(self, item: Any) -> Any:
        """Something of the mesh that `solve` was given, on this solution's. See `Transfer`."""
        return Transfer(self.refinement.origin)(item) if self.refinement.origin else item

    def error(self, u_exact: Expr | float) -> float:
        """As for any `Solution`; `u_exact` may be written on the coarse mesh."""
        return super().error(self.on_fine_mesh(u_exact))

    def local_errors(self, u_exact: Expr | float) -> fem.Function:
        """As for any `Solution`; `u_exact` may be written on the coarse mesh."""
        return super().local_errors(self.on_fine_mesh(u_exact))

    def on_fine_mesh(self, value: Expr | float) -> Expr | float:
        """The value on this solution's mesh, if it is written on the coarse one."""
        origin = self.refinement.origin
        domains = ufl.domain.extract_domains(value) if isinstance(value, Expr) else ()
        return (
            self.transfer(value) if origin and origin.source.mesh.ufl_domain() in domains else value
        )

    def solve_alike(self, problem: Problem, defaults: Options | None = None) -> Solution:
        """Another problem on this mesh, solved on this skeleton with the same options."""
        own = self.refinement
        options = undashed(defaults) | undashed(own.options)
        return Refinement.of(problem, own.method, own.skeleton, own.levels, options).solve()


@dataclass(frozen=True)
class Refinement:
    """Factorised subregions with a level each, from which finer skeletons follow. Collective.

    Attributes:
        origin: From the mesh that `MHM.solve` was given to that of `problem`; None if it is that.
        source: Unless that is None, the problem that was given, and its data at that time.
    """

    problem: Problem
    method: MHM
    cells: HybridisedCells
    solver: SubregionSolver
    skeleton: Skeleton
    levels: Array
    options: Options | None
    origin: MeshTransfer | None
    source: tuple[Problem, Data] | None

    @staticmethod
    def of(
        problem: Problem,
        method: MHM,
        skeleton: Skeleton,
        levels: Array,
        options: Options | None,
        origin: MeshTransfer | None = None,
        source: tuple[Problem, Data] | None = None,
    ) -> Refinement:
        """Condense the cells, and factorise the subregions."""
        cells = HybridisedCells(problem, method)
        if term := unsymmetric_term(cells.terms):
            raise term.refusal("MHM needs a symmetric form; Mixed takes any")
        solver = SubregionSolver(cells.data, skeleton, cells.system)
        return Refinement(problem, method, cells, solver, skeleton, levels, options, origin, source)

    @cached_property
    def _segments(self) -> Numbering:
        return self.skeleton.segments(self.levels)

    def solve(self) -> Solution:
        """The solution on this skeleton."""
        method = self.method
        degree = method.degree if method.skeleton_degree is None else method.skeleton_degree
        return SkeletonSolution(self, self.solver.solve(self._segments, degree, self.options))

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

    def refine_mesh(self, step: MeshTransfer, marked: Array) -> Solution:
        """Solve on a finer mesh, with the level of the marked cells' subregions raised by one."""
        problem, ids = self.problem.transferred(step), step.cell_values(self.skeleton.ids)
        levels = step.cell_values(self.levels + (self.skeleton.regions.combine(marked) > 0))
        skeleton, origin = _skeleton(problem.data(), ids), step.after(self.origin)
        return Refinement.of(
            problem, self.method, skeleton, levels, self.options, origin, self.source
        ).solve()

    def tags(self) -> MeshTags:
        """The segment of each facet of the skeleton."""
        topology = self.cells.data.topology
        index_map = topology.mesh.topology.index_map(topology.dim - 1)
        segments = np.full(topology.boundary.shape, -1)
        segments[self.skeleton.sides] = self._segments.indices
        known = numbering(
            topology.comm, index_map, np.arange(index_map.size_local + index_map.num_ghosts)
        )
        values = known.gather(topology.entities(topology.dim - 1).reduce(segments, np.maximum))
        facets = np.flatnonzero(values >= 0)
        return meshtags(topology.mesh, topology.dim - 1, facets, values[facets].astype(np.int32))
