"""Compiling UFL with FFCx, so that no process ever waits for another one's compilation.

FFCx claims a compilation by a file in its cache, and a process that dies leaves that claim behind.
Here each object is compiled in a private folder, which is then renamed to its place in the cache.
A folder there is always complete, and that needs no locks, which many clusters lack.
"""

from __future__ import annotations

import shutil
import sysconfig
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from hashlib import sha1
from importlib.machinery import EXTENSION_SUFFIXES, ExtensionFileLoader, ModuleSpec
from importlib.util import module_from_spec
from io import StringIO
from pathlib import Path
from types import ModuleType
from typing import TypeVar
from uuid import uuid4

from mpi4py import MPI

import cffi
import ffcx
import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import Mesh
from ffcx.naming import compute_signature
from ufl.core.expr import Expr

from apost.parallel import Array, together

Compiled = TypeVar("Compiled")

#: By default FFCx rounds table entries within 1e-6 of one, or 1e-9 of zero.
_EXACT_TABLES = {"table_rtol": 1e-13, "table_atol": 1e-13}


def compile_at(
    mesh: Mesh, expression: Expr, points: Array, coordinates: Mesh | None = None
) -> Callable[[Array], Array]:
    """Compile an expression for points of the reference cell. Collective.

    It is evaluated on the mesh, or on another with the same topology and other `coordinates`.

    Returns:
        A function, not collective, from cells to values of shape (cells, points, ...).
    """
    points = np.ascontiguousarray(points.reshape(-1, mesh.topology.dim))

    def build(folder: Path) -> fem.Expression:
        return fem.Expression(
            expression,
            points,
            comm=MPI.COMM_SELF,
            form_compiler_options=dict(_EXACT_TABLES),
            jit_options={"cache_dir": folder},
        )

    # FFCx's signature holds a rounded, shortened print of the points. The digest is exact.
    signature = compute_signature([(expression, np.empty(0))], sha1(points.data).hexdigest())
    compiled = _cached(mesh.comm, signature, build)
    return lambda cells: compiled.eval(coordinates or mesh, cells)


def compile_form(mesh: Mesh, form: ufl.Form) -> fem.forms.CompiledForm:
    """Compile a form, for `dolfinx.fem.create_form` to bind to data. Collective."""

    def build(folder: Path) -> fem.forms.CompiledForm:
        options = _EXACT_TABLES | {"scalar_type": np.float64}
        return fem.compile_form(MPI.COMM_SELF, form, options, {"cache_dir": folder})

    return _cached(mesh.comm, compute_signature([form], ""), build)


def compile_c(comm: MPI.Comm, source: Path, declarations: str, **macros: int) -> ModuleType:
    """CFFI's module for a C file, kept beside the compiled forms. Collective."""
    code = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    code += source.read_text()
    name = f"apost_{source.stem}_{sha1((code + declarations).encode()).hexdigest()}"

    def build(folder: Path) -> ModuleType:
        library = folder / (name + EXTENSION_SUFFIXES[0])
        if not library.exists():
            ffi = cffi.FFI()
            ffi.cdef(declarations)
            ffi.set_source(name, code, extra_compile_args=["-O3", "-g0"])
            with redirect_stdout(StringIO()):
                ffi.compile(str(folder))
        loader = ExtensionFileLoader(name, str(library))
        return module_from_spec(ModuleSpec(name, loader, origin=str(library)))

    return _cached(comm, name, build)


def _cached(comm: MPI.Comm, signature: str, build: Callable[[Path], Compiled]) -> Compiled:
    """Call `build` with the object's own folder of the cache. It raises on all ranks or on none.

    The first rank compiles, and the others then load that, unless their cache is another one.
    """
    options = jit.get_options()
    toolchain = sysconfig.get_config_vars("CFLAGS", "SOABI"), ffcx.get_options(), options
    digest = sha1(f"{signature}{toolchain}".encode()).hexdigest()
    folder = options["cache_dir"] / "apost" / digest[:2] / digest[2:]
    for is_my_turn in (comm.rank == 0, comm.rank > 0):
        with together(comm):
            if is_my_turn:
                compiled = build(folder) if folder.exists() else _build_aside(build, folder)
    return compiled


def _build_aside(build: Callable[[Path], Compiled], folder: Path) -> Compiled:
    """Build in a private folder, and move that into place unless another process was quicker."""
    private = folder.with_name(f"unfinished-{uuid4().hex}")
    private.mkdir(parents=True)
    try:
        compiled = build(private)
        with suppress(OSError):
            private.rename(folder)
    except (AssertionError, NotImplementedError, RuntimeError) as error:
        raise ValueError(
            f"FFCx cannot compile an expression of the data or of the form: {error}"
        ) from error
    finally:
        shutil.rmtree(private, ignore_errors=True)
    return compiled
