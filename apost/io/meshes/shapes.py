"""The shapes of elements, and how a mesh of several shapes is split into simplices."""

from __future__ import annotations

import basix
import numpy as np

from apost.parallel import Array


def jacobians(cell_type: str, x: Array, at: Array | None = None) -> Array:
    """det J of the map from the reference cell, with shape (cells, points).

    Args:
        cell_type: Basix's name.
        x: The cells' corners, with shape (cells, corners, dim).
        at: Reference points; by default the corners, or one of them on a simplex.
    """
    cell = basix.CellType[cell_type]
    element = basix.create_element(basix.ElementFamily.P, cell, 1)
    if at is None:
        at = basix.geometry(cell)[: 1 if x.shape[1] == x.shape[2] + 1 else None]
    gradients = element.tabulate(1, at)[1:, :, :, 0].round(14)  # so that a flat corner gives 0
    x = x - x[:, :1]
    return np.stack([np.linalg.det(g @ x) for g in gradients.swapaxes(0, 1)], axis=1)


def near(x: Array) -> str:
    """The midpoint of some corners, for a message."""
    return "(" + ", ".join(f"{c:.9g}" for c in x.mean(axis=0)) + ")"


def halves(quadrilaterals: Array, start: Array) -> Array:
    """Each one's two triangles, shape (n, 2, 3), on the diagonal from its corner `start`."""
    local = start[:, None, None] ^ np.array([[0, 1, 3], [0, 2, 3]])
    return np.take_along_axis(quadrilaterals[:, None], local, axis=2)


def triangles(quadrilaterals: Array, points: Array) -> Array:
    """`halves` in the plane, on the diagonal whose smaller half is larger: a dart's inner one."""
    area = jacobians("quadrilateral", points[quadrilaterals])
    area *= np.sign(area.sum(axis=1, keepdims=True))
    turn = area[:, [0, 3]].min(axis=1) > area[:, [1, 2]].min(axis=1)
    return halves(quadrilaterals, turn.astype(np.int64))


def ranking(points: Array) -> Array:
    """The position of each point when sorted by x, then y, then z.

    Cut by this order, the layers of an extruded mesh have their diagonals above one another, so
    that no tetrahedron turns inside out however thin and warped they are.
    """
    return np.argsort(np.lexsort(points.T[::-1]))


def tetrahedra(cell_type: str, corners: Array, points: Array, rank: Array) -> Array:
    """Split prisms, pyramids or hexahedra without new points: shape (cells, 3, 2 or 6, 4).

    Each quadrilateral face is cut along the diagonal from its corner of least `rank`, so the two
    cells at a face agree. A cell's least corner is then joined to all triangles that it is not in
    (a pulling triangulation).
    """
    cell, order = basix.CellType[cell_type], rank[corners]
    faces = []
    for face in basix.topology(cell)[2]:
        local = np.broadcast_to(face, (len(corners), len(face)))
        faces.append(halves(local, order[:, face].argmin(axis=1)) if face[3:] else local[:, None])
    bases, apex = np.hstack(faces), order.argmin(axis=1)[:, None, None]
    local = np.dstack([bases, np.broadcast_to(apex, (*bases.shape[:2], 1))])
    local = local[(bases != apex).all(axis=2)]
    pieces = np.take_along_axis(corners, local.reshape(len(corners), -1), axis=1).reshape(-1, 4)
    signs = jacobians("tetrahedron", points[pieces])
    signs = np.sign(signs * jacobians("tetrahedron", basix.geometry(cell)[local]))
    if (folded := np.ptp(signs.reshape(len(corners), -1), axis=1) > 0).any():
        raise ValueError(
            f"{folded.sum()} cells are too bent to be split into tetrahedra, the first near "
            f"{near(points[corners[folded][0]])}. Mend the mesh there."
        )
    return pieces.reshape(len(corners), -1, 4)
