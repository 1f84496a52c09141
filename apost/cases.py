"""Test problems from the literature, for demos, tests and experiments.

Each function takes the number of cells along a side (of a unit square, for the L-shape), the name
of a cell, and a communicator. All are collective.
"""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.ndimage import gaussian_filter
from ufl.core.expr import Expr

from apost.arguments import check_alike
from apost.mesh.partition import partitioner
from apost.mesh.reference import reference_cell
from apost.parallel import Array, together
from apost.problem import Problem

__all__ = [
    "Case", "boundary_layer", "channels", "checkerboard", "corner_gradient", "front", "jump",
    "l_shape", "polynomial", "reservoir", "smooth",
]  # fmt: skip

_QUAD, _WORLD = "quadrilateral", MPI.COMM_WORLD


class Case(NamedTuple):
    """A problem and its exact potential."""

    problem: Problem
    exact: Expr


def _box(n: int, cell: str, comm: MPI.Comm, low: float = 0.0) -> tuple[dmesh.Mesh, Expr]:
    check_alike(comm, n=n, cell=cell)
    dim = reference_cell(cell).dim
    create = dmesh.create_rectangle if dim == 2 else dmesh.create_box
    corners = [np.full(dim, low), np.ones(dim)]
    mesh = create(comm, corners, [n] * dim, dmesh.CellType[cell], partitioner=partitioner(comm))
    return mesh, ufl.SpatialCoordinate(mesh)


def _cellwise(mesh: dmesh.Mesh, values: object) -> fem.Function:
    K = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="K")
    K.interpolate(values)
    return K


def _manufactured(mesh: dmesh.Mesh, u: Expr, dirichlet: Expr | float) -> Case:
    return Case(Problem(mesh, f=-ufl.div(ufl.grad(u)), dirichlet=dirichlet), u)


def smooth(n: int, cell: str = _QUAD, comm: MPI.Comm = _WORLD) -> Case:
    """u = sin(pi x) sin(pi y) on the unit square, times sin(pi z) on the unit cube."""
    mesh, x = _box(n, cell, comm)
    u = ufl.product([ufl.sin(ufl.pi * coordinate) for coordinate in x])
    return Case(Problem(mesh, f=len(x) * ufl.pi**2 * u, dirichlet=0.0), u)


def polynomial(n: int, cell: str = "triangle", comm: MPI.Comm = _WORLD) -> Case:
    """u = x (x - 1) y (y - 1) on the unit square: Naji's first experiment."""
    mesh, x = _box(n, cell, comm)
    return _manufactured(mesh, ufl.product([t * (t - 1) for t in x]), 0.0)


def corner_gradient(n: int, cell: str = _QUAD, comm: MPI.Comm = _WORLD) -> Case:
    """u = x y (1 - x)(1 - y) exp(10 x + 10 y) / 537930 on the unit square."""
    mesh, x = _box(n, cell, comm)
    return _manufactured(
        mesh, ufl.product([t * (1 - t) * ufl.exp(10 * t) for t in x]) / 537930, 0.0
    )


def boundary_layer(n: int, cell: str = "triangle", comm: MPI.Comm = _WORLD) -> Case:
    """Layers of width sqrt(0.001) along x = 1 and y = 1: Naji's second experiment."""
    mesh, x = _box(n, cell, comm)
    u = sum(ufl.exp((t - 1) / 1e-3**0.5) for t in x)
    return _manufactured(mesh, u, u)


def jump(
    n: int, cell: str = "triangle", comm: MPI.Comm = _WORLD, *, contrast: float = 100.0
) -> Case:
    """The `smooth` potential with K = `contrast` for x > 1/2: Naji's third experiment."""
    check_alike(comm, n=n)
    if n % 2:
        raise ValueError(f"n must be even, so that the mesh follows the jump of K, not {n}.")
    base, u = smooth(n, cell, comm)
    K = _cellwise(base.mesh, lambda x: np.where(x[0] > 0.5, contrast, 1.0))
    return Case(Problem(base.mesh, K, K * base.f, dirichlet=0.0), u)


def front(n: int, cell: str = "hexahedron", comm: MPI.Comm = _WORLD) -> Case:
    """An arctangent front on a sphere about (1.25, -0.25, -0.25), in the unit cube."""
    mesh, x = _box(n, cell, comm)
    offset = x - ufl.as_vector([1.25, -0.25, -0.25][: len(x)])
    r = ufl.sqrt(ufl.dot(offset, offset))
    z = 5 * (r - ufl.pi / 3)
    u, slope = ufl.pi / 2 - ufl.atan(z), 5 / (1 + z**2)
    return Case(Problem(mesh, f=slope * (len(x) - 1) / r - 2 * z * slope**2, dirichlet=u), u)


def l_shape(n: int, cell: str = _QUAD, comm: MPI.Comm = _WORLD) -> Case:
    """u = r^(2/3) sin(2 theta / 3) on [-1, 1]^2 without its lower right quarter."""
    check_alike(comm, n=n, cell=cell)
    i, j = np.indices((2 * n, 2 * n)).reshape(2, -1)
    first = (j * (2 * n + 1) + i)[((i < n) | (j >= n)) & (comm.rank == 0)]
    cells = first[:, None] + np.array([0, 1, 2 * n + 1, 2 * n + 2])
    if cell == "triangle":
        cells = cells[:, [0, 1, 3, 0, 2, 3]].reshape(-1, 3)
    used, numbers = np.unique(cells, return_inverse=True)
    points = np.column_stack([used % (2 * n + 1), used // (2 * n + 1)]) / n - 1
    element = basix.ufl.element("Lagrange", cell, 1, shape=(2,))
    mesh = dmesh.create_mesh(comm, numbers.reshape(cells.shape), element, points, partitioner(comm))
    x, y = ufl.SpatialCoordinate(mesh)
    theta = ufl.atan2(-x - y, y - x) + 3 * ufl.pi / 4  # its cut lies in the missing quarter
    u = (x**2 + y**2) ** (1 / 3) * ufl.sin(2 * theta / 3)
    return Case(Problem(mesh, dirichlet=u), u)


def checkerboard(
    n: int, cell: str = _QUAD, comm: MPI.Comm = _WORLD, *, contrast: float = 5.0
) -> Case:
    """K = `contrast` in the first and third quadrants of [-1, 1]^2, and 1 in the others.

    u = r^alpha mu(theta) with alpha = (4 / pi) atan(contrast^-1/2). A contrast of 161.4476 gives
    Kellogg's problem, alpha = 0.1.
    """
    check_alike(comm, n=n)
    if n % 2:
        raise ValueError(f"n must be even, so that the mesh follows the jumps of K, not {n}.")
    mesh, (x, y) = _box(n, cell, comm, low=-1.0)
    alpha = 4 / np.pi * np.arctan(contrast**-0.5)
    # In each quadrant mu is even (K high) or odd (K low) about the diagonal, and mu(0) = 1.
    angle, power = ufl.atan2(abs(y), abs(x)) - ufl.pi / 4, fem.Constant(mesh, alpha)
    even = ufl.cos(power * angle) / ufl.cos(power * ufl.pi / 4)
    odd = ufl.sin(power * angle) / ufl.sin(power * ufl.pi / 4)
    upper, lower = ufl.conditional(x > 0, even, odd), ufl.conditional(x > 0, -odd, -even)
    u = (x**2 + y**2) ** (power / 2) * ufl.conditional(y > 0, upper, lower)
    K = _cellwise(mesh, lambda p: np.where(p[0] * p[1] > 0, contrast, 1.0))
    return Case(Problem(mesh, K, dirichlet=u), u)


def channels(shape: tuple[int, int] = (208, 48), seed: int = 36) -> Array:
    """A synthetic permeability: winding channels along the first axis in a tight matrix.

    It is lognormal about 200 in the channels and about 2 between them. It is not collective.
    """
    rng = np.random.default_rng(seed)

    def noise(size: tuple[int, ...], width: float) -> Array:
        smoothed = gaussian_filter(rng.standard_normal(size), width)
        return smoothed / smoothed.std()

    across = np.arange(shape[1]) / shape[1]
    inside = np.zeros(shape, bool)
    for centre in (0.15, 0.4, 0.6, 0.85):
        course = centre + 0.12 * noise(shape[:1], shape[0] / 24)
        width = 0.04 + 0.015 * noise(shape[:1], shape[0] / 40)
        inside |= np.abs(across - course[:, None]) < width[:, None]
    return 10 ** (np.where(inside, 2.3, 0.3) + np.where(inside, 0.3, 0.5) * noise(shape, 1.5))


def reservoir(permeability: Array, comm: MPI.Comm = _WORLD) -> Problem:
    """Flow along the first axis of an array of permeabilities, on unit squares.

    u is 0 on the first side (facet tag 1) and 1 on the opposite one (tag 2); the rest has no flow.
    """
    with together(comm):
        values = np.asarray(permeability, float)
        if values.ndim != 2:
            raise ValueError(f"permeability must have two axes, not shape {values.shape}.")
    check_alike(comm, shape=values.shape)
    corners = [np.zeros(2), np.array(values.shape, float)]
    mesh = dmesh.create_rectangle(
        comm, corners, values.shape, dmesh.CellType.quadrilateral, partitioner=partitioner(comm)
    )
    K = _cellwise(mesh, lambda x: values[x[0].astype(int), x[1].astype(int)])
    ends = dmesh.locate_entities(
        mesh, 1, lambda x: np.isclose(x[0], 0) | (x[0] > len(values) - 0.5)
    )
    mesh.topology.create_connectivity(1, 2)
    middles = dmesh.compute_midpoints(mesh, 1, ends)[:, 0]
    on_end = np.abs(middles - len(values) / 2) > len(values) / 2 - 0.25
    tags = dmesh.meshtags(mesh, 1, ends[on_end], 1 + (middles[on_end] > 0.25).astype(np.int32))
    return Problem(mesh, K, dirichlet={1: 0.0, 2: 1.0}, facet_tags=tags)
