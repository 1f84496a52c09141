"""The local Dirichlet problems: the potential whose flux is nearest to a target, in each cell."""

from __future__ import annotations

from typing import cast

import numpy as np

from apost.assembly.cells import Quadrature, Table, flat, transform
from apost.assembly.fields import Field, summed
from apost.assembly.integrals import on_sides, round_off
from apost.assembly.outflows import outflow_moments
from apost.hybrid.condensation import Condensed, Structure
from apost.hybrid.conforming import LowerOrder, solve_on_cell_boundaries
from apost.hybrid.potentials import Potentials
from apost.parallel import Array, total


class LocalPotentials:
    """The cell systems for the s that minimises |target - s|^2 / 2 - load(s). Collective.

    The norm is that of extended fluxes, in which s stands for its `Field`. With no terms of lower
    order, that is (K grad s, grad v) = load(v) - (target, grad v).

    Args:
        potentials: The space of s.
        start: The nodal values of a first s, of shape (cells, nodes).
        target: An extended flux.
        load: Its values on the nodal basis of each cell; zero by default.
        rule: By default, `rule_for` the target.

    Attributes:
        cells: The systems for the step from `start`, with the cell interiors eliminated. Their
            matrices lack the barriers, which join two cells.
        energy: With no load, |target - s|^2, for s the start with the best interiors.
    """

    def __init__(
        self,
        potentials: Potentials,
        start: Array,
        target: Field,
        load: Array | None = None,
        rule: Quadrature | None = None,
    ) -> None:
        data, basis = potentials.data, potentials.basis
        rule = rule or rule_for(potentials, target)
        table, sample = Table(rule, basis.gradients(rule.points)), target.sampler(data, rule)
        self._potentials, self._start, energy = potentials, start, 0.0
        self._lower = lower = LowerOrder(potentials) if data.lower_order else None
        if lower:
            pull, energy = _lower_order_misfit(potentials, start, target)
            load = pull if load is None else load + pull
        self.cells = Condensed.empty(data.num_cells, basis.num_outer, table.size)
        for chunk in rule:
            sigma, inverse_K_sigma = sample(chunk)
            gradient = table(start[chunk.cells] - start[chunk.cells, :1])
            misfit = sigma + transform(chunk.stiffness, gradient)
            energy += np.einsum("cqi,cqi->q", misfit, inverse_K_sigma + gradient) @ rule.weights
            b = (0 if load is None else load[chunk.cells]) - table.test(misfit)
            A = table.gram(chunk.stiffness)
            if lower:
                A += lower.matrices(cast(slice, chunk.cells))
            self.cells.put(chunk.cells, A, b)
            energy -= np.vdot(b[:, basis.num_outer :], self.cells.shift[chunk.cells])
        self.energy = total(data.comm, energy)

    def solve(self) -> Array:
        """The nodal values of s, from one global solve. Collective."""
        lower, floating = self._lower, self._potentials.data.floating
        structure = lower.structure(self.cells) if lower else Structure(floating)
        jumps = lower.jumps if lower else None
        return self.result(
            solve_on_cell_boundaries(self._potentials, self.cells, structure, None, jumps)
        )

    def result(self, step: Array | None = None) -> Array:
        """The nodal values after this step on the cell boundaries, with the best interiors."""
        step = np.zeros_like(self.cells.load) if step is None else step
        return self._start + np.hstack([step, self.cells.interior(step)])


def _lower_order_misfit(potentials: Potentials, start: Array, target: Field) -> tuple[Array, float]:
    """The components of target - start other than the flux: their load, and this rank's energy."""
    data, basis, degree = potentials.data, potentials.basis, potentials.degree
    first = potentials.function(start, "start")
    misfit = target - first
    load = flat(outflow_moments(data, misfit, degree)) @ np.concatenate(basis.moments(degree))
    energy = on_sides(data, [misfit], round_off(data, first)).values.sum()
    if data.reaction is not None:
        taken = data.uptake(summed(misfit.reacting), degree).values @ basis.modes()
        nodal = sum(sign * data.spaces.values(p, basis.nodes) for sign, p in misfit.reacting)
        load, energy = load + taken, energy + np.vdot(taken, nodal)
    return load, energy


def rule_for(potentials: Potentials, target: Field, margin: int = 1) -> Quadrature:
    """The rule for products of the potentials' gradients and this field. Collective."""
    own = potentials.degree - potentials.data.cell.is_simplex
    return Quadrature(potentials.data, max(own, target.degree), margin)
