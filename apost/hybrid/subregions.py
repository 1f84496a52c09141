"""The second level of condensation: from a subregion's fine facets to the skeleton."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_array, csr_array

from apost.hybrid.condensation import hybridize
from apost.hybrid.traces import FacetSystem, Traces, balance, conform, free_traces
from apost.mesh.skeleton import Skeleton
from apost.parallel import Array, Numbering, anywhere, sparse_product, unique_rows
from apost.problem import Data
from apost.solvers.failures import check_local_results
from apost.solvers.local import LocalSolver
from apost.solvers.nullspace import pinned, regular
from apost.solvers.options import Options
from apost.solvers.petsc import Solver
from apost.spaces.constraints import sparse_blocks
from apost.spaces.dofmaps import ConstrainedSpace, Space
from apost.spaces.rows import apply, flat
from apost.spaces.unknowns import trace_space


class SubregionSolver:
    """Factorises each subregion's problem once, on the rank that is its home. Collective.

    A subregion has its own potential moments lambda on all its fine facets. With C the moments of
    the skeleton's polynomials and phi their coefficients in the outward flux, it solves
    A lambda = b - C^T phi. Its neighbours share only y = C lambda with it, so eliminating the rest
    leaves phi = r - S y: the relation that a single cell has, one level up.
    """

    def __init__(self, data: Data, skeleton: Skeleton, system: FacetSystem) -> None:
        check_local_results(data.comm, system.r)
        self._data, self._skeleton, self._system = data, skeleton, system
        self._degree = degree = system.degree
        topology, regions = data.topology, skeleton.regions
        slots = Numbering.from_keys(
            data.comm, regions.indices[:, None], topology.facets.indices,
            where=~data.is_dirichlet, owner=skeleton.home[:, None],
        )  # fmt: skip
        self._space = trace_space(topology, degree, slots, topology.coarse & ~skeleton.mask)
        slots = self._space.numbering
        self._region = slots.reduce(regions.indices[:, None], np.maximum) - regions.start
        self._floating = regions.reduce(data.is_dirichlet.any(axis=1)) == 0
        matrices = pinned(system.matrices, regions, regions.gather(self._floating))
        self._local = LocalSolver(self._space, matrices)
        self._whole = free_traces(data, degree)
        self._mode, self._reaction = self._floating_mode()

    def _floating_mode(self) -> tuple[Array, Array]:
        """The z that a pinned solve leaves out, and for each subregion the number kappa = z . A 1.

        With P the pinned matrix, A lambda = g is solved by lambda = P^-1 g + level z, where
        z = 1 - P^-1 A 1 and kappa level = z . g. Without a term in u v, z is the constant one and
        kappa is zero. With a weak one, this never divides by the nearly singular A.
        """
        constant = np.zeros((len(self._region), self._space.block))
        constant[:, 0] = self._floating[self._region]
        uptake, leak = self._system.structure.uptake, self._system.leak
        if uptake is None and leak is None:
            return constant, np.zeros(len(self._floating))
        lost = np.zeros_like(self._system.r) if leak is None else leak(self._space.gather(constant))
        A_one = self._space.scatter(lost + (0 if uptake is None else uptake)) * constant[:, :1]
        mode = constant - self._local(A_one)
        return mode, self._dot(mode, A_one)

    def _dot(self, a: Array, b: Array) -> Array:
        """The scalar product of two vectors of moments in each subregion."""
        return np.bincount(self._region, np.vecdot(a, b), len(self._floating))

    def solve(self, segments: Numbering, degree: int, options: Options | None) -> Traces:
        """Solve with one polynomial of this degree on each of these segments of the skeleton.

        With F = C P^-1 C^T and e = C z, a subregion has y = C P^-1 b - F phi + level e, and the
        balance e . phi + kappa level = z . b.
        """
        data, z, kappa = self._data, self._mode, self._reaction
        skeleton, share, C = self._constraints(segments, degree)
        phi = np.zeros(share.shape)
        F = self._compliance(C, share.shape[1])
        S, w = hybridize(F, (C @ z.ravel()).reshape(phi.shape))
        check_local_results(data.comm, S)
        # The level that a unit source causes, first if it all flows out and then with the reaction.
        rise = np.vecdot(w, apply(F, w))
        if kappa.any():
            flows_out = 1 / (1 + kappa * rise)
            S += np.einsum("r,ri,rj->rij", kappa * flows_out, w, w)
            w = w * flows_out[:, None]
            rise = np.divide(1, kappa, out=rise * flows_out, where=(rise == 0) & (kappa != 0))

        def correction(excess: Array, _: float) -> Array:
            # Each subregion on its own, with no more flux through the skeleton than phi.
            b = self._space.scatter(excess) - (C.T @ phi.ravel()).reshape(z.shape)
            y_closed, source = (C @ self._local(b).ravel()).reshape(phi.shape), self._dot(z, b)
            # The global problem, for the step in phi and for the level of a floating subregion.
            r = apply(S, y_closed) + w * source[:, None]
            y = skeleton.gather(solver(skeleton.scatter(r)))
            step = r - apply(S, y)
            level = np.vecdot(w, y - y_closed) + rise * source
            # Each subregion again, now with that step.
            phi[:] += step - share * skeleton.gather(skeleton.scatter(step))
            local = self._local(b - (C.T @ step.ravel()).reshape(b.shape))
            return self._space.gather(local + level[self._region, None] * z)

        # The first entry of S is zero in a closed subregion with one segment, so it cannot pin.
        floating = self._system.structure.floating
        matrix = skeleton.assemble(regular(data.comm, S, floating, 1 / F[:, 0, 0]))
        with Solver(matrix, data.cell.dim, options) as solver:
            q, potential, lost = balance(data, self._system, correction, solver)
        q = conform(data, self._whole, q, lost)
        return Traces(q, potential, skeleton.global_size)

    def _constraints(self, segments: Numbering, degree: int) -> tuple[Space, Array, csc_array]:
        """The `_skeleton_space` with subregions in the place of cells, and C for all of them."""
        space, sides, topology = self._space, self._skeleton.sides, self._data.topology
        moments = self._skeleton.moments(segments, degree, self._degree)
        block = moments.shape[1]
        segment = np.full(space.numbering.indices.shape, -1)
        segment[sides] = segments.indices
        segment = space.numbering.reduce(segment, np.maximum)
        facets = np.flatnonzero(segment >= 0)
        entries = np.empty((len(facets), block, space.block))
        for j in range(block):
            spread = np.zeros_like(self._system.conditions.neumann)
            spread[sides] = moments[:, j]
            if topology.hanging:  # the fine sides carry the coarse one's flux
                coarse = self._whole.scatter(flat(spread * topology.coarse[..., None]))
                spread[topology.fine] = self._whole.gather(coarse).reshape(spread.shape)[
                    topology.fine
                ]
            entries[:, j] = space.scatter(flat(spread))[facets]

        divided = space.numbering.reduce(self._skeleton.divided)
        pairs = np.column_stack([self._region, segment, divided])[facets]
        first, pair = unique_rows(pairs)
        region, number, is_divided = pairs[first].T
        slot = np.arange(len(region)) - np.searchsorted(region, region)
        slots = np.full((len(self._floating), slot.max(initial=0) + 1), -1)
        slots[region, slot] = number
        rows = (region * slots.shape[1] + slot)[pair, None, None] * block + np.arange(block)[
            :, None
        ]
        columns = facets[:, None, None] * space.block + np.arange(space.block)
        where = tuple(index.ravel() for index in np.broadcast_arrays(rows, columns))
        C = csc_array((entries.ravel(), where), (slots.size * block, len(segment) * space.block))
        coarse = np.zeros(slots.shape, bool)
        coarse[region, slot] = is_divided
        return *_skeleton_space(Numbering(topology.comm, slots, segments.size), coarse, block), C

    def _compliance(self, C: csc_array, width: int) -> Array:
        """C A^-1 C^T for each subregion. One solve gives a column for all of them at once."""
        entries = C.tocoo()
        loads = csc_array((entries.data, (entries.col, entries.row % width)), (C.shape[1], width))
        F = np.empty((len(self._floating), width, width))
        step = max(2**22 // max(C.shape[1], 1), 8)
        for start in range(0, width, step):
            columns = F[:, :, start : start + step]
            solved = self._local.solve_many(loads[:, start : start + step].toarray(order="F"))
            columns[:] = (C @ solved).reshape(columns.shape)
        diagonal = np.einsum("rii->ri", F)
        diagonal[diagonal == 0] = 1  # the padding of subregions with fewer segments
        return F


def _skeleton_space(segments: Numbering, coarse: Array, block: int) -> tuple[Space, Array]:
    """The unknowns y, and the share of a flux imbalance that each side of a segment takes.

    Where a `coarse` side faces several subregions, each has its own y, and it has their sum.
    """
    comm, several = segments.comm, segments.combine(coarse) > 0
    share = np.repeat(np.where(several, ~coarse, 0.5), block, axis=1)
    if not anywhere(comm, several):
        return Space(segments, block), share
    entries = np.arange(coarse.size).reshape(coarse.shape)
    slots = Numbering.from_keys(
        comm, segments.indices, several * (entries * comm.size + comm.rank),
        where=(segments.indices >= 0) & ~coarse, owner=segments.owners(),
    )  # fmt: skip

    def picks(rows: Array, columns: Array, shape: tuple[int, int]) -> csr_array:
        return sparse_blocks(rows, columns, np.tile(np.eye(block), (len(rows), 1, 1)), shape)

    segment = slots.reduce(segments.indices, np.maximum) - segments.start
    sums = picks(segment, slots.start + np.arange(slots.size), (segments.size, slots.global_size))
    of_coarse = picks(
        entries[coarse], segments.indices[coarse], (coarse.size, segments.global_size)
    )
    matrix = picks(entries.ravel(), slots.indices.ravel(), (coarse.size, slots.global_size))
    matrix += sparse_product(comm, of_coarse, sums)
    return ConstrainedSpace.create(slots, block, matrix, np.ones(slots.size, bool)), share
