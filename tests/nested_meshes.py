"""Meshes of the unit box whose facets are nested, made without apost.

Each is a list of boxes with integer corners, so that whether they nest is decided exactly.
"""

from itertools import product

import numpy as np
from support import build

#: Every cut that the generator makes falls on a multiple of 1 / UNIT.
UNIT = 2**8 * 3**5 * 5**4


def divide(box, counts):
    """The equal parts of a box (2, dim), with these counts per axis."""
    size = (box[1] - box[0]) // counts
    return np.array([box[0] + size * [i, np.add(i, 1)] for i in product(*map(range, counts))])


def block_boxes(dim, n, ratio, chosen):
    """A grid of n boxes per axis, with those divided whose midpoint (in [0, 1]) is `chosen`."""
    grid = divide(np.array([[0] * dim, [UNIT] * dim]), [n] * dim)
    counts = np.broadcast_to(ratio, dim)
    return np.concatenate([divide(b, counts) if chosen(b.mean(0) / UNIT) else [b] for b in grid])


def nests(boxes):
    """Whether, of any two boxes that meet in a facet or an edge, one holds the other's."""
    low, high = boxes[:, 0], boxes[:, 1]
    common = np.minimum(high[:, None], high) - np.maximum(low[:, None], low)
    holds = ((common == high - low) | (common == 0)).all(axis=2)
    return (holds | holds.T | (common < 0).any(axis=2)).all()


def random_boxes(dim, rng, steps):
    """Boxes divided by 2, 3 or 5 along some axes, and again. None crosses x = 1/2."""
    boxes = block_boxes(dim, 2, 1, lambda _: False)
    while steps:
        which, counts = rng.integers(len(boxes)), rng.choice([1, 1, 2, 2, 3, 5], dim)
        trial = np.concatenate([np.delete(boxes, which, axis=0), divide(boxes[which], counts)])
        whole = not ((boxes[which, 1] - boxes[which, 0]) % counts).any()
        if whole and 1 < counts.prod() <= 12 and nests(trial):
            boxes, steps = trial, steps - 1
    return boxes


def points_and_cells(boxes):
    dim = boxes.shape[2]
    upper = np.arange(2**dim)[:, None] >> np.arange(dim) & 1
    corners = np.where(upper, boxes[:, 1:], boxes[:, :1]).reshape(-1, dim)
    x, cells = np.unique(corners, axis=0, return_inverse=True)
    return x / UNIT, cells.reshape(len(boxes), -1)


def from_boxes(boxes, *, distort=0.0, move=lambda x: x, seed=1, partition="scattered", **options):
    """The mesh, renumbered. `distort` moves the centre along x = 1/2, and cells stop being affine.

    It suits boxes that cross no plane through the centre. The options are those of `build`.
    """
    x, cells = points_and_cells(boxes)
    x[:, 1:] += distort * (1 - np.abs(2 * x - 1)).prod(axis=1, keepdims=True)
    cell = "quadrilateral" if x.shape[1] == 2 else "hexahedron"
    return build(cell, move(x), cells, seed=seed, partition=partition, **options)


def random_nested(dim, seed, *, steps=6, **options):
    """A random nested mesh of the unit box, with facets on x = 1/2. See `from_boxes`."""
    return from_boxes(random_boxes(dim, np.random.default_rng(seed), steps), seed=seed, **options)
