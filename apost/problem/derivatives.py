"""Derivatives in f of what jumps. They hold a source on the jump, which UFL drops in silence."""

from __future__ import annotations

from math import prod

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from apost.mesh.entities import OBLIQUE, Entities
from apost.mesh.geometry import EPSILON
from apost.mesh.quadrature import is_cellwise_constant
from apost.parallel import Array, anywhere, largest
from apost.proof.continuity import jump_inside
from apost.proof.integration import integrate
from apost.proof.translation import NoRule

_DIVERGENCES = (classes.Div, classes.NablaDiv)
_DERIVATIVES = (
    *_DIVERGENCES,
    classes.Grad,
    classes.NablaGrad,
    classes.Curl,
    classes.VariableDerivative,
)
#: A jump across a facet below this share of the values around it is round-off.
_JUMP = 1e-8


def dropped_derivative(f: Expr, cells: Entities) -> str | None:
    """Why f is not the distribution that it reads as, or None. Collective.

    The operand of a gradient must be continuous, and so must the normal part of a divergence's.
    The former may jump across barriers, and the latter across interior Dirichlet and Robin facets.
    """
    for node in unique_post_traversal(f):
        if not isinstance(node, _DERIVATIVES):
            continue
        if isinstance(node, classes.VariableDerivative) and is_cellwise_constant(
            node.ufl_operands[1]
        ):
            continue  # it is by a parameter, such as the time
        operand = expand_derivatives(node.ufl_operands[0])
        if isinstance(operand, classes.Zero):
            continue
        normal = ufl.FacetNormal(cells.mesh)
        if isinstance(node, _DIVERGENCES):
            is_nabla = isinstance(node, classes.NablaDiv)
            trace = ufl.dot(normal, operand) if is_nabla else ufl.dot(operand, normal)
            exempt = cells.topology.sinks
        else:
            trace, exempt = (
                ufl.outer(operand - _middle(cells, operand), normal),
                cells.topology.barriers,
            )
        try:
            place = jump_inside(cells, operand)
            if not place and _may_jump(operand, hanging=cells.topology.hanging):
                place = _jump_across(
                    cells, trace, exempt, np.abs(_middle(cells, operand).value).max()
                )
        except NoRule as name:
            return f"f holds {name}, for which no proof is known"
        if place:
            return (
                f"f holds a derivative of something that jumps in {place}, and UFL drops the "
                "source on that jump"
            )
    return None


def vanished_derivative(K: Expr) -> str | None:
    """Why an f that UFL has simplified to zero is suspect, or None. Collective.

    UFL makes div(K g) zero at once if K is constant in each cell, and leaves no trace of it.
    """
    if any(_is_discontinuous(u) and _varies(u) for u in extract_coefficients(K)):
        return (
            "UFL has simplified f to zero, as it does a derivative of a K that jumps between "
            "cells; if there is no source, pass f=0.0"
        )
    return None


def _is_discontinuous(function: fem.Function) -> bool:
    return function.ufl_element().basix_sobolev_space != basix.SobolevSpace.H1


def _varies(function: fem.Function) -> bool:
    comm, rows = function.function_space.mesh.comm, function.x.array
    columns = rows.reshape(-1, function.function_space.dofmap.bs).T
    return any(largest(comm, column) > -largest(comm, -column) for column in columns)


def _middle(cells: Entities, expression: Expr) -> fem.Constant:
    """The middle of each component's range over the centres of the cells."""
    values = np.nan_to_num(cells.sample(expression, cells.cell.centre[None]), posinf=0, neginf=0)
    columns = values.reshape(len(cells), prod(expression.ufl_shape)).T
    middle = [(largest(cells.comm, x) - largest(cells.comm, -x)) / 2 for x in columns]
    return fem.Constant(cells.mesh, np.reshape(middle, expression.ufl_shape))


def _may_jump(expression: Expr, *, hanging: bool) -> bool:
    """After `expand_derivatives`, only gradients of Functions are left.

    At a hanging node, any Function may jump.
    """
    jumping = (classes.Conditional, classes.Atan2, classes.Grad, classes.GeometricCellQuantity)
    return any(
        hanging or _is_discontinuous(node)
        if isinstance(node, fem.Function)
        else isinstance(node, jumping) and not isinstance(node, classes.SpatialCoordinate)
        for node in unique_post_traversal(expression)
    )


def _jump_across(cells: Entities, trace: Expr, exempt: Array, level: float) -> str | None:
    """A place where the moments of a trace, which changes sign with the normal, do not cancel.

    The trace has the round-off of values at this `level`.
    """
    topology, geometry, cell, comm = cells.topology, cells.geometry, cells.cell, cells.comm
    inner = ~topology.boundary & ~exempt
    centres = np.tile(cell.centre, (len(cell.facets), 1))
    sides = Entities.of_sides(topology, geometry, inner, inside=centres)

    # The tests are powers of one oblique coordinate, which all sides of a facet share.
    heights = geometry.midpoints @ OBLIQUE[: cell.dim]
    low = -largest(comm, -heights)
    extent = largest(comm, heights) - low + largest(comm, geometry.diameters)
    direction, start = (fem.Constant(cells.mesh, c / extent) for c in (OBLIQUE[: cell.dim], low))
    height = ufl.dot(direction, ufl.SpatialCoordinate(cells.mesh)) - start
    parts = [trace[component] * sides.measure for component in np.ndindex(trace.ufl_shape)]
    integrand = ufl.as_vector([part * test for part in parts for test in (1, height, height**2)])
    reads_position = ufl.algorithms.extract_type(trace, ufl.SpatialCoordinate)
    noise = largest(comm, geometry.resolution if reads_position else geometry.shape_noise)
    noise += EPSILON * np.abs(geometry.frame.offset).max() / extent  # that of the tests
    rtol = max(_JUMP, 30 * min(noise, 1e-6)) / 100
    found = integrate(sides, integrand, 4, rtol=rtol)

    moments, error = np.zeros((2, *inner.shape, found.values.shape[1]))
    moments[inner], error[inner] = found.values, found.error
    jump = np.abs(topology.links.combine(moments)).max(axis=2)
    scale = np.abs(moments).max(axis=(1, 2), initial=0)
    scale = topology.links.combine(scale[:, None] + 1e-3 * largest(comm, scale), np.maximum)
    scale += 1e-15 * level / rtol * geometry.diameters[:, None] ** (cell.dim - 1)  # its round-off
    unsure = topology.links.combine(error).max(axis=2)
    jumps = (jump > 100 * rtol * scale + unsure) | (unsure > 1e4 * rtol * largest(comm, scale))
    return sides.worst_place(((jump + unsure) * jumps)[inner]) if anywhere(comm, jumps) else None
