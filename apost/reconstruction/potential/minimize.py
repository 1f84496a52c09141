"""Lowering the potential term by preconditioned conjugate gradients."""

from __future__ import annotations

import numpy as np

from apost.assembly.cells import Quadrature
from apost.bounds.fields import Field
from apost.hybrid.condensation import Condensed
from apost.hybrid.potentials import Potentials, vertex_space
from apost.parallel import Array, total
from apost.progress import report
from apost.reconstruction.potential.local import CellSystems, LocalPotentials, rule_for
from apost.solvers.amg import vertex_cycle
from apost.solvers.nullspace import regular
from apost.solvers.options import CORRECTION
from apost.solvers.petsc import Solver
from apost.spaces.rows import apply

#: Stop once two iterations lower the term by less than this share of it.
_GAIN = 1e-3
_MAX_ITERATIONS = 200
#: The term is tracked by subtraction, which is good down to this share of its first square.
_RANGE = 1e-10


def descend(potentials: Potentials, start: Array, target: Field) -> Array:
    """Nodal values that nearly minimise |target - s|, with the start's Dirichlet values."""
    # Any potential gives a bound, so the shape of a cell is not worth a finer rule.
    rule = rule_for(potentials, target, margin=0 if potentials.data.permeability.constant else 1)
    if potentials.data.barriers:  # they couple the cells too strongly for the diagonal
        return LocalPotentials(potentials, start, target, rule=rule).solve(CORRECTION)
    for _ in range(3):
        systems = _Systems(potentials, CellSystems(potentials, start, target, rule=rule), rule)
        step, converged = _conjugate_gradients(potentials, systems)
        start = start + systems.with_interiors(step)
        if converged:
            break
    return start


class _Systems:
    """What conjugate gradients need of the condensed cell systems S y = load. Collective.

    Where a cell's matrix is its constant metric times a reference tensor, only the metric is kept.

    Attributes:
        load, diagonal: Those of each cell: shape (cells, outer nodes).
        hats: The vertex functions at the outer nodes.
        projected: S on their span.
        energy: |target - s|^2, for s the start with the best interiors.
    """

    def __init__(self, potentials: Potentials, systems: CellSystems, rule: Quadrature) -> None:
        data, outer, self._table = potentials.data, potentials.basis.num_outer, systems.table
        self.hats = hats = data.cell.hats(potentials.basis.nodes[:outer])[0]
        self.load, self.diagonal = np.empty((2, data.num_cells, outer))
        self.projected = np.empty((data.num_cells, hats.shape[1], hats.shape[1]))
        self._by_metric, gained = rule.uniform and not systems.lower, 0.0
        #: For each chunk: its cells, its metrics or matrices, and the map to its interiors.
        self._parts: list[tuple[slice | Array, Array, Array, Array]] = []
        for (cells, metric, _), A, b in systems:
            S, load, extension, shift = part = Condensed.empty(len(b), outer, b.shape[1])
            part.put(slice(None), A, b)
            self.load[cells], self.diagonal[cells] = load, S.diagonal(0, 1, 2)
            self.projected[cells] = hats.T @ S @ hats
            self._parts.append((cells, metric.copy() if self._by_metric else S, extension, shift))
            gained += np.vdot(b[:, outer:], shift)
        self.energy = total(data.comm, systems.energy - gained)

    def multiply(self, y: Array) -> Array:
        """Overwrite the values y at each cell's outer nodes with S y."""
        for cells, kept, extension, _ in self._parts:
            if self._by_metric:
                whole = np.hstack([y[cells], apply(extension, y[cells])])
                y[cells] = self._table.product(kept, whole, y.shape[1])
            else:
                y[cells] = apply(kept, y[cells])
        return y

    def with_interiors(self, y: Array) -> Array:
        """The values y at the outer nodes, followed by the best ones inside."""
        inner = [shift + apply(extension, y[cells]) for cells, _, extension, shift in self._parts]
        return np.hstack([y, np.concatenate(inner)])


def _conjugate_gradients(potentials: Potentials, systems: _Systems) -> tuple[Array, bool]:
    """The step on cell boundaries; and False if the term fell too far to be tracked.

    The preconditioner adds the inverse diagonal to one global solve for the vertex functions.
    """
    data, hats = potentials.data, systems.hats
    space, coarse = potentials.space, vertex_space(data)
    slots, free = space.numbering, potentials.free[:, None]
    shares = free / slots.reduce(potentials.own).clip(min=1)[:, None]
    diagonal = np.where(free, space.diagonal(systems.diagonal), 1)
    r = np.where(free, space.scatter(systems.load), 0)
    del systems.diagonal, systems.load
    A = coarse.assemble(regular(data.comm, systems.projected, data.floating))
    del systems.projected

    def dot(a: Array, b: Array) -> float:
        return total(data.comm, np.vdot(a, b))

    x, p, previous, energies = np.zeros_like(r), np.zeros_like(r), np.inf, [systems.energy]
    with Solver(A, data.cell.dim, vertex_cycle(coarse.global_size, data.cell.dim)) as solver:
        while len(energies) <= _MAX_ITERATIONS and energies[-1] > _RANGE * energies[0]:
            report(f"iteration {len(energies)}")
            smooth = coarse.gather(solver(coarse.scatter(slots.gather((shares * r)[:, 0]) @ hats)))
            z = r / diagonal + shares * slots.reduce(smooth @ hats.T)[:, None]
            current = dot(r, z)
            p = z + current / previous * p
            Sp = free * space.scatter(systems.multiply(space.gather(p)))
            curvature = dot(p, Sp)
            if not (current > 0 and curvature > 0):
                break
            x += current / curvature * p
            r -= current / curvature * Sp
            previous = current
            energies.append(energies[-1] - current * (current / curvature))
            if len(energies) > 2 and energies[-1] > (1 - _GAIN) ** 2 * energies[-3]:
                break
    return space.gather(x), not energies[-1] < _RANGE * energies[0]
