"""Implicit Euler for the heat equation in plain DOLFINx, with the error of each step certified.

A step of length dt for du/dt - div grad u = f is a problem with a reaction:

    -div grad u + u / dt = f + u_old / dt.

`certify` bounds the distance from the computed u_h to the exact solution u of that one step, which
starts from the computed u_old, in the norm (|grad e|^2 + |e|^2 / dt)^(1/2).

THE ERROR IN TIME IS NOT BOUNDED: the bound does not say how far the steps are from the solution of
the heat equation. The last column shows that. This heat equation has a known solution, and its
distance from u_h in the same norm exceeds the bound, since the steps are long.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dot, dx, grad

import apost
from apost import plot

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--small", action="store_true", help="a quick run")
parser.add_argument("--full", action="store_true", help="the same as without it")
parser.add_argument("--output", type=Path, default="output", help="the folder for files")
args = parser.parse_args()
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values: None

cells, steps, dt = (12, 3, 0.01) if args.small else (32, 10, 0.01)
domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)

# Two modes that decay in an insulated square, with no source.
t = fem.Constant(domain, 0.0)
heat = sum(
    ufl.exp(-(i**2 + j**2) * np.pi**2 * t) * ufl.cos(i * np.pi * x[0]) * ufl.cos(j * np.pi * x[1])
    for i, j in ((1, 0), (1, 2))
)
u_old, u_h = fem.Function(V), fem.Function(V)
u_old.interpolate(fem.Expression(heat, V.element.interpolation_points))
euler = LinearProblem(
    (u * v / dt + dot(grad(u), grad(v))) * dx,
    u_old * v / dt * dx,
    u=u_h,
    petsc_options_prefix="heat_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
)
e = heat - u_h
squared_distance = fem.form((e**2 / dt + dot(grad(e), grad(e))) * dx(degree=6))

# The problem refers to u_old, and so sees its new values in each step.
problem = apost.Problem(domain, f=u_old / dt, reaction=1 / dt)

show("       the step's error in space   distance from the")
show(" time    at least     at most      heat equation")
rows = []
for _ in range(steps):
    t.value += dt
    euler.solve()
    estimate = apost.certify(problem, u_h, lower=True)
    distance = np.sqrt(domain.comm.allreduce(fem.assemble_scalar(squared_distance)))
    rows.append((float(t), estimate.lower_bound, estimate.bound, distance))
    show(
        "{:5.2f}{:12.3e}{:12.3e}{:17.3e}".format(*rows[-1])
        + "  not guaranteed" * (not estimate.guaranteed)
    )
    u_old.x.array[:] = u_h.x.array
show("The bounds are those of each step on its own. The error in time is not bounded.")

figure, (left, middle, right) = plot.subplots(1, 3, figsize=(15, 4.4))
plot.field(u_h, ax=left, title=f"temperature at t = {float(t):.2f}")
plot.indicators(estimate, ax=middle, title="error indicators of the last step", log=False)
times, lower, upper, distances = np.transpose(rows)
right.semilogy(
    times, distances, "o-", color="C3", label="distance from the heat equation: no bound"
)
right.semilogy(times, upper, "o-", color="C0", label="a step's error in space: upper bound")
right.semilogy(times, lower, ":", color="k", label="and lower bound")
right.set(xlabel="time", ylim=(min(lower) / 3, None))
right.legend(loc="lower left")
plot.save(figure, args.output / "heat_steps.png")
show(f"The picture is in {args.output}.")
