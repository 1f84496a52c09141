"""Writing results: fields for ParaView, a history as CSV, and a summary as JSON."""

from __future__ import annotations

import csv
import io
import json
import platform
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from math import isfinite
from numbers import Real
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from apost._environment import __version__
from apost.arguments import check_integer, checked
from apost.estimators import Estimate
from apost.io.results.atomic import PathLike, write_text
from apost.io.results.sampling import geometry_degree, mesh_of
from apost.io.results.vtu import count_nodes, write_vtu
from apost.mesh.curved import why_flattened
from apost.mesh.quadrature import is_cellwise_constant
from apost.methods import Solution
from apost.methods.method import Method
from apost.parallel import together

#: It is raised when a key of the summary changes its meaning or goes; new keys leave it as it is.
SUMMARY_VERSION = 1
MAX_NODAL_DEGREE = 16


def write_fields(
    path: PathLike,
    *sources: Solution | Estimate | fem.Function | Mapping[str, Expr],
    degree: int | None = None,
    max_nodes: int | None = None,
) -> None:
    """Write fields of one mesh to one ``.vtu`` file for ParaView. Collective.

    What is constant in each cell becomes cell data. The rest becomes point data on Lagrange cells
    that share no nodes, so that jumps are kept.

    Args:
        path: The file, on a disk that all ranks share. It is replaced only by a whole file.
        sources: A `Solution` gives "potential", "flux", "permeability" (at cell centres) and, for
            `MHM`, "subregions". An `Estimate` gives "indicators", "reconstructed_potential",
            "reconstructed_flux" and, beside subregions, "subregion_indicators". A Function goes
            under its name, and a dict names Functions or UFL expressions.
        degree: The degree of the cells; by default that of the highest field. A lower one makes a
            smaller file of the same values at fewer nodes.
        max_nodes: Lowers the default degree, at most to the mesh's own, until there are no more.
    """
    named = [item for source in sources for item in _named_fields(source).items()]
    if not named:
        raise ValueError("There is nothing to write. Give a solution, an estimate or a Function.")
    names, mesh = [name for name, _ in named], mesh_of(*(field for _, field in named))
    with checked(mesh.comm, names=names, degree=degree, max_nodes=max_nodes):
        if Path(path).suffix != ".vtu":
            raise ValueError(f"The file's name must end in .vtu, unlike {Path(path).name!r}.")
        if degree is not None:
            check_integer("degree", degree, 1, MAX_NODAL_DEGREE)
        for name in names:
            if not (isinstance(name, str) and name.isprintable() and name):
                raise ValueError(f"A field's name must be printable text, not {name!r}.")
            if names.count(name) > 1:
                raise ValueError(f"Two fields are named {name!r}. Give them as {{name: field}}.")
    central = {"permeability"} if any(isinstance(s, Solution) for s in sources) else set()
    cellwise = {name: f for name, f in named if name in central or is_cellwise_constant(f)}
    nodal = {name: f for name, f in named if name not in cellwise}
    if degree is None:
        least = geometry_degree(mesh)
        degree = max([least, *map(_degree, nodal.values())])
        while max_nodes is not None and degree > least and count_nodes(mesh, degree) > max_nodes:
            degree -= 1
    write_vtu(path, mesh, degree, nodal, cellwise)


def _named_fields(source: object) -> Mapping[str, Expr]:
    if isinstance(source, Solution):
        found = {"potential": source.potential, "flux": source.flux}
        found |= {"permeability": source.problem.K, "subregions": source.subregions}
        return {name: field for name, field in found.items() if field is not None}
    if isinstance(source, Estimate):
        found = {"indicators": source.indicators}
        found |= {"reconstructed_potential": source.potential, "reconstructed_flux": source.flux}
        sums = source.subregion_indicators
        differ = not np.allclose(sums.x.array, source.indicators.x.array, rtol=1e-12, atol=0)
        if sums.function_space.mesh.comm.allreduce(differ, MPI.LOR):
            found["subregion_indicators"] = sums
        return found
    if isinstance(source, fem.Function):
        return {source.name: source}
    if isinstance(source, Mapping):
        return source
    raise TypeError(
        f"Cannot write a {type(source).__name__}. Give a Solution, an Estimate, a Function, or "
        "{name: expression}."
    )


def _degree(field: Expr) -> int:
    """A Function's degree; for an expression, that of its Functions but at least 2."""
    functions = [t for t in traverse_unique_terminals(field) if isinstance(t, fem.Function)]
    least = 1 if isinstance(field, fem.Function) else 2
    return max([least, *(f.ufl_element().embedded_superdegree for f in functions)])


def write_history(
    path: PathLike, history: Sequence[Mapping[str, Any]], *, comm: MPI.Comm = MPI.COMM_WORLD
) -> None:
    """Write one row per step as CSV, with numbers in full precision. Collective.

    Args:
        path: The file. It is replaced only by a whole file.
        history: Dicts of numbers or text, such as the `history` of an adaptive run. Text that a
            spreadsheet would take for a formula gets a leading apostrophe.
        comm: The ranks that call this function. The first one's history is written.
    """
    text = io.StringIO()
    with together(comm):
        if not isinstance(history, Sequence) or not all(isinstance(r, Mapping) for r in history):
            raise TypeError("history must be a list of dicts, such as an adaptive run's history.")
        keys = list(dict.fromkeys(key for row in history for key in row))
        rows: list[list[Any]] = (
            [keys, *([row.get(key) for key in keys] for row in history)] if keys else []
        )
        csv.writer(text).writerows([map(_inert, row) for row in rows])
    write_text(comm, path, text.getvalue())


def _inert(value: object) -> Real | str | None:
    if value is None or isinstance(value, Real):
        return value
    text = str(value)
    return "'" + text if text.lstrip().startswith(tuple("=+-@")) else text


def write_summary(
    path: PathLike, solution: Solution, estimate: Estimate | None = None, **extra: Any
) -> dict[str, Any]:
    """Write versions, settings and results as JSON, and return them. Collective.

    Args:
        path: The file. It is replaced only by a whole file.
        solution: The solution.
        estimate: Its estimate.
        extra: Further entries, such as ``history=run.history``: numbers, text, arrays, and lists
            and dicts of them. A number that is not finite is written as null.
    """
    complaint = "write_summary takes the results of apost.solve and of apost.estimate."
    if not isinstance(solution, Solution):
        raise TypeError(complaint)
    mesh = solution.problem.mesh
    with checked(mesh.comm):
        if not isinstance(estimate, Estimate | None):
            raise TypeError(complaint)
    summary = {
        "format": "apost-summary",
        "version": SUMMARY_VERSION,
        "software": {
            "apost": __version__,
            "dolfinx": dolfinx.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
        "ranks": mesh.comm.size,
        "mesh": {
            "cell": mesh.topology.cell_name(),
            "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
            "flattened": bool(why_flattened(mesh)),
        },
        "method": _settings(solution.method),
        "quadrature_degree": solution.problem.quadrature_degree,
        "petsc_options": solution.petsc_options,
        "unknowns": solution.num_global_dofs,
        "estimate": estimate and {key: getattr(estimate, key) for key in _ESTIMATE},
    }
    with together(mesh.comm):
        if taken := sorted(summary.keys() & extra.keys()):
            raise ValueError(f"The summary has its own {taken[0]!r}. Choose another name.")
        summary = _plain(summary | extra)
    write_text(mesh.comm, path, json.dumps(summary, indent=2) + "\n")
    return summary


_ESTIMATE = ("bound", "relative_bound", "lower_bound", "parts", "guaranteed", "reasons")


def _settings(method: Method) -> dict[str, Any]:
    """A method's name and parameters; of one such as cell tags, the name of its type."""
    given: dict[str, object] = (
        {f.name: getattr(method, f.name) for f in fields(method)} if is_dataclass(method) else {}
    )
    simple = Real | str | Sequence | np.ndarray | None
    described = {k: v if isinstance(v, simple) else type(v).__name__ for k, v in given.items()}
    return {"name": type(method).__name__, **described}


def _plain(value: Any) -> Any:
    """The value in the types of strict JSON."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if isfinite(value) else None
    if isinstance(value, int | str | Path | None):
        return str(value) if isinstance(value, Path) else value
    raise TypeError(f"A summary cannot hold a {type(value).__name__}. Give numbers or text.")
