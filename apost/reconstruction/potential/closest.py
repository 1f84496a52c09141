"""The potential whose flux is nearest to a target, from one global problem."""

from __future__ import annotations

from dolfinx import fem

from apost.bounds.fields import Field
from apost.hybrid.potentials import Potentials
from apost.problem import Data
from apost.progress import phase
from apost.reconstruction.potential.local import LocalPotentials
from apost.solvers.options import Options


@phase("potential")
def closest_potential(
    data: Data,
    target: Field,
    degree: int,
    guess: fem.Function | None = None,
    options: Options | None = None,
) -> fem.Function:
    """The continuous s that interpolates u_D and whose field is nearest to the target.

    A `guess` leaves less to the global solve, and to its round-off. Collective.
    """
    potentials = Potentials(data, degree)
    if guess is None:
        start = potentials.lifting()
    else:
        values = data.spaces.values(guess, potentials.basis.nodes)
        start = potentials.average(values, 1.0, potentials.boundary_values())
    local = LocalPotentials(potentials, start, target - Field.drive(data))
    return potentials.function(local.solve(options), "reconstructed_potential")
