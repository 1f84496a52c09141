"""Cells that touch in a vertex or an edge only: no flow passes there."""

import numpy as np
import pytest
from continuity import largest_jump
from support import DIM, cellwise, left, right, shuffled

import apost

pytestmark = pytest.mark.ranks


def diagonal(cell):
    """Two blocks, which share the centre of the square or the axis of the cube."""
    return shuffled(cell, 4, keep=lambda x: (x[0] > 0.5) == (x[1] > 0.5))


@pytest.mark.parametrize("cell", DIM)
def test_two_blocks_keep_their_own_potentials(cell):
    problem = apost.Problem(diagonal(cell), dirichlet={left: 1.0, right: 0.0})
    if cell == "hexahedron":
        problem = apost.refine(problem.mesh, problem.data().geometry.midpoints.sum(1) < 1)[1](
            problem
        )
    solution = apost.solve(problem, apost.Mixed(1))
    for reconstruction in ("minimize", "average", "oswald"):
        estimate = apost.estimate(solution, reconstruction)
        assert estimate.guaranteed and estimate.bound < 1e-10
    flow = apost.enclose(solution, apost.FlowRate(right))
    assert flow.guaranteed and -1e-10 < flow.lower <= 0 <= flow.upper < 1e-10


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_two_dirichlet_values_may_meet_there(cell):
    mesh = diagonal(cell)
    problem = apost.Problem(mesh, dirichlet=cellwise(mesh, lambda x: 1.0 * (x[0] > 0.5)))
    estimate = apost.estimate(apost.solve(problem, apost.Mixed(1)))
    assert estimate.guaranteed and estimate.bound < 1e-10


def test_the_flow_that_lagrange_elements_let_through_is_bounded_sharply():
    problem = apost.Problem(diagonal("triangle"), dirichlet={left: 1.0, right: 0.0})
    solution = apost.solve(problem, apost.Lagrange(2))
    estimate, error = apost.estimate(solution, lower=True), solution.error(0.0)
    assert not solution.potential.ufl_element().discontinuous and error > 0.1
    assert estimate.guaranteed and 0.99 * error < estimate.lower_bound <= error
    assert error <= estimate.bound < 1.01 * error


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_s_jumps_across_no_facet(cell):
    mesh = shuffled(cell, 4, keep=lambda x: np.sin(40 * x[0] + 23 * x[1] ** 2 + 11 * x[-1]) < 0.5)
    problem = apost.Problem(mesh, f=1.0, dirichlet=0.0)
    estimate = apost.estimate(apost.solve(problem, apost.Mixed(1)))
    assert problem.topology.touching and estimate.guaranteed
    assert largest_jump(estimate.potential) < 1e-10
