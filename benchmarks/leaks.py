"""Watch memory and MPI communicators over 200 solves, and over an adaptive run of 50 steps."""

import gc
from pathlib import Path

from mpi4py import MPI

import numpy as np

import apost

comm = MPI.COMM_WORLD


def usage():
    """Resident MB on all ranks, and how many more communicators MPI can make, up to 4096."""
    gc.collect()
    spare = []
    try:
        while len(spare) < 4096:
            spare.append(comm.Dup())
    except MPI.Exception:
        pass
    for one in spare:
        one.Free()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return np.array([comm.allreduce(pages) * 4096 / 1e6, len(spare)])


def solves():
    methods = [apost.Mixed(1), apost.MHM((4, 4), 1, 1), apost.PrimalHybrid(), apost.Lagrange(2)]
    for i in range(200):
        options = {"ksp_type": "cg"} if i % 5 == 0 else None
        apost.estimate(apost.solve(apost.cases.smooth(16)[0], methods[i % 4], options))


def steps():
    problem, _ = apost.cases.corner_gradient(8)
    run = apost.adapt(problem, apost.Mixed(1), 0, 50, marking=apost.Maximum(0.9), verbose=False)
    assert sum(1 for _ in run) == 50


usage()  # the first Dup that fails costs MPICH a communicator
for job in (solves, steps):
    job()  # loads the compiled forms, and grows the heap to its working size
    before = usage()
    job()
    memory, spare = usage() - before
    if comm.rank == 0:
        print(f"{job.__name__}: {memory:+.1f} MB, {abs(spare):.0f} communicators lost", flush=True)
