"""MHM on a coarse mesh, with a number of refinements inside each subregion."""

import numpy as np
import pytest
import ufl
from continuity import largest_jump
from dolfinx import fem
from support import DIM, WORLD, box, cellwise, left, rate, right, shuffled

import apost
from apost import cases
from apost.parallel import total

pytestmark = pytest.mark.ranks


def test_it_equals_subregions_of_a_fine_mesh():
    coarse, u = cases.smooth(2)
    fine, exact = cases.smooth(8)
    stated = apost.solve(coarse, apost.MHM(refinements=2, skeleton_level=1))
    expected = apost.solve(fine, apost.MHM((2, 2), skeleton_level=1))
    assert stated.num_global_dofs == expected.num_global_dofs == 16
    assert stated.error(u) == stated.error(stated.transfer(u))
    assert stated.error(u) == pytest.approx(expected.error(exact), rel=1e-8)


@pytest.mark.parametrize("cell", DIM)
def test_neighbours_may_differ(cell):
    mesh = shuffled(cell, 2)
    u = ufl.dot(
        fem.Constant(mesh, np.array([1.0, -2, 3])[: DIM[cell]]), ufl.SpatialCoordinate(mesh)
    )
    counts = cellwise(mesh, lambda x: (5 - DIM[cell]) * (x.max(axis=0) < 0.5) + (x[0] > 0.5))
    method = apost.MHM(refinements=counts, skeleton_degree=0, skeleton_level=1)
    solution = apost.solve(apost.Problem(mesh, dirichlet=u), method)
    estimate = apost.estimate(solution)
    assert estimate.guaranteed and solution.error(u) < 1e-10 and estimate.bound < 1e-8
    assert solution.flow_rate(left) == pytest.approx(1)
    if not cell.startswith("t"):
        expected = {2: 64 + 1 + 2 * 4, 3: 64 + 3 + 4 * 8}[DIM[cell]]
        assert total(WORLD, solution.problem.topology.num_cells) == expected


def test_the_skeleton_is_no_finer_than_the_coarser_side():
    mesh = box("quadrilateral", 2, distort=0.2, partition="scattered")
    problem = apost.Problem(mesh, f=1.0, dirichlet={left: 1.0, right: 0.0})
    method = apost.MHM(refinements=lambda x: 1 + 2 * (x[0] > 0.5), skeleton_level=9)
    solution = apost.solve(problem, method)
    assert solution.num_global_dofs == 2 * (2 + 2 + 2 + 8)
    assert max(map(largest_jump, (solution.flux, apost.estimate(solution).potential))) < 1e-10


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("strategy", ["skeleton", "cells"])
def test_adaptivity_goes_on_inside_the_subregions(cell, strategy):
    problem, u = cases.smooth(2, cell)
    run = apost.adapt(problem, apost.MHM(refinements=1), 0.04, 30, strategy, verbose=False)
    for step in run:
        assert step.estimate.guaranteed
        assert step.solution.error(step.transfer(u)) <= step.estimate.bound
    ids = np.concatenate(WORLD.allgather(step.solution.subregions.x.array))
    assert run.reason == "tolerance met" and len(set(ids)) == 4 * (1 + (cell == "triangle"))
    assert run.history[-1]["cells"] > run.history[0]["cells"]


@pytest.mark.serial
def test_convergence_on_prisms():
    def error(n):
        def prisms(x):
            cube, inside = np.divmod(n * x, 1)
            return 2 * (n ** np.arange(3) @ cube) + (inside[0] > inside[1])

        problem, u = cases.smooth(n, "tetrahedron")
        solution = apost.solve(problem, apost.MHM(prisms, degree=1))
        assert solution.num_global_dofs == 3 * (n**3 + 4 * n**2 * (n - 1))
        return solution.error(u)

    assert rate([1 / 7, 1 / 10], [error(7), error(10)]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("refinements", "error", "message"),
    [
        (None, TypeError, "needs subregions"),
        (1.5, TypeError, "must be an integer"),
        (-1, ValueError, "from 0 to 12"),
        (lambda x: x[0], ValueError, "whole numbers"),
        (lambda x: x, ValueError, "one number per midpoint"),
        (12, ValueError, "Use fewer"),
    ],
)
def test_bad_refinements(refinements, error, message):
    with pytest.raises(error, match=message):
        apost.solve(cases.smooth(4).problem, apost.MHM(refinements=refinements))
