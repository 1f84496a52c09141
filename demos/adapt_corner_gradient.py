"""Three ways to refine MHM towards a steep corner: figures 34 and 35 of Batistela's thesis.

The problem is -div grad u = f with u = x y (1 - x)(1 - y) exp(10 x + 10 y) / 537930. All runs start
from 3 x 3 subregions, with a linear flux on the skeleton and cubics inside. Algorithm 1 keeps the
subregions, each with a fine mesh, and refines their skeleton until that mesh limits the accuracy.
Algorithm 2 splits subregions of one cell.

Each runs twice. The thesis averages to find the potential s, and marks the subregions where
eta_P = |sigma_h + grad s| exceeds 0.2 of the largest. By default apost finds s by minimising
eta_P, and marks those that hold half of the squared bound.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import apost
from apost import cases, io, plot

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--small", action="store_true", help="a quick run")
parser.add_argument("--full", action="store_true", help="the sizes of the paper")
parser.add_argument("--output", type=Path, default="output", help="the folder for files")
args = parser.parse_args()
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values: None

levels = 2 if args.small else 6 if args.full else 4
shown = sorted({0, 1, 2 * levels // 3, levels})
method = apost.MHM(subregions=(3, 3), degree=1, enrich=2)
thesis = {
    "estimator": lambda solution: apost.estimate(solution, reconstruction="average"),
    "indicators": lambda step: step.estimate.local_part("potential"),
    "marking": apost.Maximum(0.2),
    "max_steps": levels + 1,
}
defaults = {
    "max_steps": levels + 1 if args.small else 2 * levels + 1
}  # they mark less at each step
runs = {  # cells a side, strategy, options
    "Algorithm 1": (3 * 2**levels, "skeleton", thesis),
    "Algorithm 2": (3, "cells", thesis),
    "uniform": (3, "cells", thesis | {"marking": apost.Maximum(0)}),
    "Algorithm 1, defaults": (3 * 2**levels, "skeleton", defaults),
    "Algorithm 2, defaults": (3, "cells", defaults),
}

meshes, grid = plot.subplots(2, len(shown), figsize=(3.6 * len(shown), 7.4))
curves, (errors, effectivities) = plot.subplots(1, 2, figsize=(12, 5.8), sharex=True)
histories = []
for row, (name, (n, strategy, options)) in enumerate(runs.items()):
    show(f"\n{name}")
    problem, exact = cases.corner_gradient(n)
    run = apost.adapt(problem, method, tol=0, strategy=strategy, **options)
    for step in run:
        error = step.solution.error(step.transfer(exact))
        run.history[-1] |= {"error": error, "effectivity": step.estimate.bound / error}
        if options is thesis and step.index in shown:
            ax = grid[row, shown.index(step.index)]
            if strategy == "skeleton":
                plot.skeleton(step.solution, ax=ax)
            else:
                plot.mesh(step.problem.mesh, ax=ax, linewidth=0.6)
            ax.set_title(f"{name}, step {step.index}")

    columns = ([line[key] for line in run.history] for key in ("unknowns", "effectivity"))
    effectivities.plot(*columns, "o-", color=f"C{row}", markersize=4)
    style = {"ax": errors, "color": f"C{row}", "slope": False}
    plot.convergence(run.history, y="error", label=name, **style)
    plot.convergence(run.history, y="bound", label="", ls="--", marker="", **style)
    histories += [{"run": name} | line for line in run.history]

errors.set_title("error (full) and bound (dashed)")
effectivities.set(xlabel="unknowns", title="bound / error")
plot.save(meshes, args.output / "adapt_corner_gradient_meshes.png")
plot.save(curves, args.output / "adapt_corner_gradient.png")
io.write_history(args.output / "adapt_corner_gradient.csv", histories)
show(f"\nThe pictures and the history are in {args.output}.")
