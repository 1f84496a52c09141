"""The terms that bound the residual of Sigma_h: the flux, source and Neumann terms.

For v in V, Green's formula gives

    (Sigma - Sigma_h, G v) = (T - Sigma_h, G v) + (f - div t - c p, v) - <rho, v>,

where rho is g_N - t . n on the Neumann part, and minus the jump of t . n inside. Everything here is
collective.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from apost.bounds.constants import Constants, constants_of, log_affine_weight
from apost.bounds.fields import Field, Flux
from apost.bounds.imbalance import Imbalance, charge, measure_imbalance
from apost.bounds.integrals import (
    ACCURACY,
    divergence,
    energy_in_cells,
    norm,
    on_sides,
    over_cells,
    upper_root,
)
from apost.bounds.norms import Accuracy, Checked, Reasons, joined, unproven, unproven_energy
from apost.bounds.outflows import outflows
from apost.mesh.functions import degree_of
from apost.parallel import Array, anywhere, total
from apost.problem import Data
from apost.proof.integration import integrate


class Oscillation(NamedTuple):
    """What a flux misses of f and g_N.

    Attributes:
        source: The source term, with the charge for the imbalance.
        neumann: The Neumann term, with that for the jumps of t . n.
        imbalance: A bound on all that the tree carries out of the domain.
    """

    source: Checked
    neumann: Checked
    imbalance: float


def flux_term(
    data: Data, misfit: Field, accuracy: Accuracy, *, best: bool
) -> tuple[Checked, Checked]:
    """The norm of Sigma_h - T on each cell; and what its Robin sides pass on to the Neumann term.

    The misfit m of the leak counts as |m / alpha^1/2|_F in the first. Where alpha is small, only
    its mean does, and C_F |m|_F counts in the second. `best` is as for `Constants`.
    """
    constants = constants_of(data, best=best)
    in_cells = energy_in_cells(data, misfit, accuracy.floor)
    found = on_sides(data, [misfit], accuracy.floor)
    reasons = joined(unproven_energy(data, found), unproven_energy(data, in_cells))
    on_facets, passed = upper_root(found), np.zeros(data.is_robin.shape)
    for mask, _, (leak,), degree in outflows(data, misfit):
        if isinstance(leak, ufl.classes.Zero) or anywhere(data.comm, mask & data.is_barrier):
            continue
        share = np.where(data.topology.boundary, 1, 0.5)[mask]
        least, greatest = (share * alpha[mask] for alpha in data.facet_range[:2])
        rest = constants.trace(*np.nonzero(mask)) * np.sqrt(greatest) * on_facets[mask]
        if not anywhere(data.comm, rest < on_facets[mask] / 2):
            continue
        sides = data.sides(mask)
        sums = integrate(sides, ufl.as_vector([leak, 1]) * sides.measure, degree + 6, rtol=1e-11)
        reasons = joined(reasons, unproven_energy(data, sums))
        (flow, area), (flow_error, area_error) = sums.values.T, sums.error.T
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = (np.abs(flow) + flow_error) / np.sqrt(least * (area - area_error))
        pays = mean + rest < on_facets[mask] / 2
        passed[mask] = np.where(pays, rest, 0)
        on_facets[mask] = np.where(pays, mean, on_facets[mask])
    squares = in_cells._replace(values=in_cells.values + (on_facets**2).sum(axis=1))
    passed = passed.sum(axis=1)
    tangled = _check_constants(data, passed * constants.unproven, accuracy)
    return Checked(upper_root(squares), reasons), Checked(passed, tangled)


def oscillation(
    data: Data, t: Flux, accuracy: Accuracy, others: float, *, best: bool, homogeneous: bool = False
) -> Oscillation:
    """The source and Neumann terms of any flux.

    Args:
        data: The problem's data.
        t: A Raviart-Thomas flux, which may be broken. With a reaction it needs its potential.
        accuracy: How closely to integrate.
        others: About the size of the other terms of the bound.
        best: As for `Constants`.
        homogeneous: Whether to take f and g_N for zero.
    """
    if (t.potential is None) != (data.reaction is None):
        raise ValueError("A flux has a potential if, and only if, there is a reaction.")
    constants, sharpest = constants_of(data, best=best), constants_of(data)
    imbalance = measure_imbalance(data, t, homogeneous=homogeneous)
    source = _source_term(data, t, imbalance, accuracy, best=best, homogeneous=homogeneous)
    neumann = Checked(np.zeros(data.num_cells), {})
    if not homogeneous:
        neumann = _neumann_term(data, t, constants, accuracy)

    # Where rho is a polynomial, the norm of its moments times D bounds it, on a facet of any shape.
    on_each_side = sharpest.side[:, None] * np.linalg.norm(imbalance.leaks, axis=2)
    leaks = on_each_side.sum(axis=1)
    charged = charge(data, imbalance, others + norm(data, source.values + neumann.values + leaks))
    plausible = (source.values + neumann.values + leaks + charged.values) * constants.unproven
    plausible += (on_each_side * sharpest.degenerate).sum(axis=1)
    return Oscillation(
        source.plus(charged),
        neumann.plus(Checked(leaks, _check_constants(data, plausible, accuracy))),
        total(data.comm, imbalance.magnitudes),
    )


def divergence_residual(data: Data, t: Flux, accuracy: Accuracy) -> Checked:
    """The L2 norm of f - div t - c p on each cell."""
    floor = accuracy.floor / _source_constant(data, constants_of(data)) ** 2
    return _residual_norm(data, data.f, t, 1, floor, ACCURACY)


def _source_constant(data: Data, constants: Constants) -> Array:
    """The lesser of C_T and 1 / c^1/2."""
    poincare = constants.poincare()
    return poincare / np.maximum(1, poincare * np.sqrt(data.reaction_range.least))


def _source_term(
    data: Data, t: Flux, imbalance: Imbalance, accuracy: Accuracy, *, best: bool, homogeneous: bool
) -> Checked:
    """C |f - div t - c p|, less its mean; or where that is less, with a weight that follows K."""
    constants, f = constants_of(data, best=best), 0 if homogeneous else data.f
    # The literature tabulates this term, however small it is beside the others.
    floor, rtol = (accuracy.floor, ACCURACY) if best else (accuracy.round_off, ACCURACY / 4)
    constant = _source_constant(data, constants)
    plain = _residual_norm(data, f, t, 1, floor / constant**2, rtol)
    # The Poincare inequality sees the residual less its mean, which the tree carries away.
    least_mean = (np.abs(imbalance.in_cells) - imbalance.error).clip(min=0)
    of_mean = (1 - 100 * data.noise).clip(min=0) * least_mean**2 / data.geometry.volumes
    varying = np.sqrt((plain.values**2 - of_mean).clip(min=0))
    term = np.minimum(constants.poincare() * varying, constant * plain.values)
    if not (best and anywhere(data.comm, term**2 > floor) and (found := log_affine_weight(data))):
        return Checked(term, plain.reasons)

    # The weighted inequality takes off a weighted mean of v, which is not the tree's.
    (weight, least_weight), constant = found, constants.poincare(weighted=True)
    weighted = _residual_norm(data, f, t, weight, floor / constant**2, rtol)
    shift = imbalance.magnitudes / np.sqrt(data.geometry.volumes * least_weight)
    with np.errstate(invalid="ignore"):
        term = np.fmin(term, constant * (weighted.values + shift))
    return Checked(term, joined(plain.reasons, weighted.reasons))


def _residual_norm(
    data: Data, f: Expr | float, t: Flux, weight: Expr | float, floor: Array, rtol: float
) -> Checked:
    """The L2 norm of (f - div t - c p) / weight^1/2 on each cell."""
    residual = f - divergence(data, t.function)
    if t.potential is not None:
        residual -= data.reaction * t.potential
    leading = degree_of(t.function) + 2 + data.cell.is_simplex
    squares = over_cells(data, residual**2 / weight, leading, floor, rtol=rtol)
    return Checked(upper_root(squares), unproven("f", squares))


def _neumann_term(data: Data, t: Flux, constants: Constants, accuracy: Accuracy) -> Checked:
    """The sum of C_F |g_N - t . n|_F over each cell's sides that have an inflow or an outflow."""
    term, n = Checked(np.zeros(data.num_cells), {}), ufl.FacetNormal(data.mesh)
    for mask, g_N in data.inflows:
        sides = data.sides(mask)
        weight = constants.trace(*np.nonzero(mask))
        squares = integrate(
            sides,
            (g_N - ufl.dot(t.function, n)) ** 2 * sides.measure,
            degree_of(t.function) + 4,
            rtol=ACCURACY,
            floor=accuracy.floor[sides.cells] / weight**2,
            divisors=[ufl.JacobianDeterminant(data.mesh)],
        )
        values = np.bincount(sides.cells, weight * upper_root(squares), data.num_cells)
        term = term.plus(Checked(values, unproven("g_N", squares)))
    return term


def _check_constants(data: Data, plausible: Array, accuracy: Accuracy) -> Reasons:
    """The reason, if the part of a term whose constants are not proven is more than round-off."""
    if norm(data, plausible) > accuracy.noise(data):
        return {"mesh": "some cells are nearly tangled, so their constants are not proven"}
    return {}
