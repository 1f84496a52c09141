"""The two experiments of Oliari et al.: primal hybrid elements with k = 1 and n = 3.

For the smooth solution and for the L-shape it prints and draws the convergence and effectivity,
with the paper's reconstruction ("average") and the default, and maps the local errors at h = 1/8.
"""

import numpy as np
from _common import by_size, local_maps, parser, rate, save, show

import apost
from apost import cases, plot

args = parser(__doc__).parse_args()
sizes = by_size(args, [4, 8], [4, 8, 16, 32], [4, 8, 16, 32])

for case in (cases.smooth, cases.l_shape):
    show(f"\n{case.__name__}\n 1/h      error     eta_NC      eta_F      eta_R  paper  default")
    results = []
    for n in sizes:
        problem, exact = case(n)
        solution = apost.solve(problem, apost.PrimalHybrid(degree=1, enrich=3))
        error, paper, default = (
            solution.error(exact),
            apost.estimate(solution, "average"),
            apost.estimate(solution),
        )
        parts = " ".join(f"{paper.parts[name]:10.3e}" for name in ("potential", "flux", "source"))
        show(f"{n:4} {error:10.3e} {parts} {paper.bound / error:6.3f} {default.bound / error:8.3f}")
        results.append((error, paper.bound, default.bound))
        if n == 8:
            maps, axes = plot.subplots(1, 3)
            local_maps(axes, solution, paper, exact)
    errors, *bounds = np.transpose(results)
    show(f"rate {rate(sizes, errors):10.3f}")

    figure, (left, right) = plot.subplots(1, 2)
    h = 1 / np.array(sizes)
    plot.convergence(x=h, y=errors, ax=left, label="error", color="black", linestyle="--")
    for label, bound in zip(("average", "minimize"), bounds, strict=True):
        plot.convergence(x=h, y=bound, ax=left, label=f"bound, {label}")
        right.semilogx(h, bound / errors, "o-", label=label)
    left.set(xlabel="h", title=case.__name__)
    right.sharex(left)
    right.set(xlabel="h", title="effectivity")
    right.legend()
    save(figure, args.output / f"primal_hybrid_{case.__name__}.png")
    save(maps, args.output / f"primal_hybrid_{case.__name__}_maps.png")
