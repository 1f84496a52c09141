"""Finding the pairs of axis-parallel boxes that meet, whatever their sizes and aspect ratios.

DOLFINx's own trees need a mesh, and have an absolute tolerance.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from apost.parallel import Array

#: The most pairs that are held at once on a level of the trees.
_BATCH = 2**15


def meeting_pairs(first: Array, second: Array) -> Iterator[tuple[Array, Array]]:
    """Batches of indices (i, j) for which box i of `first` meets box j of `second`.

    Boxes have shape (n, 2, dim): the lowest and the highest corner.
    """
    if not (len(first) and len(second)):
        return
    depth = (max(len(first), len(second)) - 1).bit_length()
    (order_a, levels_a), (order_b, levels_b) = _tree(first, depth), _tree(second, depth)
    pending = [(0, np.zeros(1, int), np.zeros(1, int))]
    while pending:
        level, i, j = pending.pop()
        for (low_a, high_a), (low_b, high_b) in zip(levels_a[level], levels_b[level], strict=True):
            meet = (low_a[i] <= high_b[j]) & (low_b[j] <= high_a[i])
            i, j = i[meet], j[meet]
        if level == depth:
            yield order_a[i], order_b[j]
            continue
        i, j = (2 * i[:, None] + [0, 0, 1, 1]).ravel(), (2 * j[:, None] + [0, 1, 0, 1]).ravel()
        for start in range(0, len(i), _BATCH):
            pending.append((level + 1, i[start : start + _BATCH], j[start : start + _BATCH]))


def _tree(boxes: Array, depth: int) -> tuple[Array, list[Array]]:
    """The boxes' order along a Morton curve, and a binary tree of the boxes around them.

    Level k has shape (dim, 2, 2^k). The curve runs through the ranks of the coordinates, and so
    suits graded meshes too.
    """
    count, _, dim = boxes.shape
    code = np.zeros(count, np.int64)
    for axis, centres in enumerate(boxes.sum(axis=1).T):
        rank = (np.searchsorted(np.sort(centres), centres) << 20) // count
        for bit in range(20):
            code |= (rank >> bit & 1) << (dim * bit + axis)
    order = np.argsort(code)
    leaves = np.empty((dim, 2, 2**depth))
    leaves[:, 0], leaves[:, 1] = np.inf, -np.inf
    leaves[..., :count] = boxes[order].T
    levels = [leaves]
    for _ in range(depth):
        low, high = levels[0][:, 0], levels[0][:, 1]
        parents = np.fmin(low[:, ::2], low[:, 1::2]), np.fmax(high[:, ::2], high[:, 1::2])
        levels.insert(0, np.stack(parents, axis=1))
    return order, levels
