"""Remeshing towards a boundary layer: Naji's second experiment (figures 4 to 6).

The problem is -div grad u = f with u = exp((x - 1) / e) + exp((y - 1) / e) and e^2 = 0.001. Each
step divides the size of a cell by its indicator over their mean, kept between 1/3 and 3.
Raviart-Thomas, Crouzeix-Raviart and DG are adapted by the indicators of the guaranteed bound, and
Raviart-Thomas also by the residual ones. Without Gmsh, cells are split instead.

The paper finds a lower error under the reconstruction's indicators than under the residual ones.
Here their curves nearly coincide, for the flux and for the potential.
"""

import argparse
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem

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
problem, exact = cases.boundary_layer(8 if args.small else 16)


def residual(step):
    return apost.residual_estimate(step.solution).indicators


def reconstruction(step):
    return step.estimate.indicators


def l2_norm(e):
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(e**2 * ufl.dx(degree=8)))) ** 0.5


def draw_errors(history, ax, label, color):
    style = {"x": "cells", "ax": ax, "color": color}
    plot.convergence(history, y="error", label=label, **style)
    plot.convergence(history, y="bound", label="", slope=False, ls="--", marker="", **style)
    ax.set_ylabel("error (full) and bound (dashed)")


runs = {
    "RT0, residual": (apost.Mixed(0), residual),
    "RT0": (apost.Mixed(0), reconstruction),
    "Crouzeix-Raviart": (apost.CrouzeixRaviart(), reconstruction),
    "DG": (apost.DG(1), reconstruction),
}
maps, (above, below) = plot.subplots(2, len(runs), figsize=(17, 7.6))
curves, (energy, l2, methods) = plot.subplots(1, 3, figsize=(16, 5))
first_indicators, histories = {}, []
for column, (name, (method, indicators)) in enumerate(runs.items()):
    show(f"\n{name}, strategy {strategy!r}")
    run = apost.adapt(
        problem, method, tol=0, max_steps=steps, strategy=strategy, indicators=indicators
    )
    for step in run:
        u = step.transfer(exact)
        run.history[-1] |= {"error": step.solution.error(u)}
        run.history[-1] |= {"L2 error": l2_norm(u - step.solution.potential)}
        if step.index == 0:
            first_indicators[name] = indicators(step)
        if step.index == steps // 2:
            plot.mesh(step.problem.mesh, ax=below[column]).set_title(f"step {step.index}")
    color = f"C{column}"
    if isinstance(method, apost.Mixed):
        label = indicators.__name__
        draw_errors(run.history, energy, label, color)
        plot.convergence(run.history, x="cells", y="L2 error", ax=l2, label=label, color=color)
    if indicators is reconstruction:
        draw_errors(run.history, methods, name, color)
    histories += [{"run": name} | line for line in run.history]

_, largest = plot.common_limits(*first_indicators.values())
for ax, (name, values) in zip(above, first_indicators.items(), strict=True):
    plot.indicators(values, ax=ax, title=f"indicators: {name}", limits=(largest / 1e5, largest))
energy.set_title("RT0 under each indicator: error of the flux")
l2.set_title("RT0 under each indicator: L2 error of the potential")
methods.set_title("each method under its reconstruction")
plot.save(maps, args.output / "adapt_boundary_layer_meshes.png")
plot.save(curves, args.output / "adapt_boundary_layer.png")
io.write_history(args.output / "adapt_boundary_layer.csv", histories)
show(f"\nThe pictures and the history are in {args.output}.")
