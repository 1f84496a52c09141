"""The conforming solution of the problem itself, or of the residual of a flux."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from apost.assembly.cells import Quadrature
from apost.bounds.fields import Field
from apost.hybrid.potentials import Potentials
from apost.problem import Data
from apost.progress import phase
from apost.reconstruction.potential.local import LocalPotentials
from apost.solvers.options import Options
from apost.spaces.rows import flat


@phase("potential")
def galerkin(
    data: Data,
    degree: int,
    known: Field | None = None,
    rule: Quadrature | None = None,
    options: Options | None = None,
) -> fem.Function:
    """The continuous z for which known + z satisfies the Galerkin equations. Collective.

    As extended fluxes, (known + z, v) = (f, v) - <g_N, v>, and z is zero on the Dirichlet part.
    If none is `known`, the drive takes its place, and z interpolates u_D: the conforming solution.
    """
    potentials = Potentials(data, degree)
    basis = potentials.basis
    start = np.zeros((data.num_cells, len(basis.nodes))) if known else potentials.lifting()
    outflow = flat(data.neumann_moments(degree)) @ np.concatenate(basis.moments(degree))
    load = data.source(degree) @ basis.modes() - outflow
    local = LocalPotentials(potentials, start, -(known or Field.drive(data)), load, rule)
    return potentials.function(local.solve(options), "potential")
