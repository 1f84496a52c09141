"""Bad input gets an error that names the cause, on all ranks."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from support import WORLD, box, build, cellwise, grid, left, right

import apost
from apost import Problem

pytestmark = pytest.mark.ranks


@pytest.fixture(scope="module")
def mesh():
    return box("quadrilateral", 4)


def in_one_cell(mesh, value):
    return cellwise(mesh, lambda x: np.where((x[0] > 0.75) & (x[1] < 0.25), value, 1.0))


@pytest.mark.parametrize(
    "value, cause",
    [
        (-1, "not positive definite"),
        (0, "not positive definite"),
        (np.nan, "not finite"),
        (np.inf, "not finite"),
    ],
)
def test_bad_permeability_says_where(mesh, value, cause):
    with pytest.raises(ValueError, match=rf"K is {cause} in the cell at \(0.875, 0.125\)"):
        Problem(mesh, in_one_cell(mesh, value), dirichlet=0)


@pytest.mark.parametrize(
    "K, cause",
    [
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([1, 2], "shape"),
    ],
)
def test_bad_tensor(mesh, K, cause):
    with pytest.raises(ValueError, match=cause):
        Problem(mesh, K, dirichlet=0)


def test_bad_data(mesh):
    with pytest.raises(ValueError, match=r"f is not finite in the cell at \(0.875"):
        apost.solve(Problem(mesh, f=in_one_cell(mesh, np.nan), dirichlet=0), apost.Mixed(0))
    for value in ("x + 1", 1j, lambda x: x[0]):
        with pytest.raises(TypeError, match="real number"):
            Problem(mesh, f=value)
    with pytest.raises(ValueError, match="another mesh"):
        Problem(mesh, f=ufl.SpatialCoordinate(box("quadrilateral", 2))[0])


def test_bad_boundary_parts(mesh):
    tags = dmesh.meshtags(mesh, 1, dmesh.locate_entities(mesh, 1, left), 1)
    inner = dmesh.meshtags(
        mesh, 1, dmesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.5)), 1
    )
    for cause, options in [
        (r"Unknown tag 2: facet_tags holds \[1\]", {"dirichlet": {2: 0}, "facet_tags": tags}),
        ("pass facet_tags", {"dirichlet": {1: 0}}),
        ("inside the domain", {"neumann": {1: 0}, "facet_tags": inner}),
        (
            "tag 1 and marker left overlap",
            {"dirichlet": {1: 0}, "neumann": {left: 0}, "facet_tags": tags},
        ),
        ("overlap", {"dirichlet": {left: 0}, "neumann": {left: 1}}),
        ("overlap", {"dirichlet": 0, "neumann": 0}),
        ("No boundary facet matches", {"dirichlet": {lambda x: x[0] > 2: 0}}),
    ]:
        with pytest.raises(ValueError, match=cause):
            Problem(mesh, **options)
    with pytest.raises(TypeError, match="booleans"):
        Problem(mesh, dirichlet={lambda x: x[0]: 0})


def test_bad_subregions(mesh):
    problem = Problem(mesh, dirichlet=0)
    for cause, subregions in [
        ("Subregion [01] is disconnected", lambda x: (x[0] > 0.5) ^ (x[1] > 0.5)),
        ("2 counts", (2, 2, 2)),
        ("in no subregion", dmesh.meshtags(mesh, 2, np.zeros(0, np.int32), 1)),
    ]:
        with pytest.raises(ValueError, match=cause):
            apost.solve(problem, apost.MHM(subregions))
    with pytest.raises(ValueError, match="skeleton_degree"):
        apost.MHM((2, 2), degree=1, skeleton_degree=2)


@pytest.mark.parametrize(
    "cell, degree, least",
    [
        ("quadrilateral", 1, 2),
        ("triangle", 1, 2),
        ("triangle", 2, 1),
        ("hexahedron", 0, 2),
        ("tetrahedron", 3, 3),
    ],
)
def test_unstable_primal_hybrid_names_the_cure(cell, degree, least):
    with pytest.raises(ValueError, match=f"works is enrich={least}"):
        apost.solve(Problem(box(cell, 2), dirichlet=0), apost.PrimalHybrid(degree, least - 1))


def test_unsupported_meshes():
    corners = [np.zeros(3), np.ones(3)]
    for mesh in (
        dmesh.create_unit_interval(WORLD, 8),
        dmesh.create_box(WORLD, corners, [2] * 3, dmesh.CellType.prism),
    ):
        with pytest.raises(ValueError, match="Unsupported cell"):
            Problem(mesh)
    x, cells = grid("quadrilateral", 4)
    with pytest.raises(ValueError, match="disconnected"):
        Problem(
            build("quadrilateral", np.vstack([x, x + 2]), np.vstack([cells, cells + len(x)])),
            dirichlet={left: 0},
        )
    x[np.abs(x - 0.5).sum(axis=1) == 0] += 0.2
    with pytest.raises(ValueError, match="not convex"):
        Problem(build("quadrilateral", x, cells))


def test_hanging_nodes_that_cannot_be_linked():
    x = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [1.01, 0.5], [2, 0], [2, 0.5], [2, 1]], float)
    for cell, cells in [
        ("quadrilateral", [[0, 1, 2, 3], [1, 5, 4, 6], [4, 6, 3, 7]]),
        ("triangle", [[0, 1, 3], [0, 2, 3], [1, 5, 4], [4, 5, 6], [4, 6, 7], [4, 7, 3]]),
    ]:
        with pytest.raises(ValueError, match=r"vertex at \[1.01, 0.5\] hangs"):
            Problem(build(cell, x, np.array(cells)), dirichlet=0)


def test_elements_that_are_not_polynomials(mesh):
    points = fem.functionspace(mesh, basix.ufl.quadrature_element("quadrilateral", degree=2))
    with pytest.raises(TypeError, match="K is known at quadrature points only"):
        Problem(mesh, fem.Function(points))
    macro = fem.functionspace(mesh, basix.ufl.element("iso", "quadrilateral", 1))
    with pytest.raises(TypeError, match="macro element"):
        apost.certify(Problem(mesh, dirichlet=0), fem.Function(macro))


def test_complex_petsc(mesh, monkeypatch):
    monkeypatch.setattr(apost.problem.checks.PETSc, "ScalarType", np.complex128)
    with pytest.raises(TypeError, match="real build"):
        Problem(mesh)


def test_failed_solves(mesh):
    problem = Problem(mesh, f=1, dirichlet={left: 0, right: 1})
    for options in (
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1},
        {"pc_type": "unheard_of"},
    ):
        with pytest.raises(apost.SolverError, match="linear solve failed"):
            apost.solve(problem, apost.Mixed(0), options)
    assert apost.solve(problem, apost.Mixed(0)).flow_rate(left) == pytest.approx(1.5)


def test_bad_arguments(mesh):
    problem = Problem(mesh, dirichlet=0)
    solution = apost.solve(problem, apost.Mixed(0))
    for kind, cause, call in [
        (ValueError, "degree must be from 0", lambda: apost.Mixed(-1)),
        (TypeError, "integer", lambda: apost.Lagrange(1.5)),
        (ValueError, "theta", lambda: apost.DG(theta=2)),
        (TypeError, "instance", lambda: apost.solve(problem, apost.Mixed)),
        (ValueError, "triangles", lambda: apost.solve(problem, apost.CrouzeixRaviart())),
        (ValueError, "Unknown reconstruction", lambda: apost.estimate(solution, "mean")),
        (TypeError, "certify", lambda: apost.estimate(solution.potential)),
        (
            TypeError,
            "scalar potential",
            lambda: apost.certify(problem, fem.Function(fem.functionspace(mesh, ("P", 1, (3,))))),
        ),
    ]:
        with pytest.raises(kind, match=cause):
            call()
