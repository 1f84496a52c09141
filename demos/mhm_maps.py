"""Where the error is, and how well the indicators find it (Batistela's thesis, figures 26-33).

The rows are the smooth solution on square and on L-shaped subregions, the L-shaped domain, and
the corner gradient, all with the thesis' reconstruction. A second figure has the convergence on
the L-shaped domain.
"""

import numpy as np
from _common import by_size, local_maps, parser, save, show

import apost
from apost import cases, plot

args = parser(__doc__).parse_args()


def l_shapes(x):
    """Each block of 2 x 2 cells splits into an L of three cells and its upper right cell."""
    i, j = (8 * x[:2]).astype(int)
    return 2 * (4 * (j // 2) + i // 2) + (i % 2) * (j % 2)


experiments = {
    "square subregions": (cases.smooth(8), apost.MHM((4, 4), 1, 2)),
    "L-shaped subregions": (cases.smooth(8), apost.MHM(l_shapes, 1, 2)),
    "L-shaped domain": (cases.l_shape(8), apost.MHM((16, 16), 1, 3)),
    "corner gradient": (cases.corner_gradient(10), apost.MHM((5, 5), 1, 2)),
}
figure, rows = plot.subplots(len(experiments), 3)
show(f"{'':20}     error     eta_P  bound / error")
for axes, (name, ((problem, exact), method)) in zip(rows, experiments.items(), strict=True):
    solution = apost.solve(problem, method)
    estimate, error = apost.estimate(solution, "average"), solution.error(exact)
    show(
        f"{name:20} {error:9.6f} {estimate.parts['potential']:9.6f} {estimate.bound / error:10.3f}"
    )
    local_maps(axes, solution, estimate, exact)
    axes[0].set_ylabel(name, rotation=90)
save(figure, args.output / "mhm_maps.png")

sizes, errors, bounds = by_size(args, [2, 4], [2, 4, 8, 16], [2, 4, 8, 16, 32, 64]), [], []
for n in sizes:
    problem, exact = cases.l_shape(n)
    solution = apost.solve(problem, apost.MHM((2 * n, 2 * n), 1, 3))  # one cell a subregion
    errors.append(solution.error(exact))
    bounds.append(apost.estimate(solution, "average").bound)
figure, (left, right) = plot.subplots(1, 2)
h = 1 / np.array(sizes)
plot.convergence(x=h, y=errors, ax=left, label="error")
plot.convergence(x=h, y=bounds, ax=left, label="bound")
right.semilogx(h, np.divide(bounds, errors), "o-")
left.set(xlabel="h", title="L-shaped domain")
right.sharex(left)
right.set(xlabel="h", title="effectivity", ylim=(1, 2))
save(figure, args.output / "mhm_l_shape.png")
