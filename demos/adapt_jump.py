"""Remeshing across a jump of the permeability: Naji's third experiment (figures 7 and 8).

The problem is -div(K grad u) = f with K = 1 for x < 1/2 and 100 beyond, and the potential is
u = sin(pi x) sin(pi y). Each method gives a potential s, by Oswald's average, and a flux t, and is
remeshed by the indicators that they make. The paper compares the methods by the error

    E = |K^1/2 grad(u - s)| + (|K^-1/2 (sigma - t)|^2 + |div(sigma - t)|^2)^1/2.

Most of that is f - div t, which depends on the mesh alone, so the energy error of each method is
drawn too. Without Gmsh, cells are split instead.
"""

import argparse
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

import ufl

import apost
from apost import cases, io, plot

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--small", action="store_true", help="a quick run")
parser.add_argument("--full", action="store_true", help="more steps")
parser.add_argument("--output", type=Path, default="output", help="the folder for files")
args = parser.parse_args()
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values: None

steps = 2 if args.small else 7 if args.full else 5
strategy = "remesh" if find_spec("gmsh") else "cells"
problem, exact = cases.jump(10)
methods = {
    "Raviart-Thomas": apost.Mixed(0),
    "Crouzeix-Raviart": apost.CrouzeixRaviart(),
    "DG": apost.DG(1, theta=1, penalty=20),
}
if args.small:
    del methods["Crouzeix-Raviart"], methods["DG"]


def oswald(solution):
    return apost.estimate(solution, "oswald")


maps, (above, below) = plot.subplots(2, 3)
plot.field(problem.K, ax=above[0], title="permeability", cmap="cividis")
plot.field(exact, ax=above[1], title="exact potential")
plot.field(-problem.K * ufl.grad(exact), ax=above[2], title="exact flux")

curves, (paper, energy) = plot.subplots(1, 2, figsize=(12, 5))
histories = []
for column, (name, method) in enumerate(methods.items()):
    show(f"\n{name}, strategy {strategy!r}")
    run = apost.adapt(problem, method, tol=0, max_steps=steps, strategy=strategy, estimator=oswald)
    for step in run:
        u = step.transfer(exact)
        errors = step.estimate.reconstruction_errors(u)
        run.history[-1] |= {"E": errors.potential + errors.flux_div}
        run.history[-1] |= {"error": step.solution.error(u)}
        if step.index == steps // 2:
            title = f"{name}, step {step.index}"
            plot.mesh(step.problem.mesh, ax=below[column]).set_title(title)
    style = {"x": "cells", "color": f"C{column}"}
    plot.convergence(run.history, y="E", ax=paper, label=name, **style)
    plot.convergence(run.history, y="error", ax=energy, label=name, **style)
    plot.convergence(run.history, ax=energy, label="", slope=False, ls="--", marker="", **style)
    histories += [{"run": name} | line for line in run.history]

for unused in below[len(methods) :]:
    unused.remove()
paper.set_title("the error E of the reconstructions")
energy.set_title("energy error (full) and its bound (dashed)")
plot.save(maps, args.output / "adapt_jump_meshes.png")
plot.save(curves, args.output / "adapt_jump.png")
io.write_history(args.output / "adapt_jump.csv", histories)
show(f"\nThe pictures and the history are in {args.output}.")
