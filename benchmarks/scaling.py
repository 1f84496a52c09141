"""Solve and estimate `Mixed(1)` iteratively on N x N cells; print the time and the peak memory."""

import json
import sys

from mpi4py import MPI

from timing import peak_memory, run_apost, warped

import apost

for n in (32, int(sys.argv[1])):
    mesh, f, _ = warped(n, "quadrilateral")
    _, times = run_apost(
        lambda mesh=mesh, f=f: apost.Problem(mesh, f=f, dirichlet=0.0),
        apost.Mixed(1),
        options={"ksp_type": "cg"},
    )
memory = peak_memory()
if MPI.COMM_WORLD.rank == 0:
    phases = {
        name: {k: round(v, 1) for k, v in split.items()} for name, (_, split) in times.items()
    }
    seconds = sum(total for total, _ in times.values())
    print(json.dumps({"seconds": round(seconds, 2), "GB": round(memory, 2), **phases}))
