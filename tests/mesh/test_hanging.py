"""On every kind of mesh the flux t is in H(div), and the reconstructed potential s in H1."""

import numpy as np
import pytest
import ufl
from continuity import largest_jump
from dolfinx import fem
from nested_meshes import UNIT, block_boxes, divide, from_boxes, random_nested
from support import DIM, box, build, cellwise, left, right, split

import apost
from apost import cases
from apost.bounds.conformity import flux_moments

pytestmark = pytest.mark.ranks
METHODS = [apost.Mixed(1, 1), apost.PrimalHybrid(1, 2), apost.Lagrange(2)]


def fan():
    """Three fine cells meet at a hanging node, and the middle one has no hanging facet."""
    x = [(0, 0), (2, 0), (0, 10), (2, 10), (2, 5), (4, 0), (4, 10), (3, 0), (3, 3), (4, 5), (3, 7)]
    cells = [
        [0, 1, 2, 3],
        [1, 7, 4, 8],
        [4, 8, 10, 9],
        [4, 10, 3, 11],
        [7, 5, 8, 9],
        [10, 9, 11, 6],
    ]
    return np.array([*x, (3, 10)]) / (4, 10), np.array(cells)


def extruded(x, cells):
    x, cells = np.vstack([np.insert(x, 2, z, axis=1) for z in (0, 1)]), [cells, cells + len(x)]
    return build("hexahedron", x, np.hstack(cells), seed=3, partition="scattered")


def pinwheel():
    """Each of the four inner vertices hangs on an edge that ends in the next one."""
    corners = [(0, 0, 2, 1), (2, 0, 3, 2), (1, 2, 3, 3), (0, 1, 1, 3), (1, 1, 2, 2)]
    return from_boxes(np.reshape(corners, (5, 2, 2)) * UNIT // 3)


def around_an_edge(*counts):
    """Four columns, each with its own number of layers."""
    columns = divide(np.array([[0] * 3, [UNIT] * 3]), (2, 2, 1))[[0, 1, 3, 2]]
    parts = [divide(b, (1, 1, n)) for b, n in zip(columns, counts, strict=False)]
    return from_boxes(np.concatenate(parts))


def refined(mesh):
    for seed in range(2):
        count = mesh.topology.index_map(mesh.topology.dim).size_local
        mesh, _ = apost.refine(mesh, np.random.default_rng(seed).random(count) < 0.1)
    return mesh


MESHES = {
    **{cell: lambda c=cell: box(c, 2, distort=0.2, seed=2, partition="scattered") for cell in DIM},
    "fan": lambda: build("quadrilateral", *fan(), seed=1, partition="scattered"),
    "pinwheel": pinwheel,
    "random 2D": lambda: random_nested(2, 1, steps=9, distort=0.1),
    "refined 2D": lambda: refined(random_nested(2, 2, distort=0.1)),
    "fan 3D": lambda: extruded(*fan()),
    "an edge hangs alone": lambda: around_an_edge(1, 3, 3, 3),
    "an edge hangs through others": lambda: around_an_edge(1, 6, 3, 6),
    "random 3D": lambda: random_nested(3, 1, distort=0.1),
    "refined 3D": lambda: refined(from_boxes(block_boxes(3, 2, (3, 1, 3), lambda x: x.sum() < 1))),
}


def rough(mesh):
    K = cellwise(mesh, lambda x: np.exp(2 * np.sin(9 * x[0] + 17 * x[1] + 5 * x[2])))
    return apost.Problem(mesh, K, 1.0, {left: 1.0, right: 0.0})


@pytest.mark.parametrize("name", MESHES)
def test_nothing_jumps(name):
    problem = rough(MESHES[name]())
    for method in (apost.Mixed(1), apost.Lagrange(2)):
        estimate = apost.estimate(apost.solve(problem, method))
        assert estimate.guaranteed
        assert largest_jump(estimate.potential) < 1e-10
        assert largest_jump(estimate.flux) < 1e-10


@pytest.mark.parametrize("dim", [2, 3])
def test_nothing_jumps_after_averaging_or_on_a_skeleton(dim):
    """Facets hang inside subregions, between them, and on several at once."""
    problem = rough(from_boxes(block_boxes(dim, 2, 3, lambda x: x.max() < 0.5), distort=0.1))
    own = problem.data().spaces.cellwise(problem.topology.cell_numbers, "ids")
    for subregions, reconstruction in (
        (lambda x: x[0] > 0.5, "average"),
        (lambda x: (abs(x[0] - 0.4) < 0.05) & (x[1] < 0.2), "average"),
        (own, "oswald"),
    ):
        solution = apost.solve(problem, apost.MHM(subregions, skeleton_degree=0))
        outflows = flux_moments(problem.data(), solution.flux)[..., 0]
        assert outflows.sum(axis=1) == pytest.approx(problem.data().geometry.volumes, abs=1e-11)
        assert largest_jump(solution.flux) < 1e-10
        assert largest_jump(apost.estimate(solution, reconstruction).potential) < 1e-10


def test_a_function_of_dolfinx_jumps_and_is_mended():
    problem = rough(MESHES["random 2D"]())
    u = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 2)))
    u.interpolate(lambda x: 1 - x[0] + x[0] * (1 - x[0]) * np.sin(9 * x[0] + 7 * x[1]))
    assert largest_jump(u) > 1e-3
    assert largest_jump(apost.certify(problem, u).potential) < 1e-10


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("ratio", [2, 3, 5])
def test_a_linear_flow_is_exact(dim, ratio):
    mesh = from_boxes(block_boxes(dim, 2, ratio, lambda x: x.sum() < dim / 3))
    u = ufl.dot(fem.Constant(mesh, np.array([1.0, -2, 3])[:dim]), ufl.SpatialCoordinate(mesh))
    problem = apost.Problem(mesh, dirichlet=u)
    for method in (apost.Mixed(1), apost.Lagrange(2), apost.PrimalHybrid(1, 2))[: 5 - dim]:
        estimate = apost.estimate(apost.solve(problem, method))
        assert estimate.guaranteed and estimate.bound < 1e-8


def test_a_long_dirichlet_edge_that_only_short_ones_know():
    """The middle one of three columns around a re-entrant edge has no facet there."""
    mesh = around_an_edge(3, 1, 2)
    u = ufl.dot(fem.Constant(mesh, np.array([1.0, -2, 3])), ufl.SpatialCoordinate(mesh))
    estimate = apost.estimate(apost.solve(apost.Problem(mesh, dirichlet=u), apost.Lagrange(2)))
    assert estimate.guaranteed and estimate.bound < 1e-8


def test_the_mean_of_a_membrane():
    """-lap u = 1 on the unit square has mean 0.0351443, by its Fourier series."""
    mesh = from_boxes(block_boxes(2, 4, 3, lambda x: np.abs(x - 0.5).max() < 0.25))
    solution = apost.solve(apost.Problem(mesh, f=1.0, dirichlet=0.0), apost.Mixed(1, 1))
    mean = apost.enclose(solution, apost.MeanPotential(lambda x: x[0] > -1))
    assert mean.guaranteed and 0.0351 < mean.lower < 0.0351443 < mean.upper < 0.0352


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_coarse_cell_that_meets_the_dirichlet_part_in_a_vertex(method):
    problem, u = split(*cases.l_shape(1), lambda x: x[0] * x[1] > 0)
    solution = apost.solve(problem, method)
    estimate = apost.estimate(solution, lower=True)
    assert estimate.guaranteed and estimate.lower_bound <= solution.error(u) <= estimate.bound


def harmonic(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return ufl.exp(3 * x[0]) * ufl.sin(5 * x[2]) * ufl.exp(4 * x[1])


@pytest.mark.parametrize("name", ["an edge hangs through others", "refined 3D", "re-entrant"])
def test_dirichlet_data_that_hanging_vertices_cannot_match(name):
    mesh = around_an_edge(1, 6, 2) if name == "re-entrant" else MESHES[name]()
    u = harmonic(mesh)
    solution = apost.solve(apost.Problem(mesh, dirichlet=u), apost.Lagrange(2))
    estimate = apost.estimate(solution)
    assert estimate.guaranteed and solution.error(u) <= estimate.bound < 6 * solution.error(u)


def test_dirichlet_data_that_jumps_along_a_hanging_edge():
    mesh = around_an_edge(1, 3, 3, 3)
    x = ufl.SpatialCoordinate(mesh)
    u = cellwise(mesh, lambda p: 1.0 * (p[1] > 0.5)) * x[2] * (1 - x[2]) * (1 - 2 * x[0]) ** 2
    problem = apost.Problem(mesh, dirichlet={left: u})
    with pytest.warns(UserWarning, match="Dirichlet data jumps"):
        assert not apost.estimate(apost.solve(problem, apost.Lagrange(2))).guaranteed


def test_a_dirichlet_part_that_ends_inside_a_long_edge():
    mesh = around_an_edge(1, 3, 3, 3)
    problem = apost.Problem(mesh, dirichlet={(lambda x: left(x) & (x[2] < 0.7)): harmonic(mesh)})
    with pytest.warns(UserWarning, match="ends"):
        assert not apost.estimate(apost.solve(problem, apost.Lagrange(2))).guaranteed
