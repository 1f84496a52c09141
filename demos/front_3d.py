"""An arctangent front in the unit cube, by MHM-H(div) on hexahedra, tetrahedra and prisms.

The problem is -div grad u = f with u = pi / 2 - atan(5 (r - pi / 3)), where r is the distance from
(1.25, -0.25, -0.25). Each cell is a subregion, with quadratic traces and an interior enriched
by 0 or 3 degrees. A prism is three tetrahedra, with one polynomial on each plane face. Enrichment
leaves the flux's rate of 3 alone, and all but removes the source term of the bound.
"""

import argparse
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

import apost
from apost import cases, io, plot

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--small", action="store_true", help="a quick run")
parser.add_argument("--full", action="store_true", help="the sizes of the paper")
parser.add_argument("--output", type=Path, default="output", help="the folder for files")
args = parser.parse_args()
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values: None

sizes = np.array([3] if args.small else [4, 8, 12] if args.full else [2, 4])
cells = ["hexahedron"] if args.small else ["tetrahedron", "prism", "hexahedron"]
degree, enrichments = (1, [0]) if args.small else (2, [0, 3])


def prisms(n, x):
    """The number of the half cube, of n^3 cubes, in which each point lies."""
    cube, inside = np.divmod(n * x, 1)
    return 2 * (n ** np.arange(3) @ cube) + (inside[0] > inside[1])


figure, (curves, picture) = plot.subplots(1, 2, figsize=(10, 5))
show("cell        enrich   N unknowns      error      bound     source  bound / error")
for cell in cells:
    for enrich in enrichments:
        bounds = []
        for n in sizes:
            problem, exact = cases.front(n, "tetrahedron" if cell == "prism" else cell)
            subregions = partial(prisms, n) if cell == "prism" else None
            solution = apost.solve(problem, apost.MHM(subregions, degree, enrich, refinements=0))
            estimate, error = apost.estimate(solution), solution.error(exact)
            show(
                f"{cell:12}{enrich:6}{n:4}{solution.num_global_dofs:9} {error:10.3e}",
                f"{estimate.bound:10.3e} {estimate.parts['source']:10.3e}",
                f"{estimate.bound / error:14.3f}",
            )
            bounds.append(estimate.bound)
        plot.convergence(x=1 / sizes, y=bounds, ax=curves, label=f"{cell}, enrich {enrich}")
curves.set(xlabel="h", title="error bound")
plot.field(solution.potential, ax=picture, title="potential")
plot.save(figure, args.output / "front_3d.png")
io.write_fields(args.output / "front_3d.vtu", solution, estimate, degree=2)
show(f"The picture and the fields are in {args.output}.")
