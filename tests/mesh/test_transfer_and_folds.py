"""What refining keeps of a Function on a nested mesh, and meshes that fold over."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from nested_meshes import block_boxes, from_boxes
from support import DIM, box, build, grid, integral

import apost
from apost.bounds.conformity import check_tiling

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("shape", [(), (2, 2)])
def test_a_function_that_jumps_at_a_hanging_node_stays_the_same(shape):
    mesh = from_boxes(block_boxes(2, 2, 2, lambda p: p[0] > 0.5))
    f = fem.Function(fem.functionspace(mesh, ("P", 1, shape) if shape else ("P", 1)))
    _, transfer = apost.refine(mesh, np.arange(mesh.topology.index_map(2).size_local))
    for power, continuous in ((2, False), (1, True)):
        f.interpolate(lambda x, p=power: np.tile(x[1] ** p, (f.function_space.dofmap.bs, 1)))
        new = transfer(f)
        assert new.ufl_element().discontinuous != continuous
        before, after = (integral(ufl.inner(g, g) * ufl.dx) for g in (f, new))
        assert after == pytest.approx(before, rel=1e-12)


@pytest.mark.parametrize("cell", list(DIM))
def test_a_mesh_that_does_not_fold(cell):
    assert not apost.Problem(box(cell, 3, distort=0.1, seed=4), dirichlet=0).data().reasons


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_mesh_that_folds(cell):
    x, cells = grid(cell, 4)
    x[np.linalg.norm(x - 0.5, axis=1).argmin(), :2] += [0.2, -0.2]
    problem = apost.Problem(build(cell, x, cells, seed=4, partition="scattered"), dirichlet=0)
    assert "folds over" in check_tiling(problem.data())["folds"]
