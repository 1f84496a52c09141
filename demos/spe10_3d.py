"""A proven interval for the flow along y through a block of SPE10, or through all of it.

The cells are 20 x 10 x 2 ft and K is diagonal, in mD; u falls from 1 to 0 along y, so the flow is
in mD ft. With no file the permeability is synthetic: a stack of channelled layers. With the SPE's
spe_perm.dat it is a block from layer 36 down, and --whole takes all 1,122,000 cells.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

import apost
from apost import cases, io, plot

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("file", nargs="?", help="spe_perm.dat, gzipped or not")
parser.add_argument("--whole", action="store_true", help="the whole model")
parser.add_argument("--small", action="store_true", help="a quick run")
parser.add_argument("--full", action="store_true", help="a larger block")
parser.add_argument("--output", type=Path, default="output", help="the folder for files")
args = parser.parse_args()
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values: None

block = (8, 16, 2) if args.small else (60, 110, 10) if args.full else (30, 60, 6)
nx, ny, nz = (60, 220, 85) if args.whole else block
if args.file:
    grid, name = io.read_permeability(args.file, (60, 220, 85)), "SPE10"
    grid = grid if args.whole else grid.box(x=(1, nx), y=(1, ny), z=(36, 35 + nz))
else:
    k = np.array([cases.channels((ny, nx), seed=layer // 2) for layer in range(nz)])
    grid, name = io.Grid(k, k, k / 10), "synthetic channels"
model = grid.create_mesh(cell_size=(20, 10, 2))
inlet, outlet = model.facet_groups["ymin"], model.facet_groups["ymax"]

problem = apost.Problem(
    model.mesh, model.K, dirichlet={inlet: 1.0, outlet: 0.0}, facet_tags=model.facet_tags
)
solution = apost.solve(problem, apost.Mixed(degree=0))
interval = apost.enclose(solution, apost.FlowRate(outlet))
show(f"{name}: {nx} x {ny} x {nz} cells, {solution.num_global_dofs} global unknowns")
show(f"computed flow rate {solution.flow_rate(outlet):.6g}")
show(f"true flow rate in  {interval:.6g}")
show(f"guaranteed         {interval.guaranteed}")

figure = plot.overview(solution, interval)
figure.suptitle(name)
plot.save(figure, args.output / "spe10_3d.png")
show(f"The picture is in {args.output}.")
