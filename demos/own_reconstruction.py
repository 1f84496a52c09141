"""A reconstruction of your own, and the bound that apost proves with it.

The flux t here is the gradient recovery of Zienkiewicz and Zhu: -grad u_h, averaged at the nodes.
Their estimator |t + grad u_h| is close to the error on smooth problems, but is no bound, since
t does not balance f. `certify` measures what t misses, and charges that to the source term.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, la

import apost


def recovered_flux(u_h):
    """-grad u_h, averaged at each node with the areas of the cells as weights."""
    W = fem.functionspace(u_h.function_space.mesh, ("Lagrange", 1, (2,)))
    w, t, areas = ufl.TestFunction(W), fem.Function(W), fem.Function(W)
    for result, density in (t, -ufl.grad(u_h)), (areas, ufl.as_vector([1, 1])):
        fem.assemble_vector(result.x.array, fem.form(ufl.dot(density, w) * ufl.dx))
        result.x.scatter_reverse(la.InsertMode.add)
        result.x.scatter_forward()
    t.x.array[:] /= areas.x.array
    return t


for name, (problem, exact) in {
    "smooth": apost.cases.smooth(16, "triangle"),
    "boundary layer": apost.cases.boundary_layer(8),
}.items():
    solution = apost.solve(problem, apost.Lagrange(1))
    own = apost.certify(problem, solution.potential, flux=recovered_flux(solution.potential))
    default, error = apost.estimate(solution), solution.error(exact)
    if MPI.COMM_WORLD.rank == 0:
        print(f"{name}: the error is {error:.4e}", *own.steps, own, sep="\n")
        print(f"Over the error, the recovery's estimator is {own.parts['flux'] / error:.2f},")
        print(f"its bound {own.bound / error:.2f}, and apost's own {default.bound / error:.2f}.\n")
