"""The benchmark problem, and timing apost by phase."""

import gc
import resource
import time
from collections import Counter
from functools import wraps

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh

import apost
from apost.solvers.local import LocalSolver
from apost.solvers.petsc import Solver
from apost.spaces import dofmaps

seconds = Counter()


def _watch(owner, name, phase):
    inner = getattr(owner, name)

    @wraps(inner)
    def timed(*args, **options):
        start = time.perf_counter()
        result = inner(*args, **options)
        seconds[phase] += time.perf_counter() - start
        return result

    setattr(owner, name, timed)


_watch(dofmaps.Space, "assemble", "assembly")
for _solver, _phase in ((Solver, "global solve"), (LocalSolver, "sparse local")):
    _watch(_solver, "__init__", _phase)
    _watch(_solver, "__call__", _phase)


def warped(n, cell, comm=MPI.COMM_WORLD):
    """The warped unit square, its source and its solution."""
    mesh = dmesh.create_unit_square(comm, n, n, dmesh.CellType[cell])
    points = mesh.geometry.x[:, :2]
    points += 0.05 * np.sin(2 * np.pi * points).prod(axis=1, keepdims=True)
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    return mesh, 2 * ufl.pi**2 * exact, exact


def timed(action):
    """The result of the action, its wall time, and that time by phase."""
    gc.collect()
    seconds.clear()
    MPI.COMM_WORLD.barrier()
    start = time.perf_counter()
    result = action()
    MPI.COMM_WORLD.barrier()
    total = time.perf_counter() - start
    return result, total, {"cells": total - sum(seconds.values()), **seconds}


def split(phases):
    """The times by phase, on one line."""
    return ", ".join(f"{name} {value:.2f}" for name, value in phases.items())


def peak_memory():
    """The sum of the ranks' peak resident memory so far, in GB."""
    return MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)


def run_apost(make_problem, method, reconstructions=("minimize",), options=None):
    """The solution, and the times of the solve (stating the problem included) and the estimates."""
    solution, *solve = timed(lambda: apost.solve(make_problem(), method, options))
    times = {"solve": solve}
    for name in reconstructions:
        estimate, *times[name] = timed(lambda name=name: apost.estimate(solution, name))
        assert estimate.guaranteed
    return solution, times
