"""Upper bounds on norms, for each cell, with the reasons why they may not be proven."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from apost.bounds.fields import Field
from apost.bounds.integrals import ACCURACY, round_off, squared_norm, upper_root
from apost.parallel import Array, total
from apost.problem import Data
from apost.problem.medium import CURE
from apost.proof.integration import Integrals

#: Why a result is not guaranteed: one sentence for each datum or other subject.
Reasons = Mapping[str, str]


class Checked(NamedTuple):
    """A term of a bound.

    Attributes:
        values: Its value on each owned cell.
        reasons: Empty if those are proven. They are the same on all ranks.
    """

    values: Array
    reasons: Reasons

    def plus(self, other: Checked) -> Checked:
        """The sum of two terms."""
        return Checked(self.values + other.values, joined(self.reasons, other.reasons))


class Accuracy(NamedTuple):
    """How closely to integrate. It decides the cost alone: the proven errors are always added.

    Attributes:
        round_off: The squared energy, per cell, of the round-off of the potential.
        floor: The squared energy, per cell, below which the error of an integral does not matter.
    """

    round_off: Array
    floor: Array

    @staticmethod
    def of(data: Data, potential: fem.Function) -> Accuracy:
        """Down to the round-off of this potential. Collective."""
        squares = round_off(data, potential)
        return Accuracy(squares, squares)

    def beside(self, data: Data, term: Checked) -> Accuracy:
        """For further terms of a bound that has this one. Collective."""
        mean = total(data.comm, term.values**2) / total(data.comm, data.num_cells)
        return self._replace(floor=np.maximum(self.floor, 1e-3 * ACCURACY * mean))

    def noise(self, data: Data) -> float:
        """The energy norm of the round-off in the whole domain. Collective."""
        return float(np.sqrt(total(data.comm, self.round_off)))


def joined(*reasons: Reasons) -> Reasons:
    """All these reasons; of several on one subject, the first."""
    result: dict[str, str] = {}
    for some in reasons:
        result |= {subject: reason for subject, reason in some.items() if subject not in result}
    return result


def unproven(datum: str, found: Integrals) -> Reasons:
    """The reason, if this datum kept the error of some integrals from being proven."""
    return {datum: f"{datum} {found.obstacle}: {CURE}"} if found.obstacle else {}


def unproven_energy(data: Data, found: Integrals) -> Reasons:
    """The same for integrals that hold no source, and no Dirichlet or Neumann data."""
    if data.lower_order or data.gravity is not None:
        return unproven("K, or a datum of the other terms,", found)
    return unproven("the cell's map" if data.permeability.constant else "K", found)


def energy_norm(data: Data, field: Field, accuracy: Accuracy) -> Checked:
    """The norm of an extended flux on each cell, from above. Collective."""
    squares = squared_norm(data, field, accuracy.floor)
    return Checked(upper_root(squares), unproven_energy(data, squares))
