"""From a case file to a problem, a method and quantities."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from apost.casefile.checks import at
from apost.casefile.domain import Domain
from apost.casefile.formula import formula
from apost.casefile.grid import outlets
from apost.casefile.keys import METHODS, Settings
from apost.casefile.wells import wells_of
from apost.estimators.quantities import FlowRate, MeanPotential, Quantity, WellPotential, WellRate
from apost.io.meshes.tagged import cellwise
from apost.io.reading import listing, note
from apost.io.results.sampling import evaluator
from apost.mesh.quadrature import is_cellwise_constant
from apost.mesh.reference import reference_cell
from apost.methods.method import Method
from apost.parallel import Array, anywhere
from apost.problem import Problem, Where

#: A number, a matrix of numbers, or UFL.
Value: TypeAlias = float | Array | Expr


class Case:
    """What a case file describes. Creating it is collective, and solves nothing.

    Attributes:
        domain, problem, method: As their names say.
        exact: The exact potential, or None.
        outlets: The named Dirichlet and Robin parts.
        quantities: The quantities to enclose, by name.
        axes: The axes along which to enclose the effective permeability, by name.
    """

    def __init__(self, settings: Settings, folder: Path, comm: MPI.Comm) -> None:
        self.domain = domain = Domain(settings, folder, comm)
        keys = settings["problem"]
        if "mesh" in settings:
            self._use_permeability(keys)
        self.method = self._method(settings.get("method", {"name": "Mixed"}))
        self.exact = self._value(keys["exact"], "problem.exact") if "exact" in keys else None
        K = self._coefficient(keys.get("K", 1.0), "problem.K", everywhere=True)
        f = self._coefficient(keys.get("f", 0.0), "problem.f", everywhere=False)
        dirichlet, self.outlets = self._conditions(keys.get("dirichlet"), "problem.dirichlet")
        neumann, _ = self._conditions(keys.get("neumann"), "problem.neumann")
        robin, leaking = self._conditions(keys.get("robin"), "problem.robin")
        barriers, _ = self._conditions(keys.get("barriers", {}), "problem.barriers")
        self.outlets |= leaking
        c = self._coefficient(keys.get("reaction", 0.0), "problem.reaction", everywhere=False)
        gravity = self._gravity(keys["gravity"]) if "gravity" in keys else None
        wells = wells_of(settings.get("wells", {}), domain.data)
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
                reaction=c,
                gravity=gravity,
                robin=robin,
                barriers=domain.barriers | barriers,
                wells=wells,
            )
        self.quantities: dict[str, Quantity] = {}
        self.axes: dict[str, int] = {}
        for name, given in settings.get("quantities", {}).items():
            if (axis := given.get("effective_permeability")) is None:
                self.quantities[name] = self._quantity(given, f"quantities.{name}")
            elif axis not in "xyz"[: domain.dim]:
                raise ValueError(f"quantities.{name}: a mesh in two dimensions has no z.")
            else:
                self.axes[name] = "xyz".index(axis)

    def _use_permeability(self, keys: Settings) -> None:
        """Warn if the mesh file may hold a K that is not used; leave out the cells where K = 0."""
        if "K" not in keys:
            if unused := [
                name
                for name in self.domain.fields
                if name not in re.findall(r"\w+", str(list(keys.values())))
            ]:
                note(
                    f"K is 1, though the mesh has the fields {listing(unused)}. "
                    f'Under [problem], give K = "{unused[0]}" to use one, or else K = 1.'
                )
            return
        given, mesh = keys["K"], self.domain.mesh
        cells = np.arange(mesh.topology.index_map(self.domain.dim).size_local, dtype=np.int32)
        if isinstance(given, dict):
            with at("problem.K"):
                group = self._group_of_cells(list(given), everywhere=True)[cells]
            values = [self._value(value, f"problem.K.{name}") for name, value in given.items()]
        else:
            group, values = np.zeros(len(cells), int), [self._value(given, "problem.K")]
        closed = np.zeros(len(cells), bool)
        for i, value in enumerate(values):
            closed[group == i] = _vanishes(mesh, value, cells[group == i])
        if anywhere(mesh.comm, closed):
            with self.domain.naming("problem"):
                self.domain.leave_out(closed, outlets(keys))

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

    def _quantity(self, keys: Settings, key: str) -> Quantity:
        with self.domain.naming(key):
            quantity: Quantity
            if "flow_rate" in keys:
                weight = self._value(keys["weight"], "weight") if "weight" in keys else None
                quantity = FlowRate(self.domain.facets(keys["flow_rate"]), weight=weight)
            elif "mean_potential" in keys:
                quantity = MeanPotential(self.domain.cells(keys["mean_potential"]))
            elif "well_rate" in keys:
                quantity = WellRate(keys["well_rate"])
            else:
                quantity = WellPotential(keys["well_potential"])
            quantity.adjoint(self.problem)  # what it refuses is better refused before the solve
        return quantity

    def _conditions(self, given: Any, key: str) -> tuple[Any, dict[str, Where]]:
        """The values on facets for `Problem`, or pairs of values; and the parts that they name."""

        def datum(own: Any, key: str) -> Value | tuple[Value, ...]:
            is_pair = isinstance(own, list)
            return tuple(self._value(v, key) for v in own) if is_pair else self._value(own, key)

        if not isinstance(given, dict):
            return None if given is None else datum(given, key), {}
        with at(key):
            parts = {name: self.domain.facets(name) for name in given}
            if same := [n for n in parts if list(parts.values()).count(parts[n]) > 1]:
                raise ValueError(f"{listing(same)} are the same facets. Give them one value.")
        return {parts[n]: datum(v, f"{key}.{n}") for n, v in given.items()}, parts

    def _gravity(self, given: list[Any]) -> Value:
        if len(given) != (dim := self.domain.dim):
            raise ValueError(f"problem.gravity needs {dim} values, one for each axis of the mesh.")
        entries = [self._value(entry, "problem.gravity") for entry in given]
        plain = all(isinstance(entry, float) for entry in entries)
        return np.array(entries) if plain else ufl.as_vector(entries)

    def _value(self, given: float | str | list[Any], key: str) -> Value:
        """A float or an array if there is no coordinate in it, and otherwise UFL."""
        if not isinstance(given, list):
            with at(key):
                if not isinstance(given, str):
                    return float(given)
                return formula(given, self.domain.mesh, self.domain.fields)
        if len(given) != (dim := self.domain.dim):
            raise ValueError(f"{key} has {len(given)} rows, but the mesh has {dim} dimensions.")
        if not isinstance(given[0], list):
            given = [[given[i] if i == j else 0 for j in range(dim)] for i in range(dim)]
        # Entries that read the same are one expression, so that the matrix is plainly symmetric.
        entries = {entry: self._value(entry, key) for row in given for entry in row}
        rows = [[entries[entry] for entry in row] for row in given]
        plain = all(isinstance(entry, float) for entry in entries.values())
        return np.array(rows) if plain else ufl.as_matrix(rows)

    def _coefficient(self, given: Any, key: str, *, everywhere: bool) -> Value:
        """One value, or one for each group of cells: numbers in a DG0 Function, plus formulas."""
        if not isinstance(given, dict):
            return self._value(given, key)
        mesh, dim = self.domain.mesh, self.domain.dim
        values = [self._value(value, f"{key}.{name}") for name, value in given.items()]
        shape = (
            (dim, dim)
            if any(
                getattr(value, "ufl_shape", ()) or isinstance(value, np.ndarray) for value in values
            )
            else ()
        )
        with at(key):
            group = self._group_of_cells(list(given), everywhere)
        table = np.zeros((len(values) + 1, *shape))  # the last row is for cells in no group
        formulas: dict[int, Expr] = {}
        for i, value in enumerate(values):
            if isinstance(value, float | np.ndarray):
                table[i] = value * np.eye(dim) if np.shape(value) != shape else value
            else:
                formulas[i] = value * ufl.Identity(dim) if value.ufl_shape != shape else value
        result, index = cellwise(mesh, table[group], key), cellwise(mesh, group, "group")
        for i, value in formulas.items():
            result = ufl.conditional(abs(index - i) < 0.5, value, result)
        return result

    def _group_of_cells(self, names: list[str], everywhere: bool) -> Array:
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


def _vanishes(mesh: Mesh, K: Value, cells: Array) -> Array:
    """Whether K, or an entry of its diagonal, is 0 throughout each cell. Collective."""
    if isinstance(K, float | np.ndarray):
        return np.full(len(cells), 0 in np.diag(np.atleast_2d(K)))
    if not is_cellwise_constant(K):
        return np.zeros(len(cells), bool)
    centre = reference_cell(mesh.topology.cell_name()).centre
    entries = evaluator(mesh, K, centre[None])(cells)[:, 0]
    return (entries[:, :: mesh.topology.dim + 1] == 0).any(axis=1)
