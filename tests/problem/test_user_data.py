"""Data in the forms in which DOLFINx scripts have them."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from pytest import approx
from support import box, left, right, shuffled, top

import apost
from apost.parallel import anywhere, largest

pytestmark = pytest.mark.ranks


def middle(x):
    return np.isclose(x[0], 0.5)


def dofs_on(V, marker):
    mesh = (V[0] if isinstance(V, tuple) else V).mesh
    dim = mesh.topology.dim - 1
    facets = dmesh.locate_entities(mesh, dim, marker)
    mesh.topology.create_connectivity(dim, dim + 1)
    return fem.locate_dofs_topological(V, dim, facets)


def same_sides(problem, *wheres):
    found = [part.sides for part in problem.data().dirichlet]
    expected = [problem.boundary.sides(where) for where in wheres]
    return not anywhere(problem.mesh.comm, not np.array_equal(found, expected))


def flow(problem):
    return apost.solve(problem, apost.Mixed(0)).flow_rate(right)


def halves(mesh):
    cells = mesh.topology.index_map(2)
    cells = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    x = dmesh.compute_midpoints(mesh, 2, cells)
    return dmesh.meshtags(mesh, 2, cells, np.where(x[:, 0] < 0.5, 1, 2).astype(np.int32))


@pytest.mark.parametrize(
    ("cell", "space"),
    [("triangle", ("P", 1)), ("triangle", ("CR", 1)), ("tetrahedron", ("P", 3))],
    ids=str,
)
@pytest.mark.filterwarnings("error")
def test_the_facets_of_dirichlet_bcs(cell, space):
    V = fem.functionspace(shuffled(cell, 4), space)

    def corner(x):  # with degree 1, it also fixes all dofs of the edge that cuts the corner off
        return left(x) | top(x)

    dim = V.mesh.topology.dim - 1
    outer = dmesh.locate_entities_boundary(V.mesh, dim, corner)
    dofs = dofs_on(V, middle), fem.locate_dofs_topological(V, dim, outer)
    problem = apost.Problem(V.mesh, dirichlet=[fem.dirichletbc(0.0, d, V) for d in dofs])
    assert same_sides(problem, apost.Interior(middle), corner)


def test_dirichlet_bcs_on_a_subspace_follow_their_values_and_the_mesh():
    mesh = shuffled("triangle", 4)
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((1, (2,)), (3, None))]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    Q, _ = W.sub(1).collapse()
    u_D, level = fem.Function(Q), fem.Constant(mesh, 0.0)
    bcs = [
        fem.dirichletbc(9.0, dofs_on(W.sub(1), right), W.sub(1)),  # the later one holds
        fem.dirichletbc(u_D, dofs_on((W.sub(1), Q), left), W.sub(1)),
        fem.dirichletbc(level, dofs_on(W.sub(1), right), W.sub(1)),
    ]
    problem = apost.Problem(mesh, dirichlet=bcs)
    u_D.interpolate(lambda x: 4 * x[1] ** 3 + x[0])
    level.value = -2
    assert same_sides(problem, left, right)
    assert flow(problem) == approx(3)  # the difference of the two sides' means
    _, transfer = apost.refine(mesh, problem.data().geometry.midpoints[:, 0] < 0.5)
    finer = transfer(problem)
    assert same_sides(finer, *finer.dirichlet) and flow(finer) == approx(3)


def test_dirichlet_bcs_that_are_no_dirichlet_parts():
    mesh = box("triangle", 4)
    V, RT = fem.functionspace(mesh, ("P", 1)), fem.functionspace(mesh, ("RT", 1))
    with pytest.raises(TypeError, match="Neumann condition"):
        apost.Problem(mesh, dirichlet=[fem.dirichletbc(fem.Function(RT), dofs_on(RT, left))])
    pin = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: left(x) & top(x)), V)
    with pytest.warns(UserWarning, match="no whole facet"):
        assert apost.Problem(mesh, dirichlet=[pin]).data().floating
    with pytest.raises(ValueError, match="another mesh"):
        apost.Problem(box("triangle", 4), dirichlet=[pin])
    strip = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.3), V)
    with pytest.warns(UserWarning, match="all vertices"):
        apost.Problem(mesh, dirichlet=strip)


def test_data_by_cell_tag():
    mesh = box("triangle", 4)
    given = {"dirichlet": {left: 1.0, right: 0.0}, "cell_tags": halves(mesh)}
    assert flow(apost.Problem(mesh, K={1: 1, 2: 3}, **given)) == approx(1.5)
    assert flow(apost.Problem(mesh, K={1: np.diag([3, 7]), None: 1}, **given)) == approx(1.5)
    source = fem.Constant(mesh, 0.0)
    problem = apost.Problem(mesh, f={2: source}, reaction={1: 0}, **given)
    source.value = 8
    assert flow(problem) == approx(1 + 8 * 3 / 8) and problem.data().reaction is None
    for K, cause in [({1: 1}, "K has no value in the cell"), ({1: 1, (1, 2): 2}, "overlap")]:
        with pytest.raises(ValueError, match=cause):
            apost.Problem(mesh, K=K, **given)


def test_data_of_the_parent_mesh():
    parent = box("triangle", 4, seed=2, partition="ghosted")
    mesh = dmesh.create_submesh(parent, 2, halves(parent).find(2))[0]
    u_D, K = fem.Function(fem.functionspace(parent, ("P", 3))), fem.Constant(parent, 1.0)
    x = ufl.SpatialCoordinate(parent)
    problem = apost.Problem(mesh, K, dirichlet={middle: u_D, right: -2 * x[1]})
    u_D.interpolate(lambda x: 4 * x[1] ** 3 + x[0])
    K.value = 3
    assert flow(problem) == approx(3 * 2.5 / 0.5)
    copy, expected = (
        problem.dirichlet[middle],
        fem.Function(problem.dirichlet[middle].function_space),
    )
    expected.interpolate(lambda x: 4 * x[1] ** 3 + x[0])
    assert largest(mesh.comm, abs(copy.x.array - expected.x.array)) < 1e-13
    with pytest.raises(ValueError, match="no submesh"):
        apost.Problem(parent, f=copy, dirichlet=0)


@pytest.mark.serial
def test_a_weight_of_the_parent_mesh_is_refined_with_the_submesh():
    parent = box("triangle", 4)
    mesh = dmesh.create_submesh(parent, 2, halves(parent).find(2))[0]
    problem = apost.Problem(mesh, dirichlet={middle: 1.0, right: 0.0})
    quantity = apost.FlowRate(right, weight=2 * ufl.SpatialCoordinate(parent)[0] - 1)
    *_, last = apost.adapt(problem, apost.Mixed(0), 0.0, 2, quantity=quantity, verbose=False)
    assert last.index == 1 and (last.enclosure.lower, last.enclosure.upper) == approx((2, 2))


def test_a_python_function_is_shown_the_ways_out():
    with pytest.raises(TypeError, match=r"(?s)SpatialCoordinate.*\.interpolate\("):
        apost.Problem(box("triangle", 2), dirichlet=lambda x: x[0])
