"""The compiled patch solver against the patches' weak form, as DOLFINx assembles it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from pytest import approx
from support import SELF, WORLD, box, cellwise, left
from ufl import div, dot, dx, grad

import apost

pytestmark = pytest.mark.ranks


def rough_problem(cell, n, dirichlet, **options):
    """Affine cells, a rough K and a unit source."""
    mesh = box(cell, n, distort=0.3 * (cell in ("triangle", "tetrahedron")), **options)
    K = cellwise(mesh, lambda x: np.exp(2 * np.sin(40 * x[0] + 70 * x[1] + 90 * x[2])))
    return apost.Problem(mesh, K, 1.0, dirichlet=dirichlet)


@pytest.mark.serial
@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 2), ("tetrahedron", 1)])
def test_the_flux_is_the_sum_of_the_patches_solutions(cell, degree):
    problem = rough_problem(cell, 3, {left: 0.0}, seed=1)
    solution, mesh, K = apost.solve(problem, apost.Lagrange(degree)), problem.mesh, problem.K
    V, Q = solution.flux.function_space, fem.functionspace(mesh, ("DG", degree))
    psi, sigma = (
        fem.Function(fem.functionspace(mesh, ("Lagrange", 1))),
        -K * grad(solution.potential),
    )
    t, tau, v = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(Q)
    forms = fem.form([dot(t, tau) / K * dx, div(t) * v * dx])
    loads = fem.form([dot(psi * sigma, tau) / K * dx, (psi + dot(grad(psi), sigma)) * v * dx])
    M, B = (fem.assemble_matrix(form).to_dense() for form in forms)

    topology, hats, dim = mesh.topology, psi.function_space, mesh.topology.dim
    for pair in ((0, dim), (0, dim - 1), (dim - 1, dim), (dim, dim)):
        topology.create_connectivity(*pair)
    sealed = problem.topology.local_entities(dim - 1)[problem.data().is_neumann]
    expected = np.zeros(len(M))
    for vertex in range(topology.index_map(0).size_local):
        cells, facets = (topology.connectivity(0, d).links(vertex) for d in (dim, dim - 1))
        inner = V.dofmap.list[cells][:, V.dofmap.dof_layout.entity_dofs(dim, 0)]
        free = np.append(
            fem.locate_dofs_topological(V, dim - 1, np.setdiff1d(facets, sealed)), inner
        )
        tests = Q.dofmap.list[cells].ravel()
        psi.x.array[:] = 0
        psi.x.array[fem.locate_dofs_topological(hats, 0, np.array([vertex]))] = 1
        b, F = (fem.assemble_vector(load).array for load in loads)
        D = B[np.ix_(tests, free)]
        saddle = np.block([[M[np.ix_(free, free)], D.T], [D, np.zeros((len(D), len(D)))]])
        expected[free] += np.linalg.lstsq(saddle, np.append(b[free], F[tests]))[0][: len(free)]
    assert solution.flux.x.array == approx(expected, abs=1e-9 * np.abs(expected).max())


def test_a_dirichlet_line_through_the_patches_on_any_ranks():
    bounds = []
    for options in ({"comm": SELF}, {"comm": WORLD, "seed": 2, "partition": "scattered"}):
        middle = apost.Interior(lambda x: np.isclose(x[0], 0.5))
        problem = rough_problem("triangle", 6, {left: 0.0, middle: 1.0}, **options)
        solution = apost.solve(problem, apost.Lagrange(2))
        assert solution.flow_rate(left) + solution.flow_rate(middle) == approx(1, rel=1e-12)
        bounds.append(apost.estimate(solution, "average").bound)
    assert bounds[0] == approx(bounds[1], rel=1e-9)


@pytest.mark.parametrize("n", [2, 3])
def test_ranks_whose_faces_are_turned_in_different_ways(n):
    """Few of the eight orientations of a face occur on a rank of a small, plain cube."""
    norms = []
    for comm in (SELF, WORLD):
        mesh = dmesh.create_unit_cube(comm, n, n, n, dmesh.CellType.hexahedron)
        K = cellwise(mesh, lambda x: 1 + x[0] + 3 * x[1] ** 2 + 9 * x[2])
        flux = apost.solve(apost.Problem(mesh, K, 1.0, {left: 0.0}), apost.Lagrange(1)).flux
        norms.append(comm.allreduce(fem.assemble_scalar(fem.form(dot(flux, flux) * dx))))
    assert norms[0] == approx(norms[1], rel=1e-11)
