"""Conditions on interior facets: what they split, and how they survive refinement."""

from copy import copy

import numpy as np
import pytest
from nested_meshes import block_boxes, from_boxes
from support import DIM, WORLD, cellwise, left, needs_gmsh, shuffled

import apost
from apost.mesh.functions import FunctionSpaces, degree_of, is_flux
from apost.mesh.geometry import Geometry
from apost.mesh.refinement import split, subdivide
from apost.mesh.topology import Topology
from apost.mesh.transfer import cell_vertices
from apost.parallel import anywhere, components, largest, total
from apost.spaces.bases import flux_basis, potential_basis
from apost.spaces.unknowns import nodal_space

pytestmark = pytest.mark.ranks


def on_middle(topology, height=1.0):
    """The sides on x = 1/2, up to this y."""
    x = cell_vertices(topology.mesh)[:, topology.cell.facets]
    return (np.isclose(x[..., 0], 0.5) & (x[..., 1] < height + 1e-9)).all(axis=2)


def cut(topology, kind, sides):
    return topology.cut(*(sides & (kind == k) for k in ("sealed", "barriers", "sinks")))


def num_nodes(topology, degree):
    problem = apost.Problem(topology.mesh, dirichlet=0.0)
    data = copy(problem.data())
    data.topology = topology
    count = potential_basis(topology.cell, degree).num_outer
    space = nodal_space(data, degree, count, separate=False)
    return total(WORLD, space.support(space.numbering.indices >= 0))


@pytest.mark.parametrize("kind", ["sealed", "barriers"])
@pytest.mark.parametrize("cell", DIM)
def test_a_wall_doubles_its_nodes_but_for_the_tip(cell, kind):
    whole = Topology(shuffled(cell, 4))
    sides = on_middle(whole, 0.5)
    topology, layers = cut(whole, kind, sides), DIM[cell] - 2
    assert topology.uncut is whole and not whole.has_walls
    assert topology.separated(0).global_size - whole.entities(0).global_size == 2 * 5**layers
    assert num_nodes(topology, 3) - num_nodes(whole, 3) == 6 * 13**layers
    opened = total(WORLD, sides) * (kind == "sealed")
    assert total(WORLD, topology.boundary) - total(WORLD, whole.boundary) == opened
    assert topology.facets.global_size - whole.facets.global_size == opened / 2


@pytest.mark.parametrize("dim", [2, 3])
def test_a_sealed_plane_parts_a_mesh_with_hanging_nodes(dim):
    whole = Topology(from_boxes(block_boxes(dim, 2, 2, lambda x: x[1] < 0.5)))
    topology = cut(whole, "sealed", on_middle(whole))
    labels = components(topology.links)
    assert len(set().union(*WORLD.allgather(set(labels)))) == 2
    # The plane has four or two cells along y, and its nodes on y = 1/2 are the coarse cells'.
    assert num_nodes(topology, 2) - num_nodes(whole, 2) == {2: 7, 3: 4 * 9 + 3 * 5}[dim]


def test_a_condition_on_a_hanging_facet_is_refused():
    whole = Topology(from_boxes(block_boxes(2, 2, 2, lambda x: x[0] < 0.5)))
    with pytest.raises(ValueError, match="has a hanging node"):
        cut(whole, "sinks", on_middle(whole))


@pytest.mark.parametrize("cell", DIM)
def test_the_normal_flux_jumps_across_sinks_only(cell):
    whole = Topology(shuffled(cell, 2))
    topology = cut(whole, "sinks", on_middle(whole))
    spaces, trace = FunctionSpaces(topology, Geometry(topology)), flux_basis(whole.cell, 1).trace
    values = np.random.default_rng(0).random((whole.num_cells, trace.shape[2]))
    flux = spaces.write("RT", 1, values, "flux")
    assert is_flux(flux) and degree_of(flux) == 1
    given, outflow = (v @ trace[:, 0].T for v in (values, spaces.read(flux)))
    assert np.allclose(outflow[topology.sinks], given[topology.sinks])
    jumps = topology.links.combine(outflow)[~topology.sinks & ~topology.boundary]
    assert largest(WORLD, np.abs(jumps)) < 1e-12


@pytest.mark.parametrize("how", ["cells", "axes", "counts"])
@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_no_split_leaves_such_a_facet_hanging(cell, how):
    whole = Topology(shuffled(cell, 2))
    topology, rng = cut(whole, "sealed", on_middle(whole)), np.random.default_rng(WORLD.rank)
    for _ in range(3):
        x = cell_vertices(topology.mesh)
        marked = (np.abs(x - [0.5, 0, 0]).sum(axis=2) < 1e-9).any(axis=1) & (x.mean(1)[:, 0] < 0.5)
        if how == "axes":
            marked = marked[:, None] & (rng.random((len(x), DIM[cell])) < 0.7)
        step = subdivide(topology, 2 * marked) if how == "counts" else split(topology, marked)
        topology = cut(Topology(step.mesh), "sealed", step.side_values(topology.sealed))
        assert not topology.reasons
        assert not anywhere(WORLD, topology.sealed != on_middle(topology))
    assert topology.hanging


def plane(x0, height=1.0):
    return lambda x: np.isclose(x[0], x0) & (x[1] < height + 1e-9)


def with_all_kinds(cell):
    return apost.Problem(
        shuffled(cell, 4),
        dirichlet={left: 0.0},
        robin={apost.Interior(plane(0.25)): (1.0, 2.0)},
        barriers={plane(0.5, 0.75): np.inf, plane(0.75, 0.5): 3.0},
    )


def assert_conditions_are_in_place(problem):
    topology = problem.topology
    x = cell_vertices(problem.mesh)[:, topology.cell.facets].T
    places = {"sinks": plane(0.25), "sealed": plane(0.5, 0.75), "barriers": plane(0.75, 0.5)}
    for kind, marker in places.items():
        assert not anywhere(WORLD, getattr(topology, kind) != marker(x).all(axis=0).T)
    assert not anywhere(WORLD, topology.sealed & ~(topology.boundary & problem.data().is_neumann))


@pytest.mark.parametrize("cell", DIM)
def test_a_refined_problem_keeps_its_interior_conditions(cell):
    problem = with_all_kinds(cell)
    for _ in range(2):
        x = problem.data().geometry.midpoints
        marked = (np.abs(x[:, 0] - 0.375) < 0.125) & (x[:, 1:] < 0.25).all(axis=1)
        problem = apost.refine(problem, marked)[1](problem)
        assert_conditions_are_in_place(problem)


@needs_gmsh
def test_a_new_mesh_keeps_them_too():
    problem = with_all_kinds("triangle")
    transfer = apost.remesh(problem, cellwise(problem.mesh, lambda x: 0.1 + x[0] * x[1]))[1]
    assert_conditions_are_in_place(transfer(problem))
    other = apost.Problem(
        problem.mesh, dirichlet=0.0, barriers={lambda x: np.isclose(x[1], 0.5): 1}
    )
    with pytest.raises(ValueError, match="another problem"):
        transfer(other)
