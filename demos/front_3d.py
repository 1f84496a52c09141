"""An arctangent front in the unit cube, by MHM-H(div) on hexahedra and tetrahedra.

Subregions are 2 x 2 x 2 boxes with linear traces, and the interiors are enriched by 0 or 3
degrees. Enrichment leaves the flux's rate alone, and all but removes the source term.
"""

import numpy as np
from _common import by_size, parser, save, show

import apost
import apost.io
from apost import cases, plot

args = parser(__doc__).parse_args()
sizes = by_size(args, [4], [4, 8], [4, 8, 16])

figure, (curves, picture) = plot.subplots(1, 2)
show("cell        enrich   N unknowns      error      bound     source  bound / error")
for cell in by_size(args, ["hexahedron"], *[["tetrahedron", "hexahedron"]] * 2):
    for enrich in by_size(args, [0], [0, 3], [0, 3]):
        results = []
        for n in sizes:
            problem, exact = cases.front(n, cell)
            solution = apost.solve(problem, apost.MHM((n // 2,) * 3, degree=1, enrich=enrich))
            estimate, error = apost.estimate(solution), solution.error(exact)
            norms = (
                f"{value:10.3e}" for value in (error, estimate.bound, estimate.parts["source"])
            )
            show(
                f"{cell:12}{enrich:6}{n:4}{solution.num_global_dofs:9}",
                *norms,
                f"{estimate.bound / error:8.3f}",
            )
            results.append((1 / n, estimate.bound))
        h, bounds = np.transpose(results)
        plot.convergence(x=h, y=bounds, ax=curves, label=f"{cell}, enrich {enrich}")
curves.set(xlabel="h", title="error bound")
plot.field(solution.potential, ax=picture, title="potential")
save(figure, args.output / "front_3d.png")
apost.io.write_fields(args.output / "front_3d.vtu", solution, estimate, degree=2)
