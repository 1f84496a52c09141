"""Meshes and problems that many tests share."""

import csv
import os
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, graph
from dolfinx import mesh as dmesh

import apost
from apost.mesh.partition import partitioner

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
DIM = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
needs_gmsh = pytest.mark.skipif(find_spec("gmsh") is None, reason="Gmsh is not installed")


def reference(name):
    with open(Path(__file__).parent / "reference" / f"{name}.csv") as file:
        return list(csv.DictReader(file))


def data_file(name):
    path = Path(os.environ.get("APOST_DATA", Path(__file__).parent / "data"), name)
    if not path.exists():
        pytest.skip(f"the third-party file {name} is not in the folder APOST_DATA")
    return path


def grid(cell, n):
    """Points and cells of the unit box."""
    create = dmesh.create_unit_square if DIM[cell] == 2 else dmesh.create_unit_cube
    mesh = create(SELF, *[n] * DIM[cell], dmesh.CellType[cell])
    return mesh.geometry.x[:, : DIM[cell]].copy(), mesh.geometry.dofmaps[0].astype(np.int64)


def build(cell, x, cells, *, seed=None, comm=WORLD, partition="plain"):
    """A mesh. A seed renumbers its vertices and cells, and turns or mirrors every cell."""
    if seed is not None:
        rng, dim = np.random.default_rng(seed), DIM[cell]
        if cells.shape[1] == dim + 1:
            cells = rng.permuted(cells, axis=1)
        else:
            axes = rng.permuted(np.tile(np.arange(dim), (len(cells), 1)), axis=1)
            bits = np.arange(2**dim)[:, None] >> np.arange(dim) & 1
            turned = (2**axes @ bits.T) ^ rng.integers(2**dim, size=(len(cells), 1))
            cells = np.take_along_axis(cells, turned, 1)
        order = rng.permutation(len(x))
        x, cells = x[order], np.argsort(order)[rng.permutation(cells)]
    if comm.rank:
        x, cells = x[:0], cells[:0]

    def scatter(comm, ranks, types, topology):  # at random, and none on the last rank
        owners = np.random.default_rng(0).integers(max(ranks - 1, 1), size=len(cells))
        return graph.adjacencylist(owners.astype(np.int32)[:, None])._cpp_object

    plain, ghosted = partitioner(comm, dmesh.GhostMode.none), partitioner(comm)
    chosen = {"plain": plain, "ghosted": ghosted, "scattered": scatter}[partition]
    element = basix.ufl.element("Lagrange", cell, 1, shape=(DIM[cell],))
    return dmesh.create_mesh(comm, cells, element, x, chosen if comm.size > 1 else None)


def curved(mesh, move, degree=2):
    """The mesh with a geometry of this degree, whose nodes are moved."""
    element = fem.coordinate_element(
        mesh.topology.cell_type, degree, int(basix.LagrangeVariant.equispaced)
    )
    mesh = fem.interpolate_geometry(mesh, element)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x[:] = move(x.copy())
    return mesh


def box(cell, n, *, distort=0.0, shape_seed=0, **options):
    """The unit box. Vertices move by `distort` cells, but stay on its sides and on x = 1/2."""
    x, cells = grid(cell, n)
    free = (x > 1e-9) & (x < 1 - 1e-9)
    free[:, 0] &= np.abs(x[:, 0] - 0.5) > 1e-9
    x += free * distort / n * np.random.default_rng(shape_seed).uniform(-1, 1, x.shape)
    return build(cell, x, cells, **options)


def shuffled(cell, n, *, bend=0.0, scale=1.0, shift=0.0, keep=None):
    """The unit box, renumbered, and scattered at random over all ranks but the last."""
    x, cells = grid(cell, n)
    cells = cells if keep is None else cells[keep(x[cells].mean(axis=1).T)]
    used, numbers = np.unique(cells, return_inverse=True)
    x = shift + scale * (x + bend * np.sin(2 * np.pi * x).prod(axis=1, keepdims=True))[used]
    return build(cell, x, numbers, seed=1, partition="scattered")


def cellwise(mesh, values):
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    function.interpolate(values)
    return function


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def top(x):
    return np.isclose(x[1], 1)


def general(mesh, contrast=10.0, **options):
    """(problem, u) with a full tensor K that jumps at x = 1/2, and non-polynomial data."""
    x, dim = ufl.SpatialCoordinate(mesh), mesh.geometry.dim
    tensor = np.array([[2.0, 0.6, 0.2], [0.6, 1.0, -0.3], [0.2, -0.3, 1.5]])[:dim, :dim]
    K = cellwise(mesh, lambda p: np.where(p[0] > 0.5, contrast, 1.0)) * fem.Constant(
        mesh, tensor.copy()
    )
    u = 1 + (x[0] - 0.5) ** 2 * ufl.sin(1 + 2 * x[0] + 3 * x[1] - x[dim - 1])
    flux = -K * ufl.grad(u)
    outflow = ufl.dot(flux, ufl.FacetNormal(mesh))
    return apost.Problem(mesh, K, ufl.div(flux), {left: u, top: u}, outflow, **options), u


def split(problem, exact, marker):
    geometry, count = problem.mesh.geometry, problem.mesh.topology.index_map(2).size_local
    marked = marker(geometry.x[geometry.dofmaps[0][:count]].mean(axis=1).T)
    _, transfer = apost.refine(problem.mesh, marked)
    return transfer(problem), transfer(exact)


def integral(form):
    mesh = form.ufl_domain().ufl_cargo()
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def rate(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]
