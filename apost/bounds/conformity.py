"""Whether the cells tile the domain, and whether s and t . n are continuous across their facets.

On a conforming mesh a Function's element may settle that. Across every other facet the jump is
measured. Everything here is collective.
"""

from __future__ import annotations

import basix
import numpy as np
from dolfinx import fem

from apost.bounds.norms import Reasons
from apost.bounds.outflows import over_both_sides
from apost.mesh.functions import degree_of, element
from apost.parallel import Array, anywhere
from apost.problem import Data
from apost.spaces.bases import PotentialBasis, flux_basis, potential_basis

#: Fine facets tile a coarse one if their nodes are off it by at most this share of their size.
_TILING = 4e-6
#: A jump of a potential up to this share of its values in the two cells is their round-off.
_ROUND_OFF = 1e-13


def check_tiling(data: Data) -> Reasons:
    """Why the cells, with the coordinates of these data, do not tile a domain."""
    topology, geometry = data.topology, data.geometry
    reasons = {f"facets {number}": reason for number, reason in enumerate(topology.reasons)}
    if anywhere(data.comm, folded := geometry.folded(topology)):
        reasons["folds"] = f"the mesh folds over in {data.all_cells.worst_place(folded)}"
    if topology.hanging and anywhere(
        data.comm, off := geometry.off_hanging_nodes(topology, _TILING)
    ):
        place = data.all_cells.worst_place(off)
        reasons["gaps"] = f"a hanging node lies off the facet of {place}, by over 1e-6 of its size"
    return reasons


def nodal_basis(data: Data, potential: fem.Function) -> PotentialBasis:
    """The Lagrange basis that holds a scalar Function on each cell."""
    return potential_basis(data.cell, max(degree_of(potential), 1))


def nodal_values(data: Data, potential: fem.Function) -> Array:
    """A scalar Function at the nodes of its `nodal_basis`: shape (cells, nodes)."""
    return data.spaces.values(potential, nodal_basis(data, potential).nodes)


def potential_moments(data: Data, potential: fem.Function, degree: int) -> Array:
    """The moments of its trace on each reference facet: shape (cells, facets, moments)."""
    moments = nodal_basis(data, potential).moments(degree)
    return np.tensordot(nodal_values(data, potential), moments, axes=(1, 2))


def flux_moments(data: Data, flux: fem.Function) -> Array:
    """The moments of t . n on each side, outwards: shape (cells, facets, moments)."""
    degree = degree_of(flux)
    known = (element(family, data.cell.name, degree) for family in ("RT", "broken RT"))
    if flux.ufl_element() not in known:
        raise TypeError(
            f"A flux must be in Basix's Raviart-Thomas element, not {flux.ufl_element()}."
        )
    return np.tensordot(data.spaces.read(flux), flux_basis(data.cell, degree).trace, axes=(1, 2))


def is_continuous(function: fem.Function) -> bool:
    """Whether the Function's element is in H1."""
    return function.ufl_element().basix_sobolev_space == basix.SobolevSpace.H1


def check_potential(data: Data, potential: fem.Function, name: str) -> Reasons:
    """Why a potential, of this name, is not in H1 off the barriers and seals."""
    topology, degree = data.topology, degree_of(potential)
    if is_continuous(potential) and not topology.hanging:
        return {}
    own = potential_moments(data, potential, degree)
    in_cell = np.abs(own).max(axis=(1, 2))
    size = topology.links.combine(np.broadcast_to(in_cell[:, None], own.shape[:2]), np.maximum)
    other = over_both_sides(data, own, degree) - own
    if topology.hanging:  # a fine side sees the coarse one's trace, times its share of that facet
        coarse = over_both_sides(data, own * topology.coarse[..., None], degree)
        other[topology.fine] = (coarse / topology.shares_of_coarse[..., None])[topology.fine]
    joined = ~(topology.boundary | topology.barriers | topology.coarse)
    jumps = np.abs(own - other).max(axis=2) * joined
    if anywhere(data.comm, beyond := ~(jumps <= _ROUND_OFF * (degree**2 + 1) * size)):
        place = data.all_cells.worst_place((jumps * beyond).max(axis=1))
        return {name: f"{name} jumps across a facet of {place}"}
    return {}


def flux_jumps(data: Data, flux: fem.Function, moments: Array) -> Array:
    """Each side's share of the jump of t . n, from the `flux_moments` and in their shape.

    Two matching sides take half each, and a fine side all. It is zero on the boundary, and on
    Dirichlet and Robin facets, across which t . n may jump.
    """
    topology = data.topology
    if not (flux.ufl_element().discontinuous or topology.hanging):
        return np.zeros_like(moments)
    shares = np.where(topology.fine, 1, 0.5) * ~(
        topology.boundary | topology.sinks | topology.coarse
    )
    return shares[..., None] * over_both_sides(data, moments, degree_of(flux))
