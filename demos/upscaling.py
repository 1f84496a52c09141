"""Proven intervals for the effective permeability of coarse blocks of a reservoir.

Along an axis it is Q L / A, with Q the true flow through the block when u drops by 1 along its
length L, and no flow crosses its other sides. It lies between the harmonic and the arithmetic mean
of K, which in a channelled field are orders of magnitude apart.

With no file the permeability is synthetic. With the SPE's spe_perm.dat (model 2 of the tenth
comparative solution project, by Christie and Blunt) it is a crop of one layer, on unit cells.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

import apost
from apost import cases, io, plot

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("file", nargs="?", help="spe_perm.dat, gzipped or not")
parser.add_argument("layer", nargs="?", type=int, default=36, help="1 to 85 (default: 36)")
parser.add_argument("--small", action="store_true", help="a quick run")
parser.add_argument("--full", action="store_true", help="smaller blocks")
parser.add_argument("--output", type=Path, default="output", help="the folder for files")
args = parser.parse_args()
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values: None

nx, ny = (48, 32) if args.small else (208, 48)
if args.file:
    try:
        layer = io.read_permeability(args.file, (60, 220, 85)).layer(args.layer)
    except (OSError, ValueError) as error:
        show(f"error: {error}")
        raise SystemExit(1) from None
    values, name = layer.kx[:nx, :ny], f"SPE10, layer {args.layer}"
else:
    values, name = cases.channels((nx, ny)), "synthetic channels"
problem = cases.reservoir(values)
size = np.array((24, 32) if args.small else (16, 16) if args.full else (52, 24))

figure, (above, below) = plot.subplots(2, 1, figsize=(11, 7))
plot.field(problem.K, ax=above, title=f"permeability: {name}", log=True, cmap="cividis")
show(f"{name}\nblock  harmonic  arithmetic  along x                   along y")
rows = []
for block, position in enumerate(np.ndindex(*values.shape // size)):
    (x0, y0), (x1, y1) = box = size * position, size * position + size
    intervals = apost.effective_permeability(problem.mesh, problem.K, box=box)

    inside = values[x0:x1, y0:y1]
    row = {"block": block, "harmonic": 1 / np.mean(1 / inside), "arithmetic": inside.mean()}
    line = "{block:5}  {harmonic:8.4g}  {arithmetic:10.4g}".format(**row)
    below.vlines(block, row["harmonic"], row["arithmetic"], color="0.85", linewidth=12)
    for axis, k, offset, color in zip("xy", intervals, (-0.1, 0.1), ("C0", "C3"), strict=True):
        line += f"  {k:10.5g}" + " (not guaranteed)" * (not k.guaranteed)
        row |= {f"k{axis}_lower": k.lower, f"k{axis}_upper": k.upper}
        label = None if block else f"along {axis}"
        below.plot([block + offset] * 2, [k.lower, k.upper], "_-", color=color, label=label)
    above.plot([x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0], color="white", linewidth=0.8)
    above.text(x0 + 1, y0 + 1, block, fontsize=8, bbox={"color": "white", "pad": 1})
    show(line)
    rows.append(row)

title = "effective permeability, between the harmonic and the arithmetic mean (grey)"
below.set(title=title, xlabel="block", yscale="log", xticks=range(len(rows)))
below.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plot.save(figure, args.output / "upscaling.png")
io.write_history(args.output / "upscaling.csv", rows)
show(f"The picture and the table are in {args.output}.")
