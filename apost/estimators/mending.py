"""Mending the largest term of a bound with richer reconstructions, for as long as that pays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from apost.bounds.fields import Field
from apost.bounds.integrals import norm, on_sides
from apost.bounds.upper import UpperBound, combine
from apost.estimators.search import Reconstructions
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
#: Nor one with more functions in a cell than this, whose basis alone takes minutes and gigabytes.
_MAX_FUNCTIONS = 1000
#: The terms of the data that each reconstruction leaves.
_OF_DATA = {"flux": ("source", "neumann"), "potential": ("dirichlet",)}
NEAREST_FLUX = "t is the nearest equilibrated flux of degree {}, from a global solve."
NEAREST_POTENTIAL = "s is the nearest conforming potential of degree {}, from a global solve."


def mend(found: Reconstructions, names: list[str]) -> Reconstructions:
    """Richer reconstructions, where they pay. Collective.

    Args:
        found: Those at hand.
        names: Which of "flux" and "potential" may be replaced.
    """
    data = found.bound.data
    if found.bound.value() <= found.bound.accuracy.noise(data):
        return found
    stretched = _anisotropy(data) > _STRETCHED
    try:
        for richer in _nearest(found, names, stretched):
            found = richer
        if len(names) == 2 and all(_is_much(found.bound, name, stretched) for name in names):
            for richer in _solutions(found):
                found = richer
    except SolverError:
        return found.noting("A solve for richer reconstructions failed, so these were kept.")
    return found


def _nearest(
    found: Reconstructions, names: list[str], stretched: Array
) -> Iterator[Reconstructions]:
    """Replace t or s, step by step, by the one of a higher degree that is nearest to sigma_h.

    That is tried where the terms of the data inflate the bound, and once where the cells are of a
    kind on which local reconstructions are far from the best. One that gains little is left alone.
    """
    bound = found.bound
    hard = {"flux": stretched | _high_contrast(bound.data), "potential": stretched}
    suspect = [
        name for name in names if _is_much(bound, name, hard[name]) and _is_small(bound, name)
    ]
    while names:
        before = found.bound.value()
        without = {name: _without_data(found.bound, name) for name in names}
        name = min(names, key=without.__getitem__)
        is_inflated = before > _INFLATED * without[name]
        if not (is_inflated or suspect):
            return
        name = name if is_inflated else suspect[0]
        found = _enriched(found, name, 2 if is_inflated else 1)
        yield found
        suspect = [other for other in suspect if other != name]
        if before < _PAYS * found.bound.value():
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
            squares = on_sides(data, [bound.field - bound.field_of_s], bound.accuracy.floor).values
            parts[name] = np.sqrt((parts[name] ** 2 - (squares * stiff).sum(axis=1)).clip(min=0))
    return norm(data, combine(parts))


def _is_much(bound: UpperBound, name: str, cells: Array) -> bool:
    """Whether a term counts on these cells."""
    return norm(bound.data, bound.parts[name] * cells) > _MUCH * bound.value()


def _is_small(bound: UpperBound, name: str) -> bool:
    """Whether the global system of the next degree is factorised, and so worth a mere suspicion."""
    data, (family, present) = (
        bound.data,
        ("RT", bound.t.function) if name == "flux" else ("Lagrange", bound.s.function),
    )
    richer = element(family, data.cell.name, degree_of(present) + 1)
    shared = richer.dim - richer.num_entity_dofs[-1][0]
    return total(data.comm, data.num_cells) * shared / 2 <= DIRECT_LIMIT[data.cell.dim]


def _solutions(found: Reconstructions) -> Iterator[Reconstructions]:
    """Try the problem's own solutions of a higher degree as s and t, with their hypercircle.

    On thin cells the two parts of the error have layers along the facets that no polynomial
    follows. Then both terms come to the whole error, and their sum is the root of 2 too large.
    """
    data, t, s = found.bound.data, found.bound.t.function, found.bound.s.function
    first = max(degree_of(found.given.primary) + 1, degree_of(t), degree_of(s) - 1)
    for wanted in (first, first + 2):
        if (degree := affordable(data, "RT", wanted)) < max(wanted - 1, first):
            return
        before = norm(data, combine(found.bound.scaled_parts()))
        other = from_solutions(data, found.given, degree, found.relative())
        sphere = other.bound.hypercircle
        assert sphere is not None
        if sphere.upper < before and (found.bound.reasons or not other.bound.reasons):
            found = other
            yield found
        if before < _PAYS * sphere.upper or sphere.upper < _INFLATED * sphere.lower:
            return


def from_solutions(data: Data, given: Approximation, degree: int, share: float) -> Reconstructions:
    """The mixed and the conforming solution as t and s, with their hypercircle. Collective.

    They are solved as far as an error of this `share` of the flux needs.
    """
    conditions, options = Conditions.of(data, degree, degree), before_repair(data, share)
    t = closest_flux(data, degree, conditions, Field.drive(data), options)
    s = galerkin(data, degree + 1, options=sufficient(share))
    s.name = "reconstructed_potential"
    found = Reconstructions.of(
        data,
        given,
        (s, f"s is the conforming solution of degree {degree + 1}."),
        (t, f"t is the mixed solution of degree {degree}."),
    )
    return replace(found, bound=found.bound.with_hypercircle())


def _enriched(found: Reconstructions, name: str, rise: int) -> Reconstructions:
    """With t or s this many degrees higher, if that is affordable and gives a better bound."""
    bound, data = found.bound, found.bound.data
    present = degree_of(bound.t.function if name == "flux" else bound.s.function)
    degree = affordable(data, "RT" if name == "flux" else "Lagrange", present + rise)
    if degree < present:
        return found
    if name == "flux":
        t = nearest_equilibrated(data, bound.field, degree, before_repair(data))
        return found.offer_flux(t, NEAREST_FLUX.format(degree))
    s = closest_potential(data, bound.field, degree, bound.s.function, CORRECTION)
    return found.offer_potential(s, NEAREST_POTENTIAL.format(degree))


def affordable(data: Data, family: str, degree: int) -> int:
    """This degree, or the highest below it whose cell matrices are not too large. Collective."""
    cells, highest = total(data.comm, data.num_cells), -1
    for k in range(1, min(degree, MAX_DEGREE + 2 * (family != "RT")) + 1):
        functions = element(family, data.cell.name, k).dim
        if functions > _MAX_FUNCTIONS or cells * functions**2 > _MAX_ENTRIES:
            break
        highest = k
    return highest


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
