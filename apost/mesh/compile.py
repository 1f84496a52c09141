"""Compiling UFL with FFCx, so that a compilation that was cut short never blocks a later one."""

from __future__ import annotations

import fcntl
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from functools import partial
from hashlib import sha1
from importlib.machinery import EXTENSION_SUFFIXES, ExtensionFileLoader, ModuleSpec
from importlib.util import module_from_spec
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any, TypeVar

from mpi4py import MPI

import cffi
import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from apost.parallel import Array

Compiled = TypeVar("Compiled")

#: By default FFCx rounds table entries within 1e-6 of one, or 1e-9 of zero.
_EXACT_TABLES = {"table_rtol": 1e-13, "table_atol": 1e-13}


def compile_at(mesh: Mesh, expression: Expr, points: Array) -> Callable[[Array], Array]:
    """Compile an expression for points of the reference cell. Collective.

    Returns:
        A function, not collective, from cells to values of shape (cells, points, ...).
    """
    points = np.ascontiguousarray(points.reshape(-1, mesh.topology.dim))
    # FFCx names its cached code after a rounded, shortened print of the points; this is exact.
    digest = sha1(points.data).hexdigest()
    flags = [*jit.get_options()["cffi_extra_compile_args"], f"-DPOINTS_{digest}"]

    def build(options: dict[str, Any]) -> fem.Expression:
        return fem.Expression(
            expression,
            points,
            comm=MPI.COMM_SELF,
            form_compiler_options=dict(_EXACT_TABLES),
            jit_options=options | {"cffi_extra_compile_args": flags},
        )

    # FFCx lists the whole folder at every look-up, so many small ones are quicker than one.
    compiled = _first_rank_first(mesh.comm, build, f"apost/{digest[:2]}")
    return lambda cells: compiled.eval(mesh, cells)


def compile_form(mesh: Mesh, form: ufl.Form) -> fem.forms.CompiledForm:
    """Compile a form, for `dolfinx.fem.create_form` to bind to data. Collective."""
    exact = _EXACT_TABLES | {"scalar_type": np.float64}
    return _first_rank_first(mesh.comm, partial(fem.compile_form, MPI.COMM_SELF, form, exact))


def compile_c(comm: MPI.Comm, source: Path, declarations: str, **macros: int) -> ModuleType:
    """CFFI's module for a C file, kept beside the compiled forms. Collective."""
    code = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    code += source.read_text()
    name = f"apost_{source.stem}_{sha1((code + declarations).encode()).hexdigest()}"

    def build(options: dict[str, Any]) -> ModuleType:
        library = options["cache_dir"] / (name + EXTENSION_SUFFIXES[0])
        if not library.exists():
            ffi = cffi.FFI()
            ffi.cdef(declarations)
            ffi.set_source(name, code, extra_compile_args=["-O3", "-g0"])
            with TemporaryDirectory(dir=library.parent) as folder, redirect_stdout(StringIO()):
                Path(ffi.compile(folder)).replace(library)  # it is there whole, or not at all
        loader = ExtensionFileLoader(name, str(library))
        return module_from_spec(ModuleSpec(name, loader, origin=str(library)))

    return _first_rank_first(comm, build, "apost")


def _first_rank_first(
    comm: MPI.Comm, build: Callable[[dict[str, Any]], Compiled], folder: str = ""
) -> Compiled:
    """Call `build`, with DOLFINx's JIT options, on rank 0; the others then load what it cached."""
    cache = jit.get_options()["cache_dir"] / folder
    if comm.rank == 0:
        try:
            compiled = _recovering(build, cache)
        except Exception as error:
            comm.bcast(str(error))
            raise
    if (failure := comm.bcast(None)) is not None:
        raise RuntimeError(f"A form could not be compiled: {failure}")
    return compiled if comm.rank == 0 else _recovering(build, cache)


def _recovering(build: Callable[[dict[str, Any]], Compiled], cache: Path) -> Compiled:
    """Call `build`, and clear the claim of a process that died while it compiled the same code.

    FFCx claims a compilation by creating its C file, and others wait for that to be finished. Here
    a process also holds a shared lock, which ends with it. So a claim is stale if it is still
    unfinished when nobody holds that lock.
    """
    while True:
        try:
            with _locked(cache, fcntl.LOCK_SH) as locked:
                return build({"timeout": 1 if locked else 60, "cache_dir": cache})
        except TimeoutError as error:
            name = re.search(r"libffcx_\w+\.c", str(error))
            if not (locked and name):
                raise
        claim, finished = cache / name[0], cache / f"{name[0]}.cached"
        while claim.exists() and not finished.exists():
            with _locked(cache, fcntl.LOCK_EX | fcntl.LOCK_NB) as alone:
                if alone and not finished.exists():
                    claim.unlink(missing_ok=True)
            time.sleep(0.05)


@contextmanager
def _locked(cache: Path, mode: int) -> Iterator[bool]:
    """Hold the cache's lock. Yields False if it cannot be had, as where there are no locks."""
    file = None
    locked = False
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
        file = (cache / "apost.lock").open("a+")
        fcntl.flock(file, mode)
        locked = True
    try:
        yield locked
    finally:
        if file:
            file.close()
