"""Three ways to refine MHM towards a steep corner: figures 34 and 35 of Batistela's thesis.

The potential is u = x y (1 - x)(1 - y) exp(10 x + 10 y) / 537930. All runs start from 3 x 3
subregions with a linear flux on the skeleton and cubics inside. Algorithm 1 keeps the subregions,
each with a fine mesh, and refines their skeleton. Algorithm 2 splits subregions of one cell.
Both mark what exceeds 0.2 of the largest indicator.
"""

from _adaptive import draw_errors, with_errors
from _common import by_size, parser, save, show

import apost
from apost import cases, io, plot

args = parser(__doc__).parse_args()
levels = by_size(args, 2, 4, 6)
shown = sorted({0, 1, 2 * levels // 3, levels})
method = apost.MHM(subregions=(3, 3), degree=1, enrich=2)
runs = {  # cells a side, strategy, threshold
    "Algorithm 1": (3 * 2**levels, "skeleton", 0.2),
    "Algorithm 2": (3, "cells", 0.2),
    "uniform": (3, "cells", 0.0),
}

meshes, grid = plot.subplots(2, len(shown), figsize=(3.6 * len(shown), 7.4))
curves, (errors, effectivities) = plot.subplots(1, 2, figsize=(11, 4.5))
histories = []
for row, (name, (n, strategy, threshold)) in enumerate(runs.items()):
    show(f"\n{name}")
    problem, exact = cases.corner_gradient(n)
    run = apost.adapt(problem, method, 0, levels + 1, strategy, apost.Maximum(threshold))
    for step in with_errors(run, exact):
        if threshold and step.index in shown:
            ax = grid[row, shown.index(step.index)]
            if strategy == "skeleton":
                plot.skeleton(step.solution, ax=ax)
            else:
                plot.mesh(step.problem.mesh, ax=ax, linewidth=0.6)
            ax.set_title(f"{name}, step {step.index}")
    draw_errors(run.history, name, errors, color=f"C{row}")
    columns = ([line[key] for line in run.history] for key in ("unknowns", "effectivity"))
    effectivities.semilogx(*columns, "o-", label=name)
    histories += [{"run": name} | line for line in run.history]

effectivities.set(xlabel="unknowns", ylabel="bound / error")
effectivities.legend()
save(meshes, args.output / "adapt_corner_gradient_meshes.png")
save(curves, args.output / "adapt_corner_gradient.png")
io.write_history(args.output / "adapt_corner_gradient.csv", histories)
