"""Mending the largest term of a bound with richer reconstructions, for as long as that pays."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from apost.bounds.fields import Field
from apost.bounds.integrals import norm, on_sides
from apost.estimators.upper import UpperBound, combine
from apost.hybrid.traces import Conditions
from apost.mesh.functions import degree_of, element
from apost.mesh.geometry import det
from apost.methods.method import MAX_DEGREE
from apost.parallel import Array, anywhere, total
from apost.problem import Data
from apost.reconstruction.approximation import Approximation
from apost.reconstruction.flux.closest import closest_flux, nearest_equilibrated
from apost.reconstruction.flux.repair import before_repair
from apost.reconstruction.potential.closest import closest_potential
from apost.reconstruction.potential.galerkin import galerkin
from apost.solvers.failures import SolverError
from apost.solvers.options import CORRECTION, DIRECT_LIMIT, sufficient

#: Terms are mended if the bound would be this many times smaller without them.
_INFLATED = 1.12
#: A reconstruction is enriched once more if the last time lowered the bound by this factor.
_PAYS = 1.03
#: A term counts from this share of the bound on.
_MUCH = 0.35
#: Local problems suit cells up to this anisotropy of their metric, and patches up to this contrast.
_STRETCHED, _CONTRAST = 3.0, 10.0
#: No reconstruction is tried whose cell matrices have more entries than this on all ranks.
_MAX_ENTRIES = 4e8
#: The terms of the data that each reconstruction leaves.
_OF_DATA = {"flux": ("source", "neumann"), "potential": ("dirichlet",)}


def mend(bound: UpperBound, *, raise_potential: bool = True) -> UpperBound:
    """The bound with richer reconstructions, where they pay. Collective.

    Args:
        bound: It may be changed in place.
        raise_potential: Whether s may have a higher degree.
    """
    if bound.value() ** 2 <= total(bound.data.comm, bound.terms.round_off):
        return bound
    with suppress(SolverError):  # the bound at hand stays valid
        stretched = _anisotropy(bound.data) > _STRETCHED
        _take_nearest(bound, ["flux", "potential"][: 1 + raise_potential], stretched)
        if raise_potential and all(_is_much(bound, name, stretched) for name in _OF_DATA):
            return _take_solutions(bound)
    return bound


def _take_nearest(bound: UpperBound, names: list[str], stretched: Array) -> None:
    """Replace t or s by the one of a higher degree that is nearest to sigma_h.

    That is tried where the terms of the data inflate the bound, and once where the cells are of a
    kind on which local reconstructions are far from the best.
    """
    hard = {"flux": stretched | _high_contrast(bound.data), "potential": stretched}
    suspect = [
        name for name in names if _is_much(bound, name, hard[name]) and _is_small(bound, name)
    ]
    while names:
        before, without = bound.value(), {name: _without_data(bound, name) for name in names}
        name = min(names, key=without.__getitem__)
        inflated = before > _INFLATED * without[name]
        if not (inflated or suspect):
            break
        name = name if inflated else suspect[0]
        _enrich(bound, name, 2 if inflated else 1)
        suspect = [other for other in suspect if other != name]
        if before < _PAYS * bound.value():
            names = [other for other in names if other != name]


def _without_data(bound: UpperBound, name: str) -> float:
    """The bound less what one reconstruction misses of the data.

    A Robin side that conducts better than its cell is nearly a Dirichlet one, and so is its share
    of the potential term.
    """
    data, parts = bound.data, bound.parts | dict.fromkeys(_OF_DATA[name], np.zeros(()))
    if name == "potential" and data.robin:
        stiff = data.conductances[:, :-1] > np.einsum("cii->c", data.centre_metric)[:, None]
        if anywhere(data.comm, stiff := stiff & data.is_robin):
            squares = on_sides(data, [bound.field - bound.field_of_s], bound.terms.floor).values
            parts[name] = np.sqrt((parts[name] ** 2 - (squares * stiff).sum(axis=1)).clip(min=0))
    return norm(data, combine(parts))


def _is_much(bound: UpperBound, name: str, cells: Array) -> bool:
    """Whether a term counts on these cells."""
    return norm(bound.data, bound.parts[name] * cells) > _MUCH * bound.value()


def _is_small(bound: UpperBound, name: str) -> bool:
    """Whether the global system of the next degree is factorised, and so worth a mere suspicion."""
    data, (family, present) = (
        bound.data,
        ("RT", bound.t.function) if name == "flux" else ("Lagrange", bound.s),
    )
    richer = element(family, data.cell.name, degree_of(present) + 1)
    shared = richer.dim - richer.num_entity_dofs[-1][0]
    return total(data.comm, data.num_cells) * shared / 2 <= DIRECT_LIMIT[data.cell.dim]


def _take_solutions(bound: UpperBound) -> UpperBound:
    """Try the problem's own solutions of a higher degree as s and t, with their hypercircle.

    On thin cells the two parts of the error have layers along the facets that no polynomial
    follows. Then both terms come to the whole error, and their sum is the root of 2 too large.
    """
    data = bound.data
    first = max(degree_of(bound.primary) + 1, degree_of(bound.t.function))
    first = max(first, degree_of(bound.s) - 1)
    for wanted in (first, first + 2):
        if (degree := affordable(data, "RT", wanted)) < max(wanted - 1, first):
            break
        before = norm(data, combine(bound.scaled_parts()))
        other = from_solutions(data, bound.given, degree, bound.relative())
        circle = other.draw_hypercircle()
        bound = other if circle.upper < before else bound
        if before < _PAYS * circle.upper or circle.upper < _INFLATED * circle.lower:
            break
    return bound


def from_solutions(data: Data, given: Approximation, degree: int, share: float) -> UpperBound:
    """The bound whose t and s are the mixed and the conforming solution. Collective.

    They are solved as far as an error of this `share` of the flux needs.
    """
    conditions, options = Conditions.of(data, degree, degree), before_repair(data, share)
    t = closest_flux(data, degree, conditions, Field.drive(data), options)
    s = galerkin(data, degree + 1, options=sufficient(share))
    s.name = "reconstructed_potential"
    return UpperBound(data, given, s, t)


def _enrich(bound: UpperBound, name: str, rise: int) -> None:
    data, is_flux = bound.data, name == "flux"
    present = degree_of(bound.t.function if is_flux else bound.s)
    degree = affordable(data, "RT" if is_flux else "Lagrange", present + rise)
    if degree >= present and is_flux:
        bound.offer_flux(nearest_equilibrated(data, bound.field, degree, before_repair(data)))
    elif degree >= present:
        bound.offer_potential(closest_potential(data, bound.field, degree, bound.s, CORRECTION))


def affordable(data: Data, family: str, degree: int) -> int:
    """This degree, or the highest below it whose cell matrices are not too large. Collective."""
    cells = total(data.comm, data.num_cells)
    for k in range(min(degree, MAX_DEGREE + 2 * (family != "RT")), 0, -1):
        if cells * element(family, data.cell.name, k).dim ** 2 <= _MAX_ENTRIES:
            return k
    return -1


def _anisotropy(data: Data) -> Array:
    """The arithmetic over the geometric mean of the eigenvalues of each cell's metric.

    It is 1 on a square, a cube or a regular simplex with a scalar K, and near a / 2 at aspect a.
    """
    cell, G = data.cell, data.centre_metric
    regular = np.eye(cell.dim) + cell.is_simplex
    volume = np.abs(det(G) * det(regular)).clip(min=np.finfo(float).tiny)
    return np.einsum("cij,ij->c", G, regular) / cell.dim / volume ** (1 / cell.dim)


def _high_contrast(data: Data) -> Array:
    """The cells that have a vertex around which K varies much."""
    K, vertices = data.permeability, data.topology.entities(0)
    high = vertices.combine(K.greatest[:, None], np.maximum)
    return (high > _CONTRAST * vertices.combine(K.least[:, None], np.minimum)).any(axis=1)
