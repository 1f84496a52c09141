"""Assembling a form in a discontinuous potential with DOLFINx, with or without ghost cells.

An integral over interior facets needs both cells, and the user's mesh may have no ghosts. So each
rank copies its cells and their neighbours into a serial mesh, on which its own rows are complete.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh
from scipy.sparse import csr_array

from apost.assembly.expansion import refusal
from apost.assembly.terms import domain_of
from apost.mesh.compile import compile_form
from apost.parallel import Array, Numbering
from apost.problem import Data


class Overlap:
    """A rank's cells, followed by their neighbours on other ranks. Its methods are collective.

    The mesh must be conforming.

    Attributes:
        numbers: The global number of each of these cells.
    """

    def __init__(self, data: Data) -> None:
        self._data, topology = data, data.topology
        count = len(data.cell.facets)
        sides = topology.cell_numbers[:, None] * count + np.arange(count)
        opposite = np.where(topology.boundary, sides, topology.links.combine(sides) - sides)
        remote = np.setdiff1d(opposite // count, topology.cell_numbers)
        self.numbers = np.concatenate([topology.cell_numbers, remote])
        self._cells = Numbering(data.comm, self.numbers, data.num_cells)
        order = np.argsort(self.numbers)
        self._neighbours = order[np.searchsorted(self.numbers, opposite // count, sorter=order)]
        self._opposite_facets = opposite % count

        geometry = data.mesh.geometry
        dofs = geometry.dofmaps[0][: data.num_cells]
        nodes = self._cells.gather(np.asarray(geometry.input_global_indices)[dofs])
        x = self._cells.gather(geometry.x[dofs, : data.cell.dim]).reshape(-1, data.cell.dim)
        _, first, local = np.unique(nodes, return_index=True, return_inverse=True)
        self._mesh: Mesh | None = None
        if data.num_cells:
            element = data.mesh.ufl_domain().ufl_coordinate_element()
            self._mesh = create_mesh(MPI.COMM_SELF, local.reshape(nodes.shape), element, x[first])
            self._mesh.topology.create_entity_permutations()
            self._index = np.argsort(self._mesh.topology.original_cell_index).astype(np.int32)

    def assemble(self, a: ufl.Form) -> csr_array:
        """The matrix of a form on a discontinuous space, with the dofs cell by cell.

        Only the rows and the columns of owned cells are complete.
        """
        bound = self._bind(a)
        if bound is None:
            return csr_array((0, 0))
        dofs = bound.function_spaces[0].dofmap.map()[self._index].ravel()
        return csr_array(fem.assemble_matrix(bound).to_scipy())[dofs][:, dofs]

    def vector(self, L: ufl.Form) -> Array:
        """The values of a linear form on such a space, of shape (owned cells, functions)."""
        bound = self._bind(L)
        if bound is None:
            return np.zeros((0, L.arguments()[0].ufl_element().dim))
        dofs = bound.function_spaces[0].dofmap.map()[self._index[: self._data.num_cells]]
        return fem.assemble_vector(bound).array[dofs]

    def _bind(self, a: ufl.Form) -> fem.Form | None:
        """The form, compiled and bound to the serial mesh; None on a rank without cells."""
        integrals, domains = [], dict[tuple, tuple[int, Array]]()
        for integral in a.integrals():
            kind = integral.integral_type()
            if kind not in ("cell", "exterior_facet", "interior_facet"):
                raise refusal(integral, "only the measures dx, ds and dS are available")
            if kind == "interior_facet" and isinstance(integral.subdomain_data(), list):
                raise refusal(integral, "dS takes its subdomains from MeshTags only")
            key = kind, integral.subdomain_id(), id(integral.subdomain_data())
            if key not in domains:
                domains[key] = len(domains), domain_of(self._data, integral)
            tag = domains[key][0]
            integrals.append(integral.reconstruct(subdomain_id=tag, subdomain_data=()))
        form = ufl.Form(integrals)
        compiled = compile_form(self._data.mesh, form)
        coefficients = {function: self._copy(function) for function in form.coefficients()}
        if self._mesh is None:
            return None

        subdomains: dict[fem.IntegralType, list[tuple[int, Array]]] = {}
        for (kind, *_), (tag, mask) in domains.items():
            entities = self._entities(kind, mask).astype(np.int32).ravel()
            subdomains.setdefault(fem.IntegralType[kind], []).append((tag, entities))
        space = fem.functionspace(self._mesh, form.arguments()[0].ufl_element())
        constants = {constant: constant for constant in form.constants()}
        spaces = [space] * len(form.arguments())
        return fem.create_form(compiled, spaces, self._mesh, subdomains, coefficients, constants)

    def _entities(self, kind: str, mask: Array) -> Array:
        """DOLFINx's integration entities, for a mask of owned cells or sides."""
        if kind == "cell":
            return self._index[np.flatnonzero(mask)]
        cells, facets = np.nonzero(mask)
        own = np.column_stack([self._index[cells], facets])
        if kind == "exterior_facet":
            return own
        neighbours = self._neighbours[mask]
        other = np.column_stack([self._index[neighbours], self._opposite_facets[mask]])
        # Each facet counts once, and all ranks agree on its "+" side.
        plus = self.numbers[cells] < self.numbers[neighbours]
        remote = neighbours >= self._data.num_cells
        return np.vstack([np.hstack([own, other])[plus], np.hstack([other, own])[~plus & remote]])

    def _copy(self, function: fem.Function) -> fem.Function | None:
        """The Function on the serial mesh, through its coefficients in the reference basis."""
        data, space = self._data, function.function_space
        values = function.x.array[_dofs(space)[: data.num_cells]]
        oriented = space.element.needs_dof_transformations and data.num_cells
        if oriented:
            orientation = data.mesh.topology.get_cell_permutation_info()[: data.num_cells]
            space.element.Tt_apply(values.reshape(-1), orientation, 1)
        values = self._cells.gather(values)
        if self._mesh is None:
            return None
        copy = fem.Function(fem.functionspace(self._mesh, space.ufl_element()))
        if oriented:
            orientation = self._mesh.topology.get_cell_permutation_info()[self._index]
            space.element.Tt_inv_apply(values.reshape(-1), orientation, 1)
        copy.x.array[_dofs(copy.function_space)[self._index]] = values
        return copy


def _dofs(space: fem.FunctionSpace) -> Array:
    """The dofmap with its blocks unrolled."""
    blocks, size = space.dofmap.list, space.dofmap.bs
    return (blocks[..., None] * size + np.arange(size)).reshape(len(blocks), size * blocks.shape[1])
