"""Boundary facets that lie on each other are coupled, refused or flagged, but for slits."""

import numpy as np
import pytest
from nested_meshes import UNIT, block_boxes, divide, from_boxes
from scipy.spatial.transform import Rotation
from support import DIM, WORLD, build, curved, grid, left, right

import apost
from apost.mesh.boxes import meeting_pairs
from apost.mesh.topology import Topology, declare_boundary
from apost.parallel import total

pytestmark = pytest.mark.ranks


def turned(x):
    dim = x.shape[1]
    rotation = Rotation.from_rotvec([0.3 * (dim - 2), 0.2 * (dim - 2), 0.7]).as_matrix()
    return x @ rotation[:dim, :dim].T


MOVES = {
    "plain": lambda x: x,
    "tiny": lambda x: 1e-9 * turned(x),
    "far": lambda x: 7e6 + turned(x),
    "thin across": lambda x: turned(x * [1e-6, 1, 1][: x.shape[1]]),
    "thin along": lambda x: turned(x * [1, 1e-6, 1][: x.shape[1]]),
}


def two_blocks(cell, n, m, shift=(1, 0, 0), merge=False, move=MOVES["plain"]):
    (x, cells), (y, others) = grid(cell, n), grid(cell, m)
    cells, x = np.vstack([cells, others + len(x)]), np.vstack([x, y + shift[: DIM[cell]]])
    if merge:
        _, first, numbers = np.unique(x.round(9), return_index=True, return_inverse=True, axis=0)
        x, cells = x[first], numbers[cells]
    return build(cell, move(x), cells, seed=1, partition="scattered")


def objects(mesh):
    if mesh.topology.dim == 3:
        return any("overlap" in reason for reason in Topology(mesh).reasons)
    try:
        Topology(mesh)
    except ValueError as error:
        return "overlap" in str(error)
    return False


@pytest.mark.parametrize("cell", DIM)
@pytest.mark.parametrize("move", MOVES.values(), ids=MOVES)
def test_two_blocks(cell, move):
    assert objects(two_blocks(cell, 2, 3, move=move))
    assert objects(two_blocks(cell, 2, 3, merge=True, move=move))
    assert objects(two_blocks(cell, 1, 3, move=move))
    assert objects(two_blocks(cell, 2, 2, (1, 0.9, 0.3), move=move))
    assert objects(two_blocks(cell, 2, 2, (0.7, 0, 0), move=move))
    assert not objects(two_blocks(cell, 2, 2, move=move))
    assert not objects(two_blocks(cell, 2, 3, (1, 1, 0), move=move))
    assert not objects(two_blocks(cell, 2, 3, (1.01, 0, 0), move=move))
    nested = two_blocks(cell, 1, 3, merge=True, move=move)
    if cell.startswith("t"):
        assert objects(nested)
    else:
        topology = Topology(nested)
        assert total(WORLD, topology.fine) == 3 ** (DIM[cell] - 1) and not topology.reasons


@pytest.mark.parametrize("dim", [2, 3])
def test_a_coarse_facet_that_is_covered_in_part(dim):
    boxes = block_boxes(dim, 2, 3, lambda x: x.max() < 0.5)
    middle = (boxes[:, 0] == [UNIT // 3, *[UNIT // 6] * (dim - 1)]).all(axis=1)
    assert middle.sum() == 1 and objects(from_boxes(boxes[~middle]))


def test_hanging_nodes_that_are_moved_later():
    problem = apost.Problem(from_boxes(block_boxes(2, 2, 3, lambda x: x.max() < 0.5)), dirichlet=0)
    x = problem.mesh.geometry.x
    x[:] = 3 + x @ [[2, 1, 0], [0, 1, 0], [0, 0, 0]] * [1, 1, 0]
    assert total(WORLD, problem.data().geometry.volumes) == pytest.approx(2)
    x[:, 0] += 0.1 * x[:, 1] ** 2
    with pytest.raises(ValueError, match="moved away from its hanging nodes"):
        problem.data()


def test_edges_that_overlap_where_all_facets_nest():
    columns = divide(np.array([[0] * 3, [UNIT] * 3]), (2, 2, 1))
    parts = [divide(b, (1, 1, n)) for b, n in zip(columns, (2, 6, 6, 3), strict=True)]
    assert objects(from_boxes(np.concatenate(parts)))


@pytest.mark.parametrize("cell", DIM)
def test_a_curved_interface_whose_sides_differ(cell):
    def bend(x):
        return x + np.eye(DIM[cell])[0] * 0.1 * np.sin(2 * x[:, 1:2])

    assert objects(two_blocks(cell, 4, 5, move=bend))
    assert objects(two_blocks(cell, 2, 4, merge=True, move=bend))
    assert not objects(two_blocks(cell, 4, 4, move=bend))


@pytest.mark.parametrize("cell", DIM)
def test_a_hanging_node_on_a_side_that_bulges_deep_into_its_cell(cell):
    def ring(x):
        radius, angle = (1 + x[:, 0]) / 2, 1.5 * x[:, 1]
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), x[:, 2:]])

    assert objects(curved(two_blocks(cell, 2, 1, merge=True), ring))
    assert not objects(curved(two_blocks(cell, 2, 2, merge=True), ring))


def test_an_overlap_in_3d_clears_the_guarantee_for_good():
    mesh = two_blocks("hexahedron", 1, 2)
    with pytest.warns(UserWarning, match=r"boundary facets overlap at \[1.0, "):
        problem = apost.Problem(mesh, f=1.0, dirichlet=0.0)
    problem = apost.refine(mesh, problem.data().cells)[1](problem)
    with pytest.warns(UserWarning, match="not guaranteed: boundary facets overlap"):
        assert not apost.estimate(apost.solve(problem, apost.Mixed(1))).guaranteed
    declare_boundary(mesh)
    assert not objects(mesh)


@pytest.mark.parametrize("cell", DIM)
def test_a_slit_stays_a_wall_when_one_side_is_refined(cell):
    x, cells = grid(cell, 2)
    doubled = (x[:, 0] == 0.5) & (x[:, 1] == 0)
    beyond = x[cells].mean(axis=1)[:, :1] > 0.5
    cells = np.where(doubled[cells] & beyond, len(x) + np.cumsum(doubled)[cells] - 1, cells)
    mesh = build(cell, np.vstack([x, x[doubled]]), cells, seed=1, partition="scattered")
    for _ in range(3):
        data = apost.Problem(mesh, dirichlet={left: 1.0, right: 0.0}).data()
        vectors = data.geometry.area_vectors(*np.nonzero(data.topology.boundary))
        assert total(WORLD, np.linalg.norm(vectors, axis=1)) == pytest.approx(2 * DIM[cell] + 1)
        assert not data.topology.reasons
        mesh, _ = apost.refine(mesh, data.geometry.midpoints.max(axis=1) < 0.5)


@pytest.mark.serial
def test_meeting_boxes_equal_a_full_comparison():
    rng = np.random.default_rng(0)
    a, b = (
        np.cumsum([rng.random((n, 3)), rng.random((n, 3)) ** 6], 0).swapaxes(0, 1)
        for n in (700, 45)
    )
    expected = np.argwhere(((a[:, None, 0] <= b[:, 1]) & (b[:, 0] <= a[:, None, 1])).all(axis=2))
    found = np.vstack([np.column_stack(batch) for batch in meeting_pairs(a, b)])
    assert sorted(found.tolist()) == expected.tolist()
