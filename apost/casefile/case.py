"""From a case file to a problem, a method and quantities."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from apost.casefile.checks import at
from apost.casefile.domain import Domain
from apost.casefile.formula import formula
from apost.casefile.keys import METHODS, Settings
from apost.estimators import FlowRate, MeanPotential
from apost.io.reading import listing
from apost.methods.method import Method
from apost.parallel import anywhere
from apost.problem import Problem, Where


class Case:
    """What a case file describes. Creating it is collective, and solves nothing.

    Attributes:
        domain, problem, method: As their names say.
        exact: The exact potential, or None.
        outlets: The named parts of the Dirichlet boundary.
        quantities: The quantities to enclose, by name.
    """

    def __init__(self, settings: Settings, folder: Path, comm: MPI.Comm) -> None:
        self.domain = domain = Domain(settings, folder, comm)
        self.method = self._method(settings.get("method", {"name": "Mixed"}))
        keys = settings["problem"]
        self.exact = self._value(keys["exact"], "problem.exact") if "exact" in keys else None
        K = self._coefficient(keys.get("K", 1.0), "problem.K", everywhere=True)
        f = self._coefficient(keys.get("f", 0.0), "problem.f", everywhere=False)
        dirichlet, self.outlets = self._conditions(keys.get("dirichlet"), "problem.dirichlet")
        neumann, _ = self._conditions(keys.get("neumann"), "problem.neumann")
        with domain.naming("problem"):
            self.problem = Problem(
                domain.mesh,
                K if domain.K is None else domain.K,
                f,
                dirichlet,
                neumann,
                domain.data.facet_tags,
                keys.get("quadrature_degree"),
                cell_tags=domain.data.cell_tags,
            )
        self.quantities = {
            name: self._quantity(given, f"quantities.{name}")
            for name, given in settings.get("quantities", {}).items()
        }

    def _method(self, keys: Settings) -> Method:
        options = {key: value for key, value in keys.items() if key != "name"}
        with at("method"):
            if options.get("subregions") == "groups":
                if (tags := self.domain.data.cell_tags) is None:
                    raise ValueError("the mesh has no groups of cells. Give boxes, as [4, 4].")
                options["subregions"] = tags
            elif options.get("subregions") == "original":
                if (tags := self.domain.data.original_cells) is None:
                    raise ValueError("no cell of the file was split, so none holds a finer mesh.")
                options["subregions"] = tags
            elif "subregions" in options:
                options["subregions"] = tuple(options["subregions"])
            return METHODS[keys["name"]](**options)

    def _quantity(self, keys: Settings, key: str) -> FlowRate | MeanPotential:
        with self.domain.naming(key):
            quantity = (
                FlowRate(self.domain.facets(keys["flow_rate"]))
                if "flow_rate" in keys
                else MeanPotential(self.domain.cells(keys["mean_potential"]))
            )
            quantity._adjoint(self.problem)  # what it refuses is better refused before the solve
        return quantity

    def _conditions(self, given: Any, key: str) -> tuple[Any, dict[str, Where]]:
        """The boundary values for `Problem`, and the parts that they name."""
        if not isinstance(given, dict):
            return None if given is None else self._value(given, key), {}
        with at(key):
            parts = {name: self.domain.facets(name) for name in given}
            if same := [n for n in parts if list(parts.values()).count(parts[n]) > 1]:
                raise ValueError(f"{listing(same)} are the same facets. Give them one value.")
        return {parts[n]: self._value(v, f"{key}.{n}") for n, v in given.items()}, parts

    def _value(self, given: Any, key: str) -> Any:
        """A float or an array if there is no coordinate in it, and otherwise UFL."""
        if not isinstance(given, list):
            with at(key):
                return formula(given, self.domain.mesh) if isinstance(given, str) else float(given)
        if len(given) != (dim := self.domain.dim):
            raise ValueError(f"{key} has {len(given)} rows, but the mesh has {dim} dimensions.")
        if not isinstance(given[0], list):
            given = [[given[i] if i == j else 0 for j in range(dim)] for i in range(dim)]
        # Entries that read the same are one expression, so that the matrix is plainly symmetric.
        entries = {entry: self._value(entry, key) for row in given for entry in row}
        rows = [[entries[entry] for entry in row] for row in given]
        plain = all(isinstance(entry, float) for entry in entries.values())
        return np.array(rows) if plain else ufl.as_matrix(rows)

    def _coefficient(self, given: Any, key: str, *, everywhere: bool) -> Any:
        """One value, or one for each group of cells: numbers in a DG0 Function, plus formulas."""
        if not isinstance(given, dict):
            return self._value(given, key)
        mesh, dim = self.domain.mesh, self.domain.dim
        values = [self._value(value, f"{key}.{name}") for name, value in given.items()]
        shape = (dim, dim) if any(isinstance(value, list) for value in given.values()) else ()
        with at(key):
            group = self._group_of_cells(list(given), everywhere)
        table = np.zeros((len(values) + 1, *shape))  # the last row is for cells in no group
        numbers = fem.Function(fem.functionspace(mesh, ("DG", 0, shape) if shape else ("DG", 0)))
        index, result = fem.Function(fem.functionspace(mesh, ("DG", 0))), numbers
        for i, value in enumerate(values):
            if isinstance(value, float | np.ndarray):
                table[i] = value * np.eye(dim) if np.shape(value) != shape else value
            else:
                full = value * ufl.Identity(dim) if value.ufl_shape != shape else value
                result = ufl.conditional(abs(index - i) < 0.5, full, result)
        for function, rows in ((numbers, table[group]), (index, group)):
            dofs = function.function_space.dofmap.list[:, 0]
            function.x.array.reshape(rows.shape)[dofs] = rows
        return result

    def _group_of_cells(self, names: list[str], everywhere: bool) -> Any:
        """For each local cell, the position of its group among the names, or -1."""
        data, comm = self.domain.data, self.domain.mesh.comm
        position: dict[int, int] = {}
        for i, name in enumerate(names):
            for tag in self.domain.cell_tags(name):
                if position.setdefault(tag, i) != i:
                    raise ValueError(
                        f"the groups {names[position[tag]]!r} and {name!r} share cells. "
                        "Give each cell one value."
                    )
        cells = data.mesh.topology.index_map(self.domain.dim)
        group = np.full(cells.size_local + cells.num_ghosts, -1)
        if data.cell_tags is not None:
            tags, inverse = np.unique(data.cell_tags.values, return_inverse=True)
            found = np.array([position.get(tag, -1) for tag in tags.tolist()], int)
            group[data.cell_tags.indices] = found[inverse]
        if everywhere and anywhere(comm, group < 0):
            left = [n for n, t in data.cell_groups.items() if set(np.ravel(t)) - set(position)]
            raise ValueError(
                f"there is no value for {listing(left)}."
                if left
                else "some cells are in no group, and so have no value. Give them a group."
            )
        return group
