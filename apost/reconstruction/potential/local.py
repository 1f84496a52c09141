"""The local Dirichlet problems: the potential whose flux is nearest to a target, in each cell."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np

from apost.assembly.cells import Chunk, Quadrature, Table, transform
from apost.assembly.sampling import outflow_moments, sampler
from apost.bounds.fields import Field, summed
from apost.bounds.integrals import on_sides, round_off
from apost.hybrid.condensation import Condensed, Structure
from apost.hybrid.conforming import LowerOrder, solve_on_cell_boundaries
from apost.hybrid.potentials import Potentials
from apost.parallel import Array
from apost.solvers.options import Options
from apost.spaces.rows import flat


class CellSystems:
    """The cell systems for the s that minimises |target - s|^2 / 2 - load(s). Collective.

    The norm is that of extended fluxes, in which s stands for its `Field`. With no terms of lower
    order, that is (K grad s, grad v) = load(v) - (target, grad v).
    Iterating, once, yields a chunk with the systems A x = b for the step from `start`. Their
    matrices lack the barriers, which join two cells.

    Args:
        potentials: The space of s.
        start: The nodal values of a first s, of shape (cells, nodes).
        target: An extended flux.
        load: Its values on the nodal basis of each cell; zero by default.
        rule: By default, `rule_for` the target.

    Attributes:
        table: The gradients of the nodal basis.
        lower: The terms of lower order, if there are any.
        energy: After iterating, this rank's part of |target - start|^2.
    """

    def __init__(
        self,
        potentials: Potentials,
        start: Array,
        target: Field,
        load: Array | None = None,
        rule: Quadrature | None = None,
    ) -> None:
        data, self._start, self._load = potentials.data, start, load
        self._rule = rule = rule or rule_for(potentials, target)
        self.table = Table(rule, potentials.basis.gradients(rule.points))
        self._sample, self.energy = sampler(data, target, rule), 0.0
        self.lower = LowerOrder(potentials) if data.lower_order else None
        if self.lower:
            pull, self.energy = _lower_order_misfit(potentials, start, target)
            self._load = pull if load is None else load + pull

    def __iter__(self) -> Iterator[tuple[Chunk, Array, Array]]:
        table, start, weights = self.table, self._start, self._rule.weights
        for chunk in self._rule:
            sigma, inverse_K_sigma = self._sample(chunk)
            gradient = table(start[chunk.cells] - start[chunk.cells, :1])
            misfit = sigma + transform(chunk.stiffness, gradient)
            self.energy += np.einsum("cqi,cqi->q", misfit, inverse_K_sigma + gradient) @ weights
            b = (0 if self._load is None else self._load[chunk.cells]) - table.test(misfit)
            A = table.gram(chunk.stiffness)
            if self.lower:
                A += self.lower.matrices(cast(slice, chunk.cells))
            yield chunk, A, b


class LocalPotentials:
    """The `CellSystems` with these arguments, kept with their interiors eliminated. Collective.

    Attributes:
        cells: Those systems.
    """

    def __init__(
        self,
        potentials: Potentials,
        start: Array,
        target: Field,
        load: Array | None = None,
        rule: Quadrature | None = None,
    ) -> None:
        systems = CellSystems(potentials, start, target, load, rule)
        self._potentials, self._start, self._lower = potentials, start, systems.lower
        self.cells = Condensed.empty(len(start), potentials.basis.num_outer, systems.table.size)
        for chunk, A, b in systems:
            self.cells.put(chunk.cells, A, b)

    def solve(self, options: Options | None) -> Array:
        """The nodal values of s, from one global solve. Collective."""
        lower, floating = self._lower, self._potentials.data.floating
        structure = lower.structure(self.cells) if lower else Structure(floating)
        jumps = lower.jumps if lower else None
        return self.result(
            solve_on_cell_boundaries(self._potentials, self.cells, structure, options, jumps)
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
