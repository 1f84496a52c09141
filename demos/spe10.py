"""Flow through a channelled reservoir by MHM-H(div), with a guaranteed bound.

This is section 6.3.2 of Batistela's thesis: 208 x 48 unit cells, u = 0 on the left, u = 1 on the
right and no flow elsewhere, in 13 x 3 subregions with linear fluxes on the skeleton.

With no file the permeability is synthetic. With the SPE's spe_perm.dat (model 2 of the tenth
comparative solution project, by Christie and Blunt) it is a crop of one layer.
"""

from _common import parser, save, show

import apost
import apost.io
from apost import cases, plot

options = parser(__doc__)
options.add_argument("file", nargs="?", help="spe_perm.dat, gzipped or not")
options.add_argument("layer", nargs="?", type=int, default=36, help="from 1 to 85 (default: 36)")
args = options.parse_args()

nx, ny = (48, 32) if args.small else (208, 48)
if args.file:
    try:
        layer = apost.io.read_permeability(args.file, (60, 220, 85)).layer(args.layer)
    except (OSError, ValueError) as error:
        show(f"error: {error}")
        raise SystemExit(1) from None
    permeability, name = layer.kx[:nx, :ny], f"SPE10, layer {args.layer}"
else:
    permeability, name = cases.channels((nx, ny)), "synthetic channels"

problem = cases.reservoir(permeability)
solution = apost.solve(problem, apost.MHM((nx // 16, ny // 16), degree=1, enrich=3))
estimate = apost.estimate(solution)

show(f"{name}: {nx} x {ny} cells, {solution.num_global_dofs} global unknowns")
show(f"flow rate    {solution.flow_rate(1):.7g}")
show(estimate)

figure = plot.overview(solution, estimate)
figure.suptitle(name)
save(figure, args.output / "spe10.png")
apost.io.write_fields(args.output / "spe10.vtu", solution, estimate, degree=2)
show(f"wrote {args.output / 'spe10.vtu'}")
