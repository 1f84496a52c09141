"""Remeshing towards a boundary layer: figures 4 to 6 of Naji's comparison of estimators.

The potential is u = exp((x - 1) / e) + exp((y - 1) / e) with e^2 = 0.001. Raviart-Thomas,
Crouzeix-Raviart and DG are adapted by the reconstruction's indicators, and Raviart-Thomas also by
the residual ones. Without Gmsh, cells are split instead.
"""

from importlib.util import find_spec

import ufl
from _adaptive import draw_errors, with_errors
from _common import by_size, parser, save, show
from dolfinx import fem

import apost
from apost import cases, io, plot

args = parser(__doc__).parse_args()
steps = by_size(args, 2, 5, 7)
strategy = "remesh" if find_spec("gmsh") else "cells"
problem, exact = cases.boundary_layer(8 if args.small else 16)


def residual(step):
    return apost.residual_estimate(step.solution).indicators


def reconstruction(step):
    return step.estimate.indicators


def potential_error(step):
    """The L2 norm of u - u_h."""
    square = (step.transfer(exact) - step.solution.potential) ** 2 * ufl.dx(degree=8)
    return problem.mesh.comm.allreduce(fem.assemble_scalar(fem.form(square))) ** 0.5


runs = {
    "RT0, residual": (apost.Mixed(0), residual),
    "RT0": (apost.Mixed(0), reconstruction),
    "Crouzeix-Raviart": (apost.CrouzeixRaviart(), reconstruction),
    "DG": (apost.DG(1), reconstruction),
}
maps, grid = plot.subplots(2, len(runs), figsize=(17, 7.6))
curves, (energy, l2, methods) = plot.subplots(1, 3, figsize=(15, 4.5))
histories = []
for column, (name, (method, indicators)) in enumerate(runs.items()):
    show(f"\n{name}, strategy {strategy!r}")
    run = apost.adapt(problem, method, 0, steps, strategy, indicators=indicators)
    for step in with_errors(run, exact):
        run.history[-1]["L2 error"] = potential_error(step)
        if step.index == 0:
            plot.indicators(indicators(step), ax=grid[0, column], title=name, log=False)
        if step.index == steps // 2:
            plot.mesh(step.problem.mesh, ax=grid[1, column]).set_title(f"step {step.index}")
    style = {"x": "cells", "color": f"C{column}"}
    if name.startswith("RT0"):
        draw_errors(run.history, indicators.__name__, energy, **style)
        plot.convergence(run.history, y="L2 error", ax=l2, label=indicators.__name__, **style)
    if indicators is reconstruction:
        draw_errors(run.history, name, methods, **style)
    histories += [{"run": name} | line for line in run.history]

energy.set_title("RT0 under each indicator: error of the flux")
l2.set_title("RT0 under each indicator: L2 error of the potential")
methods.set_title("each method under its reconstruction")
save(maps, args.output / "adapt_boundary_layer_meshes.png")
save(curves, args.output / "adapt_boundary_layer.png")
io.write_history(args.output / "adapt_boundary_layer.csv", histories)
