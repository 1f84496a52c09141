"""The potential whose flux is nearest to a target, from one global problem."""

from __future__ import annotations

from dolfinx import fem

from apost.assembly.fields import Field
from apost.hybrid.condensation import Structure
from apost.hybrid.conforming import solve_on_cell_boundaries
from apost.hybrid.potentials import Potentials
from apost.problem import Data
from apost.reconstruction.potential.local import LocalPotentials


def closest_potential(
    data: Data, target: Field, degree: int, guess: fem.Function | None = None
) -> fem.Function:
    """The continuous s that interpolates u_D and minimises |target + K grad s|. Collective.

    The norm is that of K^-1. A `guess` leaves less to the global solve, and to its round-off.
    """
    potentials = Potentials(data, degree)
    if guess is None:
        start = potentials.lifting()
    else:
        values = data.spaces.values(guess, potentials.basis.nodes)
        start = potentials.average(values, 1.0, potentials.boundary_values())
    local = LocalPotentials(potentials, start, target)
    step = solve_on_cell_boundaries(potentials, local.cells, Structure(data.floating), None)
    return potentials.function(local.result(step), "reconstructed_potential")
