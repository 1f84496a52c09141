"""Triangles of given sizes around an outline, by Gmsh. Nothing here is collective."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from apost.adaptivity.outline import Outline
from apost.parallel import Array, unique_rows

#: The least size, as a share of the domain's, at which Gmsh's Delaunay kernel is reliable.
FINEST = 1e-6

_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,
    "Geometry.AutoCoherence": 0,
    "Mesh.Algorithm": 5,  # Delaunay follows steep sizes best
    "Mesh.ElementOrder": 1,
    "Mesh.LcIntegrationPrecision": 1e-4,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMax": 1,
    "Mesh.MeshSizeMin": FINEST,
    "Mesh.RecombineAll": 0,
    "Mesh.SubdivisionAlgorithm": 0,
}


def load_gmsh() -> Any:
    """The module `gmsh`, or an error that says how to get it."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(
            f'Remeshing needs Gmsh, which did not load ({error}). Install "apost[gmsh]", '
            'or use strategy="cells".'
        ) from error
    return gmsh


def triangulate(outline: Outline, corners: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """Mesh a box around the outline, with edges along all its lines.

    Args:
        outline: The lines.
        corners: Triangles that cover the domain, shape (n, 3, 2).
        sizes: The edge length wanted at each of their corners.

    Returns:
        The points, the triangles, and the line on which each of their sides lies, or -1.
    """
    origin, scale = outline.points.min(axis=0), np.ptp(outline.points, axis=0).max()
    ends = (outline.points - origin) / scale
    with _model() as gmsh:
        _draw(gmsh, ends, outline.lines)
        view = gmsh.view.add("sizes")
        try:
            scaled = np.pad((corners - origin) / scale, ((0, 0), (0, 0), (0, 1))).mT
            rows = np.column_stack([scaled.reshape(-1, 9), sizes / scale])
            gmsh.view.addListData(view, "ST", len(rows), rows.ravel())
            fields = gmsh.model.mesh.field
            fields.setAsBackgroundMesh(field := fields.add("PostView"))
            fields.setNumber(field, "ViewTag", view)
            fields.setNumber(field, "UseClosest", 0)  # few triangles outside the domain
            gmsh.model.mesh.generate(2)
        finally:
            gmsh.view.remove(view)
        mesh = gmsh.model.mesh
        nodes, coordinates, _ = mesh.getNodes()
        triangles = mesh.getElementsByType(2)[1].astype(np.int64).reshape(-1, 3)
        pieces = [mesh.getElementsByType(1, 1 + i)[1] for i in range(len(outline.lines))]
        at_ends = [mesh.getNodes(0, 1 + i)[0][0] for i in range(len(ends))]

    x = np.zeros((int(nodes.max()) + 1, 2))
    x[nodes] = origin + scale * coordinates.reshape(-1, 3)[:, :2]
    edges = np.concatenate(pieces).astype(np.int64).reshape(-1, 2)
    line = np.repeat(np.arange(len(pieces)), [len(piece) // 2 for piece in pieces])
    # Put nodes back on their lines, from which scaling and round-off have moved them.
    start, end = outline.points[outline.lines[line]].transpose(1, 0, 2)[:, :, None]
    along = np.vecdot(x[edges] - start, end - start) / np.vecdot(end - start, end - start)
    x[edges] = start + along[..., None] * (end - start)
    x[at_ends] = outline.points

    facets = triangles[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2)
    distinct, number = unique_rows(np.sort(np.concatenate([facets, edges]), axis=1))
    if not np.isin(number[len(facets) :], number[: len(facets)]).all():
        raise RuntimeError('Gmsh did not keep all boundaries and interfaces. Use strategy="cells".')
    lines = np.full(len(distinct), -1)
    lines[number[len(facets) :]] = line
    return x, triangles, lines[number[: len(facets)]].reshape(-1, 3)


def _draw(gmsh: Any, points: Array, lines: Array) -> None:
    """A box with the lines embedded, so that holes and junctions need no loops of their own."""
    geo, (right, top) = gmsh.model.geo, points.max(axis=0) + 0.25
    box = [(-0.25, -0.25), (right, -0.25), (right, top), (-0.25, top)]
    tags = [geo.addPoint(x, y, 0) for x, y in [*points, *box]]
    inner = [geo.addLine(tags[a], tags[b]) for a, b in lines]
    frame = [geo.addLine(tags[-1 - i], tags[-1 - (i + 1) % 4]) for i in range(4)]
    surface = geo.addPlaneSurface([geo.addCurveLoop(frame)])
    geo.synchronize()
    gmsh.model.mesh.embed(1, inner, 2, surface)


@contextmanager
def _model() -> Iterator[Any]:
    """Gmsh with an empty model. A session that the user has open is left as it was."""
    gmsh = load_gmsh()
    with ExitStack() as undo:
        if gmsh.isInitialized():
            undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            undo.callback(gmsh.finalize)
        for name, value in _OPTIONS.items():
            undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        gmsh.model.add("apost")
        undo.callback(gmsh.model.remove)
        yield gmsh
