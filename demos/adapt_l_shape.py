"""Adaptivity recovers the optimal rate at a re-entrant corner, and on Kellogg's checkerboard.

On the L-shape u = r^(2/3) sin(2 theta / 3), so uniform meshes give error ~ N^(-1/3) whatever the
degree. Adapted ones give N^-1 for Mixed(1) and N^(-1/2) for Lagrange(1). With a contrast of
161.4476 the checkerboard has u ~ r^0.1, and uniform meshes hardly converge at all.
"""

from _adaptive import draw_errors, with_errors
from _common import by_size, parser, save, show

import apost
from apost import cases, io, plot

args = parser(__doc__).parse_args()
n = by_size(args, 4, 18, 22)
kellogg = cases.checkerboard(2, contrast=161.4476)
runs = {
    "Mixed(1), quadrilaterals": (cases.l_shape(2), apost.Mixed(1), n),
    "Mixed(1), triangles": (cases.l_shape(2, "triangle"), apost.Mixed(1), n),
    "Lagrange(1), triangles": (cases.l_shape(2, "triangle"), apost.Lagrange(1), 2 * n // 3),
    "Mixed(1), Kellogg": (kellogg, apost.Mixed(1), 3 * n),
}

figure, axes = plot.subplots(2, len(runs), figsize=(17, 8))
histories = []
for (name, (case, method, steps)), (top, bottom) in zip(runs.items(), axes.T, strict=True):
    show(f"\n{name}")
    top.locator_params(nbins=4)
    run = apost.adapt(case.problem, method, tol=0, max_steps=steps)
    for step in with_errors(run, case.exact):
        if step.index == 2 * steps // 3:
            plot.mesh(step.problem.mesh, ax=top).set_title(f"{name}, step {step.index}")
    draw_errors(run.history, "adapted", bottom)
    histories += [{"run": name} | line for line in run.history]

    every_cell = apost.Maximum(0)
    run = apost.adapt(
        case.problem, method, 0, min(steps // 2, 5), marking=every_cell, verbose=False
    )
    list(with_errors(run, case.exact))
    draw_errors(run.history, "uniform", bottom, color="C3")
save(figure, args.output / "adapt_l_shape.png")
io.write_history(args.output / "adapt_l_shape.csv", histories)
