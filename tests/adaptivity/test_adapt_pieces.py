"""Marking, refining, remeshing and transferring, without a solver."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.geometry import bb_tree, compute_colliding_cells, compute_collisions_points
from support import cellwise, needs_gmsh, shuffled

from apost.adaptivity import Doerfler, Maximum, refine, remesh
from apost.mesh.geometry import Geometry
from apost.mesh.topology import Topology
from apost.parallel import largest, total
from apost.problem import Problem

pytestmark = pytest.mark.ranks
COMM = MPI.COMM_WORLD
CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def geometry(mesh):
    return Geometry(Topology(mesh))


def num_cells(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


def owned(function):
    return function.x.array[: function.function_space.dofmap.index_map.size_local]


def near(mesh, point, radius=1.0):
    found = geometry(mesh)
    return np.linalg.norm(found.midpoints - point, axis=1) < radius * found.diameters


def boundary_area(mesh):
    topology = Topology(mesh)
    vectors = Geometry(topology).area_vectors(*np.nonzero(topology.boundary))
    return total(COMM, np.linalg.norm(vectors, axis=1))


def tagged_area(mesh, tags, value):
    """The area of the tagged facets, counted once from each side."""
    topology = Topology(mesh)
    vectors = Geometry(topology).area_vectors(*np.nonzero(topology.tagged(tags, (value,))))
    return total(COMM, np.linalg.norm(vectors, axis=1))


def tags_of(mesh, dim, *markers):
    found = [dmesh.locate_entities(mesh, dim, marker) for marker in markers]
    entities, values = (
        np.concatenate(found),
        np.repeat([7, -3][: len(found)], list(map(len, found))),
    )
    order = np.argsort(entities)
    return dmesh.meshtags(mesh, dim, entities[order], values[order].astype(np.int32))


def values_at(function, points):
    """At points that lie on no facet."""
    mesh = function.function_space.mesh
    near = compute_collisions_points(bb_tree(mesh, mesh.topology.dim, padding=0.0), points)
    cells = compute_colliding_cells(mesh, near, points)
    here = np.diff(cells.offsets) > 0
    values = np.full((len(points), function.function_space.value_size), -np.inf)
    found = function.eval(points[here], cells.array[cells.offsets[:-1][here]])
    values[here] = found.reshape(values[here].shape)
    return np.max(COMM.allgather(values), axis=0)


def random_function(mesh, element):
    function = fem.Function(fem.functionspace(mesh, element), name="given")
    function.x.array[:] = np.random.default_rng(COMM.rank).random(len(function.x.array))
    function.x.scatter_forward()
    return function


@pytest.mark.parametrize("theta", [0.0, 0.3, 0.5, 0.9, 1.0])
@pytest.mark.parametrize("scale", [1e-200, 1.0])
def test_marking_equals_sorting_on_one_rank(theta, scale):
    eta = cellwise(shuffled("triangle", 6), lambda x: scale * np.exp(5 * x[0] + np.e * x[1]))
    values = owned(eta) / scale
    descending = np.sort(np.concatenate(COMM.allgather(values)))[::-1]
    shares = np.cumsum(descending**2) / np.sum(descending**2)
    least = descending[np.searchsorted(shares, theta - 1e-12)]
    assert np.array_equal(Doerfler(theta)(eta), values >= least)
    assert np.array_equal(Maximum(theta)(eta), values >= theta * descending[0])


@pytest.mark.parametrize("marking", [Doerfler(0.1), Maximum(1.0)])
def test_marking_treats_near_ties_alike(marking):
    mesh = shuffled("quadrilateral", 4)
    eta = cellwise(mesh, lambda x: (x[0] > 0.5) * (1 + 1e-6 * np.sin(99 * x[1])))
    assert np.array_equal(marking(eta), owned(eta) > 0)
    assert not marking(cellwise(mesh, lambda x: 0 * x[0])).any()


def test_bad_marking_is_refused_on_all_ranks():
    mesh = shuffled("triangle", 3)
    with pytest.raises(ValueError, match="theta must be from 0 to 1"):
        Doerfler(50)
    with pytest.raises(ValueError, match="finite and not negative"):
        Maximum()(cellwise(mesh, lambda x: np.where(x[0] + x[1] < 0.4, np.nan, 1)))
    with pytest.raises(ValueError, match="DG0"):
        Maximum()(random_function(mesh, ("Lagrange", 1)))
    with pytest.raises(ValueError, match="owned cells"):
        refine(mesh, [999] * (COMM.rank == 0))


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("shift", [0.0, 7e6])
def test_refinement_leaves_no_gap_and_balances_the_ranks(cell, shift):
    mesh = shuffled(cell, 1 + 2 * (shift > 0), bend=0.05, shift=shift)
    dim, counts = mesh.topology.dim, []
    for _ in range(4 if dim == 3 else 7):
        mesh, _ = refine(mesh, near(mesh, shift + np.array([0.31, 0.43, 0.5])[:dim], 0.8))
        counts.append(num_cells(mesh))
        assert total(COMM, geometry(mesh).volumes) == pytest.approx(1, rel=1e-7)
        assert boundary_area(mesh) == pytest.approx(2 * dim, rel=1e-7)
    assert np.all(np.diff(counts) > 0)
    assert largest(COMM, len(geometry(mesh).volumes)) < 1.2 * counts[-1] / COMM.size


def test_a_split_quadrilateral_splits_its_coarser_neighbours():
    mesh, counts = shuffled("quadrilateral", 2), []
    for _ in range(3):  # always the cell to the lower left of the centre
        found = geometry(mesh)
        touches = np.abs(found.midpoints + found.diameters[:, None] / 8**0.5 - 0.5).max(1) < 1e-9
        mesh, _ = refine(mesh, np.flatnonzero(touches))
        counts.append(num_cells(mesh))
    assert counts == [7, 16, 28]
    assert num_cells(refine(mesh, [])[0]) == 28


@pytest.mark.parametrize("cell", CELLS)
def test_functions_stay_the_same_functions(cell):
    mesh = shuffled(cell, 3, bend=0.05 * (cell != "hexahedron"))  # DOLFINx misplaces points
    dim, make = mesh.topology.dim, basix.ufl.element
    elements = [
        make("DG", cell, 0),
        make("Lagrange", cell, 3, shape=(dim,)),
        make("DG", cell, 1, shape=(dim, dim)),
        make("DG", cell, 0, shape=(dim, dim), symmetry=True),
        make("RT", cell, 2),
        make("CR" if cell.startswith("t") else "serendipity", cell, 1),
        basix.ufl.mixed_element([make("N1curl", cell, 1), make("Lagrange", cell, 1)]),
    ]
    old = new = [random_function(mesh, element) for element in elements]
    old.append(old[-1].sub(1))
    for _ in range(2):
        mesh, transfer = refine(mesh, near(mesh, 0.3))
        new = [transfer(function) for function in new]
    points = np.pad(np.random.default_rng(0).random((50, dim)), ((0, 0), (0, 3 - dim)))
    for a, b in zip(old, new, strict=True):
        pairs = zip(a.split(), b.split(), strict=True) if a.ufl_element().is_mixed else [(a, b)]
        for before, after in pairs:
            assert np.allclose(values_at(after, points), values_at(before, points), 1e-9, 1e-9)
    assert new[0].name == "given"


def test_a_function_on_strongly_warped_hexahedra():
    mesh = shuffled("hexahedron", 3, bend=0.05)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
    u.interpolate(lambda x: x[0] * x[1])
    new = refine(mesh, near(mesh, 0.3))[1](u)
    x = new.function_space.tabulate_dof_coordinates()
    assert new.x.array == pytest.approx(x[:, 0] * x[:, 1], abs=1e-12)


@pytest.mark.parametrize("cell", CELLS)
def test_tags_carry_over(cell):
    mesh = shuffled(cell, 2)
    dim = mesh.topology.dim
    facets = tags_of(mesh, dim - 1, lambda x: x[0] == 0, lambda x: x[1] == 0.5)
    cells = tags_of(mesh, dim, lambda x: x[0] >= 0.5)
    for _ in range(3):
        mesh, transfer = refine(mesh, near(mesh, np.array([0.1, 0.45, 0.3])[:dim], 0.7))
        facets, cells = transfer(facets), transfer(cells)
    assert [tagged_area(mesh, facets, tag) for tag in (7, -3)] == pytest.approx([1, 2])
    assert np.array_equal(cells.indices, dmesh.locate_entities(mesh, dim, lambda x: x[0] >= 0.5))
    with pytest.raises(ValueError, match="another mesh"):
        transfer(cells)


def test_a_problem_carries_over_with_the_same_signature():
    mesh = shuffled("quadrilateral", 2)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    a, b = fem.Constant(mesh, 2.0), fem.Constant(mesh, 3.0)
    g = a * b * ufl.dot(x, n)
    problem = Problem(mesh, a, dirichlet={(lambda x: x[0] == 0): 1.0}, neumann=g)
    _, transfer = refine(mesh, near(mesh, 0.2, 0.5))
    new = transfer(problem)
    assert new.K.value == 2 and new.K in ufl.algorithms.extract_type(
        new.neumann[None], fem.Constant
    )
    outflow = total(COMM, new.data().neumann_moments(0))
    assert outflow == pytest.approx(12)
    g = (a * x[0] + b * x[1]) * a * b
    signatures = {(transfer(g) * ufl.dx).signature() for _ in range(600)}
    assert len(signatures) == 1
    with pytest.raises(ValueError, match="another mesh"):
        transfer(new.K)
    part = transfer(Problem(mesh, dirichlet=0.0, neumann={(lambda x: x[0] < 0.3): 1.0}))
    assert total(COMM, part.data().neumann_moments(0)) == pytest.approx(1)


@needs_gmsh
@pytest.mark.parametrize(("scale", "shift"), [(1.0, 0.0), (1e-7, 0.0), (100.0, 7e6)])
def test_remeshing_keeps_holes_tags_and_materials(scale, shift):
    def unit(marker):
        return lambda x: marker(np.round((x - shift) / scale, 6))

    mesh = shuffled(
        "triangle", 8, scale=scale, shift=shift, keep=lambda x: np.abs(x - 0.75).max(axis=0) > 0.125
    )
    facets = tags_of(
        mesh, 1, unit(lambda x: (x[0] == 0) & (x[1] <= 0.375)), unit(lambda x: x[1] == 0.5)
    )
    cells = tags_of(mesh, 2, unit(lambda x: x[0] <= 0.125))
    K = cellwise(mesh, unit(lambda x: 1.0 + 9 * (x[0] > x[1]) * (x[1] < 0.5)))
    problem = Problem(mesh, K, dirichlet={7: 1.0}, facet_tags=facets, cell_tags=cells)
    for _ in range(2):
        peak = cellwise(mesh, unit(lambda x: np.exp(-20 * (x[0] + x[1]))))
        mesh, transfer = remesh(problem, peak)
    new, volumes = transfer(problem), geometry(mesh).volumes / scale**2
    assert total(COMM, volumes) == pytest.approx(15 / 16)
    assert boundary_area(mesh) / scale == pytest.approx(5)
    areas = [tagged_area(mesh, new.facet_tags, tag) / scale for tag in (7, -3)]
    assert areas == pytest.approx([0.375, 2])
    assert total(COMM, volumes[owned(new.K) == 10]) == pytest.approx(0.375)
    inside = new.cell_tags.indices
    assert total(COMM, volumes[inside[inside < len(volumes)]]) == pytest.approx(0.125)
    assert largest(COMM, -volumes) > -1 / 128 / 20 and largest(COMM, volumes) > 2 / 128


@needs_gmsh
def test_remeshing_keeps_a_function_and_a_condition():
    mesh = shuffled("triangle", 4)
    uniform, x = cellwise(mesh, lambda x: 1 + 0 * x[0]), ufl.SpatialCoordinate(mesh)
    f = random_function(mesh, ("DG", 1))
    _, transfer = remesh(Problem(mesh, f=f, dirichlet=0.0), uniform, target=0.3)
    points = np.pad(np.random.default_rng(0).random((50, 2)), ((0, 0), (0, 1)))
    assert np.allclose(values_at(transfer(f), points), values_at(f, points), 1e-9, 1e-9)
    assert 6 * 32 < num_cells(transfer.mesh) < 25 * 32

    new, _ = remesh(Problem(mesh, ufl.conditional(x[0] > 0.25, 2, 1), dirichlet=0.0), uniform)
    found = geometry(new)
    assert total(COMM, found.volumes[found.midpoints[:, 0] < 0.25]) == pytest.approx(0.25)
    with pytest.raises(ValueError, match="needs triangles"):
        remesh(Problem(shuffled("quadrilateral", 2), dirichlet=0.0), uniform)
