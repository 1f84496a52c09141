"""Lowering the potential term by preconditioned conjugate gradients."""

from __future__ import annotations

import numpy as np

from apost.assembly.cells import apply, project
from apost.assembly.fields import Field
from apost.hybrid.potentials import Potentials, vertex_space
from apost.parallel import Array, total
from apost.reconstruction.potential.local import LocalPotentials, rule_for
from apost.solvers.amg import one_cycle
from apost.solvers.nullspace import regular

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
        return LocalPotentials(potentials, start, target, rule=rule).solve()
    for _ in range(3):
        local = LocalPotentials(potentials, start, target, rule=rule)
        step, converged = _conjugate_gradients(potentials, local)
        start = local.result(step)
        if converged:
            break
    return start


def _conjugate_gradients(potentials: Potentials, local: LocalPotentials) -> tuple[Array, bool]:
    """The step on cell boundaries; and False if the term fell too far to be tracked.

    The preconditioner adds the inverse diagonal to one global solve for the vertex functions.
    """
    data, S = potentials.data, local.cells.matrix
    space, coarse = potentials.free_space, vertex_space(data)
    slots = space.numbering
    hats = data.cell.hats(potentials.basis.nodes[: S.shape[1]])[0]
    shares = (potentials.own / slots.combine(potentials.own).clip(min=1))[..., None]
    diagonal = space.diagonal(S)
    projected = project(S, hats)

    def dot(a: Array, b: Array) -> float:
        return total(data.comm, np.vdot(a, b))

    r = space.scatter(local.cells.load)
    x, p, previous, energies = np.zeros_like(r), np.zeros_like(r), np.inf, [local.energy]
    A = coarse.assemble(regular(data.comm, projected, data.floating))
    with one_cycle(A, data.cell.dim) as solver:
        while len(energies) <= _MAX_ITERATIONS and energies[-1] > _RANGE * energies[0]:
            smooth = coarse.gather(
                solver(coarse.scatter((shares * slots.gather(r))[..., 0] @ hats))
            )
            z = r / diagonal + slots.reduce(shares * (smooth @ hats.T)[..., None])
            current = dot(r, z)
            p = z + current / previous * p
            Sp = space.scatter(apply(S, space.gather(p)))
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
