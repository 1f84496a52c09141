"""A proven interval for the flow along y through all of SPE10, at lowest order, and its cost.

Run it under mpirun. The flow is in mD ft, for a drop of 1 in the potential.
"""

import argparse
import json

from mpi4py import MPI

from timing import peak_memory, split, timed

import apost
import apost.io

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="spe_perm.dat, gzipped or not")
parser.add_argument("--layers", type=int, nargs=2, default=(1, 85), help="the first and the last")
parser.add_argument("--rtol", type=float, help="as for apost.solve")
parser.add_argument("--json", action="store_true", help="end with the figures, for run.py")
args, times = parser.parse_args(), {}


def show(line):
    if MPI.COMM_WORLD.rank == 0:
        print(line, flush=True)


def stage(name, action):
    result, seconds, phases = timed(action)
    times[name] = round(seconds, 1)
    show(f"{name:9}{seconds:7.1f} s  {peak_memory():5.1f} GB   {split(phases)}")
    return result


grid = stage("read", lambda: apost.io.read_permeability(args.file).box(z=tuple(args.layers)))
model = stage("mesh", lambda: grid.create_mesh(cell_size=(20, 10, 2)))
inlet, outlet = model.facet_groups["ymin"], model.facet_groups["ymax"]
ends = {"dirichlet": {inlet: 1.0, outlet: 0.0}, "facet_tags": model.facet_tags}
problem = stage("problem", lambda: apost.Problem(model.mesh, model.K, **ends))
solution = stage("solve", lambda: apost.solve(problem, apost.Mixed(0), rtol=args.rtol))
interval = stage("enclose", lambda: apost.enclose(solution, apost.FlowRate(outlet)))
show(f"{grid.kx.size} cells, {solution.num_global_dofs} unknowns")
show(f"computed flow rate {solution.flow_rate(outlet):.6g}, {interval}")
seconds = round(sum(times.values()) - times["read"], 1)
show(f"{seconds} s from the grid to the interval")
if args.json:
    assert interval.guaranteed
    ends = {"lower": interval.lower, "upper": interval.upper}
    show(json.dumps(times | ends | {"seconds": seconds, "GB": round(peak_memory(), 2)}))
