"""Loads MPI and DOLFINx in the order that they need, or says what to install."""

import os
from importlib import import_module, metadata

_ADVICE = (
    "apost needs DOLFINx 0.11 with petsc4py, and PETSc 3.23 or later. Install fenics-dolfinx=0.11 "
    "from conda-forge, or use the DOLFINx Docker image. On Linux x86-64 with Python 3.12 or later, "
    "apost's extra binary brings a third party's wheel (in a checkout: pip install '.[binary]')."
)

try:
    _mpi = import_module("mpi4py.MPI")
    _petsc = import_module("petsc4py.PETSc")
    _dolfinx = import_module("dolfinx")
except ImportError as error:
    raise ImportError(f"{_ADVICE} ({error})") from error
if tuple(int(n) for n in _dolfinx.__version__.split(".")[:2]) < (0, 11):
    raise ImportError(f"{_ADVICE} (found DOLFINx {_dolfinx.__version__})")
if _petsc.Sys.getVersion() < (3, 23):
    raise ImportError(f"{_ADVICE} (found PETSc {'.'.join(map(str, _petsc.Sys.getVersion()))})")

if _mpi.COMM_WORLD.size > 1 and not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & set(os.environ):
    # Ranks that each start a BLAS thread per core slow each other down many times over.
    import_module("scipy.linalg")
    import_module("threadpoolctl").threadpool_limits(1, "blas")

try:
    __version__ = metadata.version("apost")
except metadata.PackageNotFoundError:
    __version__ = "unknown"
