"""Loads MPI and DOLFINx in the order that they need, or says what to install."""

import os
from importlib import import_module, metadata

_ADVICE = (
    "apost needs DOLFINx 0.11 with petsc4py. On Linux x86-64 with Python 3.12 or later, install "
    "apost with its extra binary (in a checkout: pip install '.[binary]'). Elsewhere, install "
    "fenics-dolfinx 0.11 from conda-forge, or use the DOLFINx Docker image."
)

try:
    _mpi, _, _dolfinx = (import_module(name) for name in ("mpi4py.MPI", "petsc4py", "dolfinx"))
except ImportError as error:
    raise ImportError(f"{_ADVICE} ({error})") from error
if tuple(int(n) for n in _dolfinx.__version__.split(".")[:2]) < (0, 11):
    raise ImportError(f"{_ADVICE} (found DOLFINx {_dolfinx.__version__})")

if _mpi.COMM_WORLD.size > 1 and not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & set(os.environ):
    # Ranks that each start a BLAS thread per core slow each other down many times over.
    import_module("scipy.linalg")
    import_module("threadpoolctl").threadpool_limits(1, "blas")

try:
    __version__ = metadata.version("apost")
except metadata.PackageNotFoundError:
    __version__ = "unknown"
