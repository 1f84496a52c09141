"""Flow through a channelled reservoir by MHM-H(div), on a skeleton adapted by a guaranteed bound.

This is section 6.3.2 of Batistela's thesis (figures 37 to 39): 208 x 48 unit cells, u = 0 on the
left, u = 1 on the right and no flow elsewhere, in 13 x 3 subregions with linear fluxes on the
skeleton. The skeleton is halved where the error is, and for comparison everywhere.

With no file the permeability is synthetic. With the SPE's spe_perm.dat (model 2 of the tenth
comparative solution project, by Christie and Blunt) it is a crop of one layer.
"""

import numpy as np
from _common import by_size, save, show
from _layer import arguments, permeability

import apost
from apost import cases, io, plot

args = arguments(__doc__)
values, name = permeability(args)
problem = cases.reservoir(values)
method = apost.MHM(subregions=[n // 16 for n in values.shape], degree=1, enrich=3)
steps = by_size(args, 3, 9, 13)

show(f"{name}: {values.shape[0]} x {values.shape[1]} cells\n\nadapted skeleton")
run = apost.adapt(problem, method, tol=0, max_steps=steps, strategy="skeleton")
shown = np.unique(np.linspace(0, steps - 1, 4, dtype=int)).tolist()
skeletons, axes = plot.subplots(len(shown), 1, figsize=(10, 10))
for step in run:
    solution, estimate = step.solution, step.estimate
    run.history[-1]["flow_rate"] = solution.flow_rate(1)
    if step.index in shown:
        ax, top = axes[shown.index(step.index)], run.history[0]["bound"]
        title = f"step {step.index}: each subregion's share of the bound {estimate.bound:.3g}"
        plot.indicators(
            estimate.subregion_indicators, ax=ax, title=title, limits=(top / 300, top / 2)
        )
        plot.skeleton(solution, ax=ax, color="white")

show(f"\nunknowns     {solution.num_global_dofs}\nflow rate    {solution.flow_rate(1):.7g}")
show(estimate)

show("\nuniform skeleton")
everywhere = apost.Maximum(0)
uniform = apost.adapt(problem, method, 0, by_size(args, 2, 4, 5), "skeleton", everywhere)
for _ in uniform:
    pass

show()
figure = plot.overview(solution, estimate)
figure.suptitle(name)
save(figure, args.output / "spe10.png")
save(skeletons, args.output / "spe10_skeletons.png")
ax = plot.convergence(run.history, label="adapted skeleton", slope=False)
plot.convergence(uniform.history, ax=ax, label="uniform skeleton", slope=False)
ax.set(title=name, ylabel="error bound")
save(ax, args.output / "spe10_convergence.png")
io.write_history(args.output / "spe10.csv", run.history)
io.write_fields(args.output / "spe10.vtu", solution, estimate, degree=2)
show(f"wrote {args.output / 'spe10.csv'} and {args.output / 'spe10.vtu'}")
