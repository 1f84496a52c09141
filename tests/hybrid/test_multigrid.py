"""Multigrid on the facets gives what a factorisation gives, or hands over to one."""

import numpy as np
import pytest
import ufl
from pytest import approx
from support import DIM, WORLD, box, cellwise, general, integral, left, right, split

import apost
from apost.hybrid import multigrid
from apost.solvers import amg
from apost.solvers.petsc import Solver

pytestmark = pytest.mark.ranks
DIRECT, ITERATE = {"ksp_type": "preonly"}, {"ksp_type": "cg"}


@pytest.fixture
def solves(monkeypatch):
    """Makes every system large enough for several levels, and lists each solve's iterations.

    A solve that ends without this multigrid is listed as None.
    """
    found, solve = [], Solver.__call__

    def watched(self, *args):
        x = solve(self, *args)
        found.append(self.ksp.its if self.size and self.ksp.getPC().getType() == "mg" else None)
        return x

    monkeypatch.setattr(Solver, "__call__", watched)
    monkeypatch.setattr(multigrid, "SMALL", {2: 0, 3: 0})
    monkeypatch.setattr(amg, "_COARSEST", 20)
    return found


def assert_as_direct(problem, method, solution, tolerance=1e-11):
    direct = apost.solve(problem, method, DIRECT)
    for name in ("potential", "flux"):
        ours, theirs = getattr(solution, name).x.array, getattr(direct, name).x.array
        size = max(WORLD.allgather(np.abs(theirs).max(initial=0)))
        assert max(WORLD.allgather(np.abs(ours - theirs).max(initial=0))) <= tolerance * size


@pytest.mark.parametrize(
    ("cell", "method"),
    [
        ("triangle", apost.Mixed(1)),
        ("quadrilateral", apost.Mixed(2, 1)),
        ("quadrilateral", apost.PrimalHybrid(1, 2)),
        ("tetrahedron", apost.Mixed(0)),
        ("tetrahedron", apost.CrouzeixRaviart()),
        ("hexahedron", apost.Mixed(1)),
    ],
    ids=str,
)
@pytest.mark.parametrize("anisotropy", [0, np.inf], ids=["cells", "vertices"])
def test_it_equals_the_factorisation(solves, monkeypatch, cell, method, anisotropy):
    monkeypatch.setattr(multigrid, "_ANISOTROPY", anisotropy)
    problem, _ = general(box(cell, {2: 12, 3: 4}[DIM[cell]], distort=0.2, seed=1))
    solution = apost.solve(problem, method)
    assert len(solves) == 2 and 0 < solves[0] < 35
    assert_as_direct(problem, method, solution)


@pytest.mark.parametrize("anisotropy", [0, np.inf], ids=["cells", "vertices"])
def test_with_hanging_facets(solves, monkeypatch, anisotropy):
    monkeypatch.setattr(multigrid, "_ANISOTROPY", anisotropy)
    base = general(box("quadrilateral", 12, distort=0.2, seed=2))
    problem, _ = split(*base, lambda x: np.sin(9 * x[0]) * np.sin(11 * x[1]) > 0.3)
    solution = apost.solve(problem, apost.Mixed(1, 1))
    assert 0 < solves[0] < 35
    assert_as_direct(problem, apost.Mixed(1, 1), solution)


@pytest.mark.parametrize("degree", [0, 1])
def test_the_iterations_depend_little_on_the_mesh_the_contrast_and_the_aspect(solves, degree):
    for n, spread, aspect in [(16, 0, 1), (64, 0, 1), (64, 3, 1), (64, 3, 30)]:
        mesh = box("quadrilateral", n)
        K = cellwise(mesh, lambda x, s=spread: np.exp(s * np.sin(1e4 * x[0] * x[1]) * 2))
        mesh.geometry.x[:, 1] /= aspect
        problem = apost.Problem(mesh, K, dirichlet={left: 1.0, right: 0.0})
        apost.solve(problem, apost.Mixed(degree), ITERATE)
    assert len(solves) == 8 and max(solves[:6]) < 30
    # Along thin cells the higher moments are tied in lines, which the ranks' smoothers cut.
    assert max(solves) < (30 if degree == 0 else 50 if WORLD.size == 1 else 200)


@pytest.mark.parametrize("partition", ["ghosted", "scattered"])
def test_without_a_dirichlet_part(solves, partition):
    mesh = box("triangle", 12, distort=0.2, seed=4, partition=partition)
    problem = apost.Problem(mesh, neumann={left: -1.0, right: 1.0})
    solution = apost.solve(problem, apost.Mixed(1))
    assert None not in solves
    assert solution.error(-ufl.SpatialCoordinate(mesh)[0]) < 1e-12


@pytest.mark.parametrize("low", [1e-6, 2e-12])
def test_mass_and_potential_hold_across_a_barrier(solves, low):
    mesh = box("hexahedron", 6, seed=5)
    K = cellwise(mesh, lambda x: np.where(x[0] > 0.5, low, 1.0))
    problem = apost.Problem(mesh, K, dirichlet={left: 1.0, right: 0.0})
    solution = apost.solve(problem, apost.Mixed(1), {"ksp_type": "cg"})
    assert None not in solves
    assert integral(solution.potential * ufl.dx) == approx(0.75 - 0.5 * low / (1 + low), rel=1e-10)
    assert solution.flow_rate(right) == approx(2 * low / (1 + low), rel=1e-10, abs=0)
    assert -solution.flow_rate(left) == approx(solution.flow_rate(right), rel=1e-10, abs=1e-25)


@pytest.mark.parametrize("options", [None, ITERATE], ids=str)
def test_thin_distorted_cells_are_factorised_instead(solves, options):
    mesh = box("triangle", 40, distort=0.3, seed=6)
    mesh.geometry.x[:, 1] *= 1e-3
    problem = apost.Problem(mesh, f=1.0, dirichlet={left: 0.0})
    solution = apost.solve(problem, apost.Mixed(1), options)
    assert solves == [None, None]
    assert_as_direct(problem, apost.Mixed(1), solution, 1e-6)  # the condition is about 1e10
    with pytest.raises(apost.SolverError, match="after 50 iterations"):
        apost.solve(problem, apost.Mixed(1), ITERATE | {"ksp_max_it": 50})


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("size", [1e-3, 1e4])
def test_with_a_reaction_a_robin_part_and_a_barrier(solves, degree, size):
    mesh, middle = box("quadrilateral", 12, distort=0.2, seed=2), lambda x: np.isclose(x[0], 0.5)
    wider = {"reaction": size, "robin": {left: (size, 1.0)}, "barriers": {middle: size}}
    problem = apost.Problem(mesh, f=1.0, **wider)
    solution = apost.solve(problem, apost.Mixed(degree), ITERATE)
    assert None not in solves and max(solves) < 35
    assert_as_direct(problem, apost.Mixed(degree), solution, 1e-9)


def test_a_mesh_of_two_cells(solves):
    problem = apost.Problem(box("triangle", 1), f=1.0, dirichlet=0.0)
    assert_as_direct(problem, apost.Mixed(1), apost.solve(problem, apost.Mixed(1)))


@pytest.mark.parametrize(
    ("options", "used"),
    [
        ({"-ksp_type": "cg", "ksp_max_it": 100}, True),
        ({"ksp_type": "cg", "ksp_rtol": 1e-8}, True),
        ({"ksp_type": "cg", "pc_type": "gamg"}, False),
        ({"ksp_type": "gmres"}, False),
        ({"pc_gamg_threshold": 0.1}, False),
        (DIRECT, False),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:PETSc did not use pc_gamg_threshold")
def test_the_options_keep_their_meaning(solves, options, used):
    problem, _ = general(box("quadrilateral", 12, distort=0.2, seed=2))
    apost.solve(problem, apost.Mixed(1), options)
    assert {count is not None for count in solves} == {used}


def test_solving_no_further_than_the_bound_needs(solves):
    problem, u = general(box("quadrilateral", 12, distort=0.2, seed=2))
    exact = apost.estimate(apost.solve(problem, apost.Mixed(1)))
    work, _ = sum(solves[:2]), solves.clear()
    solution = apost.solve(problem, apost.Mixed(1), rtol=exact.relative_bound)
    assert len(solves) == 1 and solves[0] < 0.7 * work
    estimate = apost.estimate(solution)
    assert estimate.guaranteed and solution.error(u) <= estimate.bound < 1.02 * exact.bound
    with pytest.raises(ValueError, match="rtol must be above 0"):
        apost.solve(problem, apost.Mixed(1), rtol=0)
