"""Curved cells: their constants, their refinement, and the bounds on them."""

from types import SimpleNamespace

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from scipy.linalg import eigh
from support import DIM, WORLD, box, build, curved, grid, needs_gmsh, shuffled

import apost
from apost.bounds.constants import Constants
from apost.mesh.geometry import Geometry
from apost.mesh.topology import Topology
from apost.parallel import anywhere, total


def ring(x):
    """The unit box as a quarter of a ring, with radii 1 and 2."""
    radius, angle = 1 + x[:, 0], np.pi / 2 * x[:, 1]
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), x[:, 2:]])


def volume(mesh):
    return total(mesh.comm, Geometry(Topology(mesh)).volumes)


def true_constants(geometry, K):
    """By Ritz's method, the first cell's Poincare constant, trace constants, and `side`."""
    cell, degree = geometry.cell, 6 if geometry.cell.dim == 2 else 4
    element = basix.create_element(
        basix.ElementFamily.P, cell.type, degree, basix.LagrangeVariant.gll_warped
    )
    points, weights = cell.rule(8)
    J = geometry.maps.jacobians(points)[:, 0]
    dx = cell.volume * weights * np.abs(np.linalg.det(J))
    table = element.tabulate(1, points)[:, :, 1:, 0]
    gradients = np.linalg.inv(J).mT @ table[1:].swapaxes(0, 1)
    stiffness = np.tensordot(dx[:, None, None] * gradients, K @ gradients, ((0, 1), (0, 1)))

    def constant(values, measure):
        values = values - measure @ values / measure.sum()
        return eigh(values.T * measure @ values, stiffness, eigvals_only=True)[-1] ** 0.5

    mean, sides = weights @ table[0], []
    found, (on_facet, weights) = [constant(table[0], dx)], cell.facet.rule(8)
    for corners, normal in zip(cell.facets, cell.normals, strict=True):
        points = cell.embed(on_facet, corners)
        J = geometry.maps.jacobians(points)[:, 0]
        ds = weights * np.abs(np.linalg.det(J)) * np.linalg.norm(normal @ np.linalg.inv(J), axis=1)
        found.append(constant(element.tabulate(0, points)[0, :, 1:, 0], ds))
        off_mean = element.tabulate(0, points)[0, :, 1:, 0] - mean
        sides.append(eigh(off_mean.T * weights @ off_mean, stiffness, eigvals_only=True)[-1] ** 0.5)
    return np.array([*found, max(sides)])


@pytest.mark.serial
@pytest.mark.parametrize("cell", DIM)
@pytest.mark.parametrize("seed", range(6))
def test_constants_exceed_those_of_the_eigenvalue_problems(cell, seed):
    rng, dim = np.random.default_rng(seed), DIM[cell]
    vertices = basix.geometry(basix.CellType[cell])
    stretch, root = np.eye(dim) + 0.3 * rng.standard_normal((2, dim, dim))

    def move(x):
        return (x + 0.001 * (1 + seed**2) * rng.uniform(-1, 1, x.shape)) @ stretch / 7

    mesh = curved(build(cell, vertices, np.arange(len(vertices))[None]), move, 2 + seed % 2)
    geometry, K = Geometry(Topology(mesh)), root @ root.T
    least = np.linalg.eigvalsh(K)[:1]
    given = SimpleNamespace(least=least, anisotropy=least * np.linalg.inv(K)[None])
    constants, facets = Constants(geometry, given, best=True), np.arange(len(geometry.cell.facets))
    proven = np.concatenate(
        [constants.poincare(), constants.trace(0 * facets, facets), constants.side]
    )
    ratios = proven / true_constants(geometry, K)
    assert geometry.curved.all() and not constants.unproven.any()
    assert ratios.min() >= 1
    assert seed or ratios[0] < 2  # on a cell that is nearly straight


@pytest.mark.parametrize(("cell", "degree"), [(cell, 2) for cell in DIM] + [("tetrahedron", 3)])
def test_refinement_keeps_the_domain_and_the_functions(cell, degree):
    mesh = curved(shuffled(cell, 2), ring, degree)
    whole, flux = volume(mesh), fem.Function(fem.functionspace(mesh, ("RT", 2)))
    flux.interpolate(lambda x: np.sin(x[::-1][-DIM[cell] :]))
    points = np.pad(
        ring(np.random.default_rng(0).uniform(0.1, 0.9, (20, DIM[cell]))), ((0, 0), (0, 1))
    )[:, :3].copy()

    def sampled(function):
        """At the points, through DOLFINx's inverse of the map."""
        mesh, found = function.function_space.mesh, np.full((len(points), DIM[cell]), -np.inf)
        geometry = Geometry(Topology(mesh))
        for row, x in enumerate(points):
            for c in np.argsort(np.linalg.norm(geometry.midpoints - x[: DIM[cell]], axis=1))[:20]:
                nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][c], : DIM[cell]].copy()
                try:
                    (y,) = mesh.geometry.cmaps[0].pull_back(x[None, : DIM[cell]].copy(), nodes)
                except RuntimeError:
                    continue
                if y.min() > 0 and (y.sum() if geometry.cell.is_simplex else y.max()) < 1:
                    found[row] = function.eval(x, [c])
        return np.max(mesh.comm.allgather(found), axis=0)

    before = sampled(flux)
    for _ in range(2):
        geometry = Geometry(Topology(mesh))
        mesh, transfer = apost.refine(mesh, np.linalg.norm(geometry.midpoints, axis=1) < 1.4)
        flux = transfer(flux)
    topology = Topology(mesh)
    assert topology.hanging == (not topology.cell.is_simplex) and not topology.reasons
    assert volume(mesh) == approx(whole, rel=1e-13)
    assert np.isfinite(before).all() and sampled(flux) == approx(before, abs=1e-5)


def on_ring(cell, n):
    mesh = curved(box(cell, n, seed=3), ring)
    x = ufl.SpatialCoordinate(mesh)
    u = ufl.sin(2 * x[0] + x[1])
    outflow = -ufl.dot(ufl.grad(u), ufl.FacetNormal(mesh))
    inner = {lambda x: np.isclose(np.hypot(x[0], x[1]), 1): u}
    return apost.Problem(mesh, f=5 * u, dirichlet=inner, neumann=outflow), u


def test_bounds_with_all_data_on_curved_hanging_facets():
    problem, u = on_ring("quadrilateral", 4)
    _, transfer = apost.refine(problem.mesh, problem.data().geometry.midpoints[:, 0] > 1.2)
    solution = apost.solve(transfer(problem), apost.Mixed(1))
    estimate, error = apost.estimate(solution), solution.error(transfer(u))
    assert estimate.guaranteed and not estimate.flattened
    assert min(estimate.parts[name] for name in ("source", "neumann", "dirichlet")) > 0
    assert error <= estimate.bound <= 1.4 * error


def test_a_cell_that_folds_over_between_its_vertices():
    vertices = basix.geometry(basix.CellType.quadrilateral)

    def move(x):  # the lower side bends in so far that det J is -0.2 in its middle
        return x + (x == [0.5, 0]).all(axis=1, keepdims=True) * [0, 0.4]

    topology = Topology(curved(build("quadrilateral", vertices, np.arange(4)[None]), move))
    assert anywhere(WORLD, Geometry(topology).folded(topology))


@pytest.mark.serial
def test_curved_facets_that_hang_in_a_mesh_of_the_user_are_refused():
    x, _ = grid("quadrilateral", 2)
    at = {tuple(2 * point): i for i, point in enumerate(x)}
    corners = [(0, 0, 1, 2), (1, 0, 1, 1), (1, 1, 1, 1)]
    cells = [[at[i + a, j + b] for b in (0, h) for a in (0, w)] for i, j, w, h in corners]
    used, cells = np.unique(cells, return_inverse=True)
    with pytest.raises(ValueError, match="overlap"):
        Topology(curved(build("quadrilateral", x[used], cells), ring))


@needs_gmsh
def test_remeshing_says_that_it_flattens():
    mesh = curved(box("triangle", 3), ring)
    indicators = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    indicators.x.array[:] = 1
    problem = apost.Problem(mesh, dirichlet={lambda x: np.isclose(x[1], 0): 1.0}, f=1.0)
    new, transfer = apost.remesh(problem, indicators)
    assert volume(new) == approx(9 / 2 * np.sin(np.pi / 6))
    _, again = apost.refine(new, [])
    solution = apost.solve(again(transfer(problem)), apost.Mixed(0))
    estimate = apost.estimate(solution)
    interval = apost.enclose(solution, apost.FlowRate(lambda x: np.isclose(x[1], 0)))
    assert estimate.flattened and "flattened" in repr(estimate)
    assert interval.flattened and "flattened" in repr(interval)
