"""Multigrid on the facets gives what a factorisation gives, or hands over to one."""

import numpy as np
import pytest
import ufl
from pytest import approx
from support import DIM, WORLD, box, cellwise, general, integral, left, right, split

import apost
from apost.hybrid import multigrid
from apost.solvers.petsc import Solver

DIRECT = {"ksp_type": "preonly"}


@pytest.fixture
def solves(monkeypatch):
    """Makes every system large enough for multigrid, and lists each solve's iterations.

    A solve that fails is not listed, and one without multigrid is listed as None.
    """
    found, solve = [], Solver.__call__

    def watched(self, b):
        x = solve(self, b)
        found.append(self.ksp.its if isinstance(self, multigrid.TwoLevels) else None)
        return x

    monkeypatch.setattr(Solver, "__call__", watched)
    monkeypatch.setattr(multigrid, "SMALL", {2: 0, 3: 0})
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
def test_it_equals_the_factorisation(solves, cell, method):
    problem, _ = general(box(cell, {2: 12, 3: 4}[DIM[cell]], distort=0.2, seed=1))
    solution = apost.solve(problem, method)
    assert len(solves) == 2 and 0 < solves[0] < 25
    assert_as_direct(problem, method, solution)


def test_with_hanging_facets(solves):
    base = general(box("quadrilateral", 12, distort=0.2, seed=2))
    problem, _ = split(*base, lambda x: np.sin(9 * x[0]) * np.sin(11 * x[1]) > 0.3)
    solution = apost.solve(problem, apost.Mixed(1, 1))
    assert 0 < solves[0] < 20
    assert_as_direct(problem, apost.Mixed(1, 1), solution)


@pytest.mark.parametrize("coarse_limit", [10**6, 10], ids=["mumps", "gamg"])
def test_the_iterations_do_not_grow_with_the_mesh(solves, monkeypatch, coarse_limit):
    monkeypatch.setitem(multigrid.DIRECT_LIMIT, 2, coarse_limit)
    for n in (16, 64):
        apost.solve(general(box("quadrilateral", n, distort=0.2, seed=3))[0], apost.Mixed(1))
    assert solves[2] <= solves[0] + 4 < 20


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


@pytest.mark.parametrize(("low", "options"), [(1e-3, None), (1e-13, {"ksp_type": "cg"})])
def test_too_high_a_contrast_rules_it_out(solves, low, options):
    mesh = box("hexahedron", 4)
    K = cellwise(mesh, lambda x: np.where(x[0] > 0.5, low, 1.0))
    apost.solve(apost.Problem(mesh, K, dirichlet={left: 1.0, right: 0.0}), apost.Mixed(1), options)
    assert set(solves) == {None}


def test_stretched_cells_are_factorised_instead(solves):
    mesh = box("triangle", 40, distort=0.3, seed=6)
    mesh.geometry.x[:, 1] *= 1e-3
    problem = apost.Problem(mesh, f=1.0, dirichlet={left: 0.0})
    solution = apost.solve(problem, apost.Mixed(1))
    assert solves == [None, None]
    assert_as_direct(problem, apost.Mixed(1), solution, 1e-7)


def test_a_breakdown_is_no_error_while_gamg_converges(solves):
    mesh = box("triangle", 40, distort=0.3, seed=6)
    problem = apost.Problem(mesh, np.diag([1, 1e-3]), 1.0, dirichlet=0.0)
    options = {"ksp_type": "cg", "ksp_error_if_not_converged": True}
    solution = apost.solve(problem, apost.Mixed(1), options)
    assert solves == [None]
    assert_as_direct(problem, apost.Mixed(1), solution, 1e-7)


def test_a_mesh_without_a_free_vertex(solves):
    problem = apost.Problem(box("triangle", 1), f=1.0, dirichlet=0.0)
    assert_as_direct(problem, apost.Mixed(1), apost.solve(problem, apost.Mixed(1)))


@pytest.mark.parametrize(
    ("options", "used"),
    [
        ({"-ksp_type": "cg", "ksp_max_it": 100}, True),
        ({"ksp_type": "cg", "ksp_rtol": 1e-8}, False),
        ({"ksp_type": "cg", "pc_type": "gamg"}, False),
        ({"ksp_type": "gmres"}, False),
        ({"pc_gamg_threshold": 0.1}, False),
        (DIRECT, False),
    ],
    ids=str,
)
def test_the_options_keep_their_meaning(solves, options, used):
    problem, _ = general(box("quadrilateral", 12, distort=0.2, seed=2))
    apost.solve(problem, apost.Mixed(1), options)
    assert {count is not None for count in solves} == {used}
