"""Proven intervals for the effective permeability of a box."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, create_submesh

from apost.adaptivity import adapt
from apost.arguments import check_integer, check_real, checked
from apost.estimators import Enclosure, FlowRate, enclose
from apost.mesh.curved import map_element, restrict, why_flattened
from apost.mesh.tags import UNTAGGED, create_tags
from apost.mesh.topology import declare_boundary
from apost.mesh.transfer import MeshTransfer
from apost.methods import Mixed, solve
from apost.methods.method import Method
from apost.parallel import Array, Numbering, anywhere, components, largest, together
from apost.problem import Problem, Where
from apost.problem.boundary import Part
from apost.solvers.options import Options

__all__ = ["effective_permeability"]

_INLET, _OUTLET = 1, 2
#: A vertex lies on a side of the box if it is off by at most this share of its cell's width.
_SLACK = 1e-5


def effective_permeability(
    mesh: Mesh,
    K: Any,
    *,
    barriers: Mapping[Where, Any] | None = None,
    facet_tags: MeshTags | None = None,
    box: Any = None,
    axes: Sequence[int] | None = None,
    method: Method | None = None,
    rtol: float | None = None,
    max_steps: int = 20,
    petsc_options: Options | None = None,
) -> tuple[Enclosure, ...]:
    """Enclose the effective permeability of a box along each axis. Collective.

    It is Q L / A, where Q is the true flow when u drops by 1 along the box's length L, no flow
    crosses its other sides, and A is its cross-section. What the mesh leaves out of the box is
    impermeable.

    Args:
        mesh: The mesh.
        K: The permeability, as for `Problem`.
        barriers, facet_tags: As for `Problem`.
        box: The lowest and the highest corner of a box that cuts no cell; by default the mesh's
            bounding box.
        axes: The axes, counted from 0; by default all.
        method: By default ``Mixed(1, 1)``.
        rtol: If given, cells are refined until the interval is at most this share of its upper
            end wide, or `max_steps` are used up.
        max_steps: As for `adapt`.
        petsc_options: As for `solve`.

    Returns:
        One interval per axis.
    """
    # It is never solved. The reaction lets it have pieces that are sealed all round.
    whole = Problem(mesh, K, facet_tags=facet_tags, barriers=barriers, reaction=1.0)
    dim, method = mesh.topology.dim, Mixed(1, 1) if method is None else method
    with checked(mesh.comm, axes=axes, method=method, rtol=rtol, box=box is None):
        if not isinstance(axes, Sequence | None):
            raise TypeError(f"axes must be a sequence such as (0, 1), not {axes!r}.")
        for axis in axes or ():
            check_integer("An axis", axis, 0, dim - 1)
        if rtol is not None:
            check_real("rtol", rtol, 0, 1)
    corners, inside, on_side = _fit(whole, box)
    lengths = corners[1] - corners[0]

    def along(axis: int) -> Enclosure:
        problem = _experiment(whole, inside, on_side[..., axis])
        if problem is None:
            nothing = whole.data().spaces.cellwise(np.zeros(len(inside)), "indicators")
            reasons, flattened = whole.topology.reasons, bool(why_flattened(mesh))
            return Enclosure(0.0, 0.0, not reasons, reasons, nothing, flattened)
        flow = _flow(problem, method, rtol, max_steps, petsc_options)
        factor = float(lengths[axis] ** 2 / lengths.prod())
        flow.indicators.x.array[:] *= np.sqrt(factor)
        return replace(
            flow,
            lower=factor * max(flow.lower, 0.0),
            upper=factor * flow.upper,
            round_off=factor * flow.round_off,
        )

    return tuple(along(axis) for axis in (range(dim) if axes is None else axes))


def _fit(whole: Problem, box: Any) -> tuple[Array, Array, Array]:
    """The box, its cells, and whether sides lie on its faces: shape (2, cells, facets, axes)."""
    data = whole.data()
    x = data.geometry.origin[:, None] + data.geometry.nodes
    if box is None:
        box = [[sign * largest(data.comm, sign * axis) for axis in x.T] for sign in (-1, 1)]
    with together(data.comm):
        corners = np.asarray(box, float)
        if corners.shape != (2, data.cell.dim) or not np.all(np.diff(corners, axis=0) > 0):
            raise ValueError(
                f"box must be a lowest and a highest corner of {data.cell.dim} coordinates, "
                f"not {box}."
            )
    slack = _SLACK * np.ptp(x, axis=1, keepdims=True)
    depth = np.stack([x - corners[0], corners[1] - x]) / slack
    inside = (depth >= -1).all(axis=(0, 2, 3))
    apart = (depth <= 1).all(axis=2).any(axis=(0, 2))
    with together(data.comm):
        if (cut := ~inside & ~apart).any():
            raise ValueError(
                f"The box cuts the cell at {data.geometry.place(cut.argmax())}. "
                "Put its sides on facets of the mesh."
            )
    if not anywhere(data.comm, inside):
        raise ValueError(f"The box {corners.tolist()} holds no cell of the mesh.")
    of_facets = np.array(map_element(data.mesh).entity_closure_dofs[data.cell.dim - 1])
    on_face = (np.abs(depth[:, :, of_facets]) <= 1).all(axis=3)
    return corners, inside, on_face & inside[:, None, None]


def _experiment(whole: Problem, inside: Array, ends: Array) -> Problem | None:
    """The flow through the cells that connect both ends, or None if there are none."""
    topology, comm = whole.topology, whole.mesh.comm
    links = np.where(inside[:, None], topology.links.indices, -1)
    pieces = Numbering.from_keys(comm, components(Numbering(comm, links, topology.links.size)))
    flowing = pieces.combine(ends.any(axis=2).T).all(axis=1)
    if not anywhere(comm, flowing):
        return None
    walls = topology.uncut.boundary | (topology.uncut.links.combine(~flowing[:, None]) > 0)
    barriers = [*whole.data().barriers, Part(topology.sealed, fem.Constant(whole.mesh, np.inf))]
    barriers = [Part(sides & ~walls, R) for sides, R in barriers if anywhere(comm, sides & ~walls)]
    masks = [*ends, *(part.sides for part in barriers)]
    mesh, tags = whole.mesh, np.select(masks, range(_INLET, _INLET + len(masks)), UNTAGGED)
    K, *resistances = whole.K, *(part.value for part in barriers)
    if anywhere(comm, ~flowing):
        chosen = np.flatnonzero(flowing).astype(np.int32)
        mesh, cell_map, *_ = create_submesh(mesh, topology.dim, chosen)
        cells = cell_map.sub_topology_to_topology(np.arange(len(chosen), dtype=np.int32), False)
        declare_boundary(mesh, walls[cells], topology.reasons)
        parents = topology.cell_numbers[cells], topology.side_numbers[cells]
        restrict(whole.mesh, mesh, parents[0])
        K, *resistances = MeshTransfer(topology, mesh, *parents).expressions([K, *resistances])
        tags = tags[cells]
    facet_tags = create_tags(mesh, topology.dim - 1, tags)
    return Problem(
        mesh,
        K,
        dirichlet={_INLET: 1.0, _OUTLET: 0.0},
        facet_tags=facet_tags,
        barriers=dict(enumerate(resistances, start=_OUTLET + 1)),
    )


def _flow(
    problem: Problem, method: Method, rtol: float | None, max_steps: int, options: Options | None
) -> Enclosure:
    outflow = FlowRate(_OUTLET)
    if rtol is None:
        return enclose(solve(problem, method, options), outflow)
    run = adapt(
        problem, method, 0, max_steps, quantity=outflow, petsc_options=options, verbose=False
    )
    for flow in filter(None, (step.enclosure for step in run)):
        if flow.upper - flow.lower <= max(rtol * flow.upper, 2 * flow.round_off):
            break
    return flow
