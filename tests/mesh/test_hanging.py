"""Across hanging facets the flux stays in H(div), and the reconstructed potential in H1."""

import numpy as np
import pytest
from dolfinx.geometry import bb_tree, compute_colliding_cells, compute_collisions_points
from support import SELF, box, general, split

import apost
from apost import cases

METHODS = [apost.Mixed(1, 1), apost.PrimalHybrid(1, 2), apost.Lagrange(2)]


@pytest.mark.serial
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_both_sides_of_a_hanging_facet_agree(method):
    base = general(box("quadrilateral", 4, distort=0.2, seed=2, comm=SELF))
    problem, u = split(*base, lambda x: x[0] < 0.5)
    solution = apost.solve(problem, method)
    estimate = apost.estimate(solution, lower=True)
    assert estimate.guaranteed and estimate.lower_bound <= solution.error(u) <= estimate.bound

    def along_the_line(function, x):
        points = np.column_stack([np.full(40, x), np.linspace(0.01, 0.99, 40), np.zeros(40)])
        near = compute_collisions_points(bb_tree(problem.mesh, 2), points)
        found = compute_colliding_cells(problem.mesh, near, points)
        points[:, 0] = 0.5
        return function.eval(points, found.array[found.offsets[:-1]])[:, 0]

    for function in (estimate.potential, estimate.flux):
        fine, coarse = (along_the_line(function, x) for x in (0.4999, 0.5001))
        assert fine == pytest.approx(coarse, abs=1e-9 * np.abs(function.x.array).max())


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_coarse_cell_that_meets_the_dirichlet_part_in_a_vertex(method):
    problem, u = split(*cases.l_shape(1), lambda x: x[0] * x[1] > 0)
    solution = apost.solve(problem, method)
    estimate = apost.estimate(solution)
    assert estimate.guaranteed and solution.error(u) <= estimate.bound
