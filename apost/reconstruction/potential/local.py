"""The local Dirichlet problems: the potential whose flux is nearest to a target, in each cell."""

from __future__ import annotations

import numpy as np

from apost.assembly.cells import Quadrature, Table, transform
from apost.assembly.fields import Field
from apost.hybrid.condensation import Condensed
from apost.hybrid.potentials import Potentials
from apost.parallel import Array, total


class LocalPotentials:
    """The cell systems of: find s with (K grad s, grad v) = load(v) - (target, grad v). Collective.

    Such an s minimises |target + K grad s|^2 / 2 - load(s), in the K^-1 norm.

    Args:
        potentials: The space of s.
        start: The nodal values of a first s, of shape (cells, nodes).
        target: A flux, or None for zero.
        load: Its values on the nodal basis of each cell; zero by default.
        rule: By default, `rule_for` the target.

    Attributes:
        cells: The systems for the step from `start`, with the cell interiors eliminated.
        energy: With no load, the squared K^-1 norm of target + K grad s, for s the start with the
            best interiors.
    """

    def __init__(
        self,
        potentials: Potentials,
        start: Array,
        target: Field | None,
        load: Array | None = None,
        rule: Quadrature | None = None,
    ) -> None:
        data, basis = potentials.data, potentials.basis
        rule = rule or rule_for(potentials, target)
        table = Table(rule, basis.gradients(rule.points))
        sample = target.sampler(data, rule) if target else lambda _: (0.0, 0.0)
        self._start, energy = start, 0.0
        self.cells = Condensed.empty(data.num_cells, basis.num_outer, table.size)
        for chunk in rule:
            sigma, inverse_K_sigma = sample(chunk)
            gradient = table(start[chunk.cells] - start[chunk.cells, :1])
            misfit = sigma + transform(chunk.stiffness, gradient)
            energy += np.einsum("cqi,cqi->q", misfit, inverse_K_sigma + gradient) @ rule.weights
            b = (0 if load is None else load[chunk.cells]) - table.test(misfit)
            self.cells.put(chunk.cells, table.gram(chunk.stiffness), b)
            energy -= np.vdot(b[:, basis.num_outer :], self.cells.shift[chunk.cells])
        self.energy = total(data.comm, energy)

    def result(self, step: Array | None = None) -> Array:
        """The nodal values after this step on the cell boundaries, with the best interiors."""
        step = np.zeros_like(self.cells.load) if step is None else step
        return self._start + np.hstack([step, self.cells.interior(step)])


def rule_for(potentials: Potentials, target: Field | None, margin: int = 1) -> Quadrature:
    """The rule for products of the potentials' gradients and this field. Collective."""
    own = potentials.degree - potentials.data.cell.is_simplex
    return Quadrature(potentials.data, max(own, target.degree if target else 0), margin)
