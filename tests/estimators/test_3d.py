"""Hexahedra and tetrahedra."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from support import SELF, box, data_file, integral, left, right

import apost
from apost.bounds.dirichlet import dirichlet_term
from apost.bounds.norms import Accuracy
from apost.estimators.mending import affordable
from apost.io import read_mesh

CELLS = ["hexahedron", "tetrahedron"]


def waves(mesh, mixed=False):
    x = ufl.SpatialCoordinate(mesh)
    u = ufl.sin(1 + 2 * x[0]) * ufl.cos(3 * x[1] - 2 * x[2])
    if mixed:
        outflow = -ufl.dot(ufl.grad(u), ufl.FacetNormal(mesh))
        return apost.Problem(mesh, 1.0, 17 * u, {left: u, right: u}, outflow), u
    return apost.Problem(mesh, 1.0, 17 * u, u), u


@pytest.mark.long
@pytest.mark.serial
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("name", ["Mixed", "MHM", "PrimalHybrid"])
def test_rates_and_effectivity(cell, name):
    errors, sizes = [], np.array([16, 12, 8] if name == "MHM" else [4, 8])
    for n in sizes:
        problem, u = waves(box(cell, n, seed=7))
        methods = apost.Mixed(1, 1), apost.MHM((n // 2,) * 3, 1, 1), apost.PrimalHybrid(1, 2)
        solution = apost.solve(problem, next(m for m in methods if type(m).__name__ == name))
        errors.append(solution.error(u))
    estimate = apost.estimate(solution)
    assert estimate.guaranteed and errors[-1] <= estimate.bound <= 1.15 * errors[-1]
    # The boundary keeps its fine facets, which favours MHM by a share like 1 / n: fit that too.
    model = np.column_stack([np.ones(len(sizes)), np.log(sizes), 1 / sizes])[:, : len(sizes)]
    assert -np.linalg.solve(model, np.log(errors))[1] > 1.8


@pytest.mark.long
@pytest.mark.parametrize(
    "cell, method",
    [
        ("hexahedron", apost.MHM((2, 1, 2), 1, 1, skeleton_level=1)),
        ("hexahedron", apost.Lagrange(1)),
        ("tetrahedron", apost.MHM((2, 1, 1), 1, 1, skeleton_level=1)),
        ("tetrahedron", apost.CrouzeixRaviart()),
        ("tetrahedron", apost.DG(1)),
    ],
    ids=lambda value: str(value)[:12],
)
def test_distorted_cells_on_any_numbering_and_partition(cell, method):
    figures = []
    for options in ({"comm": SELF}, {"seed": 8, "partition": "scattered"}):
        problem, u = waves(box(cell, 4, distort=0.1, **options), mixed=True)
        solution = apost.solve(problem, method)
        estimates, error = (
            [apost.estimate(solution, name) for name in ("average", "minimize")],
            solution.error(u),
        )
        assert all(e.guaranteed and e.bound >= error for e in estimates)
        figures.append([solution.num_global_dofs, error, *(e.bound for e in estimates)])
    assert figures[1] == approx(figures[0], rel=1e-6)


@pytest.mark.serial
def test_lower_bound_and_interval():
    problem, u = waves(box("tetrahedron", 4, distort=0.1, seed=8), mixed=True)
    solution, x = apost.solve(problem, apost.CrouzeixRaviart()), ufl.SpatialCoordinate(problem.mesh)
    assert (
        0.9
        <= apost.certify(problem, solution.potential, lower=True).lower_bound / solution.error(u)
        <= 1
    )
    interval = apost.enclose(solution, apost.FlowRate(left))
    true = integral(ufl.conditional(x[0] < 1e-9, u.dx(0), 0) * ufl.ds(degree=14))
    assert interval.guaranteed and interval.lower <= true <= interval.upper


@pytest.mark.serial
@pytest.mark.parametrize("cell", CELLS)
def test_the_dirichlet_lift_has_more_energy_than_the_harmonic_one(cell):
    """The mismatch is not zero on the edges of the Dirichlet face, so it spreads to other faces."""
    mesh = box(cell, 2, seed=9)
    x = ufl.SpatialCoordinate(mesh)
    data = apost.Problem(mesh, dirichlet={left: ufl.sin(2 * ufl.pi * x[1]) ** 2}).data()
    zero = fem.Function(data.spaces("Lagrange", 1))
    term = dirichlet_term(data, zero, Accuracy.of(data, zero))
    energy = np.sum(term.values**2)
    harmonic = 4 * np.pi * np.tanh(4 * np.pi) / 8
    assert not term.reasons and harmonic < energy < 8 * harmonic


@pytest.mark.serial
@pytest.mark.parametrize("name", ["skfem_box.msh", "firedrake_cube_hex.msh"])
def test_real_meshes(name):
    problem, u = waves(read_mesh(data_file(f"meshes/{name}")).mesh)
    solution = apost.solve(problem, apost.Mixed(1, 1))
    estimate = apost.estimate(solution)
    assert estimate.guaranteed and 1 <= estimate.bound / solution.error(u) <= 1.3


def test_a_small_mesh_is_not_enriched_to_a_degree_whose_basis_takes_minutes():
    data = apost.Problem(box("hexahedron", 2), dirichlet=0.0).data()
    assert affordable(data, "RT", 10) == 5  # 756 functions in a cell, and the next has 1,176
