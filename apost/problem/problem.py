"""The boundary value problem."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr

from apost.arguments import check_integer, checked
from apost.mesh.geometry import Geometry
from apost.mesh.topology import Topology
from apost.mesh.transfer import MeshTransfer
from apost.parallel import anywhere
from apost.problem.boundary import Boundary, Part, Where
from apost.problem.checks import check_connected, check_mesh, check_tags
from apost.problem.completions import Completions, check_wells
from apost.problem.conditions import RobinPart, check_barriers_given, locate_parts
from apost.problem.conversion import Converter, has_vanished
from apost.problem.data import Data
from apost.problem.dirichlet_bcs import update_interpolants
from apost.problem.medium import Equation
from apost.problem.snapshot import Snapshot
from apost.problem.wells import Well

#: The attributes that hold the arguments of `Problem`.
_ARGUMENTS = (
    *("mesh", "K", "f", "reaction", "gravity", "dirichlet", "neumann", "robin", "barriers"),
    *("wells", "facet_tags", "cell_tags", "quadrature_degree"),
)
_IN_CELLS = ("K", "f", "reaction", "gravity")
_CONDITIONS = ("dirichlet", "neumann", "robin", "barriers")


class Problem:
    """The problem div sigma + c u = f, with flux sigma = -K (grad u - g). Collective.

    All data may be numbers, UFL expressions, Constants or Functions, of this mesh or of the one
    that it is a submesh of. The next `solve` or `estimate` sees changes to a Constant, a Function
    or the mesh's coordinates, and new values of the attributes, as in ``problem.f = 2.0``.
    Boundary that no condition names has no flow. With no Dirichlet part, Robin part or
    reaction, u has zero mean.

    `K`, `f`, `reaction` and `gravity` may also be ``{cell tag: value}``, with the key None for all
    other cells. Without that key, `f` and `reaction` are zero there.

    Args:
        mesh: Triangles, quadrilaterals, tetrahedra or hexahedra.
        K: A positive scalar, or a symmetric positive definite matrix.
        f: The source.
        dirichlet: Values of u, as ``{where: value}`` or as one value for all the boundary that
            the others leave. `where` is a tag in `facet_tags`, a tuple of tags, a marker
            ``x -> bool`` that holds at all vertices of a boundary facet, or an `Interior` one.
            A list of DOLFINx's `DirichletBC` fixes the facets all of whose dofs it holds.
        neumann: Values of the outward flux sigma . n on the boundary, given in the same way.
        facet_tags: The tags that `where` refers to.
        quadrature_degree: The degree of the rule that integrates K in the solvers, and of the
            first rule tried on other data. By default it follows the method's degree.
        cell_tags: The tags that the data and `MeanPotential` refer to.
        reaction: The coefficient c, which is zero or more.
        gravity: The vector g.
        robin: Pairs (alpha, u_R), given as `dirichlet` is, for sigma . n = alpha (u - u_R) with
            alpha > 0. On interior facets, that much leaves the domain.
        barriers: ``{where: R}`` for interior facets, across which u drops by R sigma . n along n.
            An R of ``inf`` seals them. Here a plain marker selects interior facets.
        wells: A list of `Well`. They become a part of the attributes `f` and `reaction`.

    Attributes:
        dirichlet, neumann, robin, barriers: ``{where: UFL value}``, or a pair of values; the key
            None stands for the remaining boundary.
    """

    def __init__(
        self,
        mesh: Mesh,
        K: Any = 1.0,
        f: Any = 0.0,
        dirichlet: Any = None,
        neumann: Any = None,
        facet_tags: MeshTags | None = None,
        quadrature_degree: int | None = None,
        *,
        cell_tags: MeshTags | None = None,
        reaction: Any = 0.0,
        gravity: Any = None,
        robin: Any = None,
        barriers: Mapping[Where, Any] | None = None,
        wells: Sequence[Well] = (),
    ) -> None:
        check_mesh(mesh)
        self.mesh, self.K, self.f, self.reaction, self.gravity = mesh, K, f, reaction, gravity
        self.dirichlet, self.neumann, self.robin = dirichlet, neumann, robin
        self.barriers: Any = barriers
        self.facet_tags, self.cell_tags = facet_tags, cell_tags
        self.wells, self.quadrature_degree = wells, quadrature_degree
        self._check_arguments(mesh)

        self.topology = _topology_of(mesh)
        self.boundary = Boundary(self.topology, facet_tags)
        self.completions = Completions(self.topology, ())
        self._converter, self._is_frozen = Converter(self.topology), False
        self._data: Data | None = None
        self._by_tag: set[str] = set()
        self._as_transferred: Snapshot | None = None
        self._was_assigned = False
        self._convert(set(_ARGUMENTS))
        self.data()

    def data(self) -> Data:
        """The data as they are now, frozen. They are proven anew only after a change. Collective.

        This is the one place that notices changes: by assignment, in place, or to the mesh.
        """
        comm, known = self.topology.comm, self._data
        assigned = set().union(*comm.allgather(self._assigned()))
        self._update_copies()
        moved = known is not None and anywhere(comm, not known.geometry.frame.is_current())
        if known and self._is_frozen and not (assigned or moved) and known.snapshot.is_current():
            return known
        self._is_frozen = False  # until all below has succeeded
        if moved:
            self.completions.check_movable()
            self.topology = _moved(self.topology.uncut)
        if assigned:
            self._check_arguments(self.topology.mesh)
            self._convert(assigned)
            self._was_assigned = True
            self._update_copies()
        self.topology = self._equation.parts.cut(self.topology)
        self.completions.update(self.topology.uncut, self.K)
        data = Data(self.topology, self._equation, self.quadrature_degree)
        check_connected(data)
        self._data, self._is_frozen = data, True
        return data

    def _update_copies(self) -> None:
        """Renew the Functions that stand for others: of the mesh's parent, or of DirichletBCs."""
        self._converter.restriction.update()
        update_interpolants(part.value for part in self._equation.parts.dirichlet)

    def _arguments(self) -> dict[str, Any]:
        """The attributes that a user may assign."""
        return {name: getattr(self, name) for name in _ARGUMENTS}

    def _note_arguments(self) -> None:
        """Remember each of them, and what it holds if it is a dict."""
        self._noted = {
            name: (value, dict(value) if isinstance(value, dict) else {})
            for name, value in self._arguments().items()
        }

    def _assigned(self) -> set[str]:
        """The names of those that have other values than at the last `_note_arguments`."""
        now = self._arguments()
        return {name for name in now if not _is_same(now[name], *self._noted[name])}

    def is_edited(self) -> bool:
        """Whether a `transferred` problem has had changes of its own. Collective.

        It shares its Constants with the original, so they do not count.
        """
        self.data()
        first = self._as_transferred
        return first is not None and (self._was_assigned or not first.is_current(fem.Function))

    def _check_arguments(self, mesh: Mesh) -> None:
        with checked(mesh.comm, **self._arguments()):
            if self.mesh is not mesh:
                raise ValueError("A problem keeps its mesh. For another one, make a new Problem.")
            check_barriers_given(mesh, self.barriers)
            check_wells(self.wells)
            check_tags(mesh, self.facet_tags, mesh.topology.dim - 1, "facet_tags")
            check_tags(mesh, self.cell_tags, mesh.topology.dim, "cell_tags")
            if self.quadrature_degree is not None:
                check_integer("quadrature_degree", self.quadrature_degree, 0, 128)

    def _convert(self, names: set[str]) -> None:
        """Turn the attributes of these names into UFL, and state the equation anew."""
        topology, convert, dim = self.topology.uncut, self._converter, self.topology.dim
        by_tag = {name for name in _IN_CELLS if isinstance(getattr(self, name), Mapping)}
        if "cell_tags" in names and (stale := sorted(self._by_tag - names)):
            raise ValueError(f"{stale[0]} was given by the former cell_tags. Assign it again too.")
        tags, own = self.cell_tags, self.completions.taken_from
        K = convert.in_cells(self.K, "K", tags, (), (dim, dim))
        f = convert.in_cells(own(self.f), "f", tags, (), rest=0.0)
        reaction = convert.in_cells(own(self.reaction), "reaction", tags, (), rest=0.0)
        gravity = self.gravity
        if gravity is not None:
            gravity = convert.in_cells(gravity, "gravity", tags, (dim,))
        f_vanished = has_vanished(self.f) if "f" in names else self._equation.f_vanished

        conditions = self.dirichlet, self.neumann, self.robin, self.barriers
        boundary = self.boundary
        if names & {*_CONDITIONS, "facet_tags"}:
            conditions = (
                convert.conditions(self.dirichlet, "dirichlet"),
                convert.conditions(self.neumann, "neumann"),
                convert.robin(self.robin),
                convert.barriers(self.barriers),
            )
            given: dict[str, Any] = dict(zip(_CONDITIONS, conditions, strict=True))
            assigned = [where for name in names & given.keys() for where in given[name]]
            boundary = boundary.renewed(self.facet_tags, assigned)
            parts = locate_parts(topology, boundary, *conditions)
        else:
            parts = self._equation.parts
        wells = Completions(topology, self.wells) if "wells" in names else self.completions
        f, reaction, bores = wells.added_to(f, reaction, gravity)

        # Nothing is changed before all has been accepted.
        self.K, self.f, self.reaction, self.gravity = K, f, reaction, gravity
        self.dirichlet, self.neumann, self.robin, self.barriers = conditions
        self.boundary, self.completions, self.wells = boundary, wells, wells.wells
        self._equation: Equation = Equation(K, f, reaction, gravity, parts, bores, f_vanished)
        self._by_tag = by_tag | (self._by_tag - names)
        self._note_arguments()

    def transferred(self, transfer: MeshTransfer) -> Problem:
        """This problem on a new mesh, whose facets keep their parents' conditions. Collective."""
        self.data()
        equation, terms = self._equation, self.completions.terms
        if not all(transfer.follows(part.sides) for part in equation.parts.all):
            raise ValueError("The new mesh follows the boundary parts of another problem.")
        old = [*equation.expressions, *(equation.bores or ()), *([] if terms is None else [terms])]
        copies = dict(zip(map(id, old), transfer.expressions(old), strict=True))

        def moved(datum: Any) -> Any:
            return None if datum is None else copies[id(datum)]

        new = copy(self)
        new.mesh, new.topology = transfer.mesh, Topology(transfer.mesh)
        new._equation = equation.mapped(transfer.side_values, moved)
        new.K, new.f, new.reaction, new.gravity = new._equation[:4]
        new.dirichlet = {where: moved(value) for where, value in self.dirichlet.items()}
        new.neumann = {where: moved(value) for where, value in self.neumann.items()}
        new.robin = {where: (moved(a), moved(b)) for where, (a, b) in self.robin.items()}
        new.barriers = {where: moved(R) for where, R in self.barriers.items()}
        new.completions = self.completions.transferred(transfer, moved(terms))
        new.facet_tags, new.cell_tags = (
            None if tags is None else transfer.tags(tags)
            for tags in (self.facet_tags, self.cell_tags)
        )
        new.boundary = self.boundary.transferred(transfer, new.topology, new.facet_tags)
        new._converter, new._data, new._was_assigned = Converter(new.topology), None, False
        new._note_arguments()
        new._as_transferred = new.data().snapshot
        return new

    def adjoint(self, f: Expr, weight: Part) -> Problem:
        """The problem with this one's operator, the source `f`, and no gravity or Neumann flux.

        Its u_D and u_R are the `weight`'s value on the weight's sides, and zero on the others.
        """
        data, other, zero = self.data(), copy(self), fem.Constant(self.mesh, 0.0)
        parts = self._equation.parts
        fixed, pieces = parts.union(parts.dirichlet), (weight, Part(~weight.sides, zero))
        robin = [RobinPart(p.sides & m, p.alpha, z) for p in parts.robin for m, z in pieces]
        parts = parts._replace(
            dirichlet=[Part(fixed & sides, z) for sides, z in pieces],
            neumann=[Part(parts.union(parts.neumann), zero)],
            robin=[part for part in robin if anywhere(self.mesh.comm, part.sides)],
        )
        other.f, other.gravity = f, None
        other.dirichlet, other.neumann, other.robin = {}, {}, {}
        other._equation = Equation(self.K, f, self.reaction, None, parts)
        other._note_arguments()
        other._data = Data(self.topology, other._equation, self.quadrature_degree, like=data)
        return other


def _is_same(now: Any, before: Any, items: dict[Any, Any]) -> bool:
    """Whether an attribute is the very same object; and if a dict, holds the very same items."""
    if now is not before or not isinstance(now, dict):
        return now is before
    return now.keys() == items.keys() and all(now[key] is items[key] for key in now)


def _topology_of(mesh: Mesh) -> Topology:
    topology = Topology(mesh)
    for reason in topology.reasons:
        warnings.warn(f"No bound on this mesh is guaranteed: {reason}.", stacklevel=3)
    return topology


def _moved(before: Topology) -> Topology:
    """The topology after the nodes have moved: facets hang or overlap by their coordinates."""
    Geometry(before)  # it names a cell that has left its hanging nodes, or is tangled
    topology = _topology_of(before.mesh)
    if anywhere(before.comm, topology.boundary != before.boundary):
        raise ValueError("The mesh has moved so that its boundary is another. Make a new Problem.")
    return topology
