"""What the reconstructions start from."""

from __future__ import annotations

from typing import NamedTuple

from dolfinx import fem

from apost.bounds.fields import Field, Flux
from apost.mesh.functions import is_flux
from apost.mesh.transfer import MeshTransfer
from apost.parallel import Array
from apost.problem import Data
from apost.problem.snapshot import frozen


class Copies:
    """Frozen copies of Functions that the user holds, and may change after a bound is made."""

    def __init__(self) -> None:
        self._copies: dict[fem.Function, fem.Function] = {}

    def __call__(self, function: fem.Function) -> fem.Function:
        """The copy; the same one each time. Collective."""
        if function not in self._copies:
            self._copies[function] = frozen(function)
        return self._copies[function]

    def for_user(self, function: fem.Function) -> fem.Function:
        """The user's own Function, if this is its copy; and otherwise a copy to hand out."""
        for original, copy in self._copies.items():
            if copy is function:
                return original
        return function.copy()


class Approximation(NamedTuple):
    """All that the estimators know of a solution.

    Attributes:
        primary: The flux or the potential whose error is to be bounded.
        potential: A potential that goes with it, if there is one. With a reaction there must be.
        subregions: The subregion of each cell, if there are any.
        least_degree: The least degree of a potential whose gradient is clearly more accurate.
        improvable: Whether vertex patches could give a closer flux than the one at hand.
    """

    primary: fem.Function
    potential: fem.Function | None
    subregions: Array | None
    least_degree: int
    improvable: bool = False

    def frozen(self, copies: Copies) -> Approximation:
        """The same, with copies of its Functions. Collective."""
        potential = None if self.potential is None else copies(self.potential)
        return self._replace(primary=copies(self.primary), potential=potential)

    def with_potential(self, data: Data, flux: fem.Function) -> Flux:
        """This flux, with the reaction at the solution's potential."""
        return Flux(flux, None if data.reaction is None else self.potential)

    def field(self, data: Data) -> Field:
        """The extended flux whose error is to be bounded."""
        if is_flux(self.primary):
            return Field.of(self.with_potential(data, self.primary))
        return Field.driven(data, self.primary)

    def transferred(self, data: Data, transfer: MeshTransfer) -> Approximation:
        """What its `field` needs, on a mesh refined from that of `data`. Collective."""
        reacts = is_flux(self.primary) and data.reaction is not None
        primary, *rest = transfer.expressions([self.primary, self.potential][: 1 + reacts])
        return self._replace(primary=primary, potential=next(iter(rest), None), subregions=None)
