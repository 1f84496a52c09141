"""An ordinary DOLFINx Poisson script, and two more lines that bound its error.

It solves -div grad u = f on [0, 2] x [0, 1], with u = 0 on the two short sides and
grad u . n = g on the others.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import apost


def walls(x):
    return np.isclose(x[0], 0) | np.isclose(x[0], 2)


domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 1)], (32, 16))
V = fem.functionspace(domain, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
f = 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
g = ufl.sin(5 * x[0])
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, walls), V)]
u_h = LinearProblem(
    ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    f * v * ufl.dx + g * v * ufl.ds,
    bcs=bcs,
    petsc_options_prefix="poisson_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
).solve()

# apost's Neumann data is the outward flux, -grad u . n.
problem = apost.Problem(domain, f=f, dirichlet=bcs, neumann=-g)
estimate = apost.certify(problem, u_h, lower=True)
if domain.comm.rank == 0:
    print(estimate)
