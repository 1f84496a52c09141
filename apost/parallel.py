"""Moving array rows between ranks, and failing on all ranks together.

Everything here is collective, and none of it creates a communicator.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from math import prod
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import connected_components

Array = NDArray[Any]


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any.

    If the block communicates, it must not raise on some ranks alone before it has finished that.
    """
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    if comm.allreduce(error is not None, MPI.LOR):
        kinds = (FileNotFoundError, OSError, ImportError, TypeError, ValueError, RuntimeError)
        kind = next((k for k in kinds if isinstance(error, k)), RuntimeError)
        reports = comm.allgather(None if error is None else (kind, str(error)))
        kind, message = next(report for report in reports if report)
        raise error or kind(message)


def total(comm: MPI.Comm, values: Any) -> float:
    """The sum of the values of all ranks."""
    return comm.allreduce(float(np.sum(values)))


def largest(comm: MPI.Comm, values: Any) -> float:
    """The maximum of the values of all ranks; minus infinity if there are none."""
    return comm.allreduce(float(np.max(np.asarray(values, float), initial=-np.inf)), MPI.MAX)


def anywhere(comm: MPI.Comm, flags: Any) -> bool:
    """Whether a flag is set on any rank."""
    return comm.allreduce(bool(np.any(flags)), MPI.LOR)


def first_point(comm: MPI.Comm, points: Array) -> list[float] | None:
    """Of the rows of all ranks, the least in lexical order, for a message; None if none exists."""
    own = points[np.lexsort(points.T[::-1])[:1]].tolist()
    least = min(chain(*comm.allgather(own)), default=None)
    return least and [float(f"{x:.12g}") for x in least]


def offset(comm: MPI.Comm, count: int) -> int:
    """The sum of the counts of the lower ranks."""
    return sum(comm.allgather(count)[: comm.rank])


def unique_rows(keys: Array) -> tuple[Array, Array]:
    """The position of one copy of each distinct row, in sorted order, and each row's number."""
    low = keys.min(axis=0, initial=0)
    spans = (keys.max(axis=0, initial=0) - low + 1).tolist()
    if prod(spans) < 2**63:  # one packed key sorts several times faster
        keys = np.ravel_multi_index(tuple((keys - low).T), spans)[:, None]
    order = np.lexsort(keys.T[::-1])
    new = np.ones(len(keys), bool)
    new[1:] = np.diff(keys[order], axis=0).any(axis=1)
    inverse = np.empty(len(keys), np.int64)
    inverse[order] = np.cumsum(new) - 1
    return order[new], inverse


class Route:
    """Sends row ``i`` of an array to rank ``destination[i]``, and answers back."""

    def __init__(self, comm: MPI.Comm, destination: Array) -> None:
        self._comm = comm
        self._order = np.argsort(destination, kind="stable")
        self._sent = np.bincount(destination, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: Array) -> Array:
        """The rows sent to this rank, ordered by sender."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, answers: Array) -> Array:
        """Given one answer per row received, the answers to the rows sent."""
        back = self._exchange(answers, self._received, self._sent)
        result = np.empty_like(back)
        result[self._order] = back
        return result

    def _exchange(self, rows: Array, sent: Array, received: Array) -> Array:
        width = prod(rows.shape[1:])
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result


class Numbering:
    """Slots on each rank that point to globally numbered entities: facets, dofs, groups.

    Each rank owns a contiguous range of the numbers. Arrays of values are either per slot, of
    shape ``indices.shape + tail``, or per owned entity, of shape ``(size,) + tail``.

    Args:
        comm: The communicator.
        indices: The global number in each slot, or -1 for an empty slot.
        size: How many entities this rank owns.
    """

    def __init__(self, comm: MPI.Comm, indices: Array, size: int) -> None:
        self.comm, self.indices, self.size = comm, indices, size
        offsets = np.cumsum([0, *comm.allgather(size)])
        self.start, self.global_size = int(offsets[comm.rank]), int(offsets[-1])
        # Local order: owned entities, then ghosts, then one entry for all empty slots.
        local = indices - self.start
        self.is_ghost = (indices >= 0) & ((local < 0) | (local >= size))
        ghosts, position = np.unique(indices[self.is_ghost], return_inverse=True)
        local[self.is_ghost] = size + position
        self._length = size + len(ghosts) + 1
        local[indices < 0] = self._length - 1
        self._local = local
        self._route = Route(comm, np.searchsorted(offsets, ghosts, side="right") - 1)
        self._shared = self._route.send(ghosts) - self.start

    @classmethod
    def from_keys(
        cls, comm: MPI.Comm, *keys: Array, where: Array | None = None, owner: Array | None = None
    ) -> Numbering:
        """Give one number to all slots, on any rank, whose integer keys are equal.

        Args:
            comm: The communicator.
            keys: Arrays that broadcast to the slots' shape. A rank's numbers follow their order.
            where: The slots that are not empty; by default all.
            owner: The rank that is to own each slot's entity; equal for equal keys.
        """
        keys = tuple(np.broadcast_arrays(*keys))
        where = np.broadcast_to(True if where is None else where, keys[0].shape)
        rows = np.stack([key[where] for key in keys], axis=1).astype(np.int64)
        first, inverse = unique_rows(rows)
        owner = keys[0] % comm.size if owner is None else np.broadcast_to(owner, where.shape)
        route = Route(comm, owner[where][first])
        distinct, number = unique_rows(route.send(rows[first]))
        start = offset(comm, len(distinct))
        indices = np.full(where.shape, -1, np.int64)
        indices[where] = route.reply(number + start)[inverse]
        return cls(comm, indices, len(distinct))

    def gather(self, owned: Array, empty: float = 0) -> Array:
        """The value of each slot's entity, and `empty` in empty slots."""
        ghosts = self._route.reply(owned[self._shared])
        filler = np.full((1, *owned.shape[1:]), empty, owned.dtype)
        return np.concatenate([owned, ghosts, filler]).take(self._local, axis=0)

    def reduce(self, values: Any, op: np.ufunc = np.add) -> Array:
        """For each owned entity, the sum (or `np.minimum`, `np.maximum`) over its slots."""
        values = np.asarray(values)
        tail = values.shape[self.indices.ndim :]
        values = np.broadcast_to(values, self.indices.shape + tail)
        if values.dtype == bool:
            values = values.astype(np.int64)
        limits = np.finfo(float) if values.dtype.kind == "f" else np.iinfo(values.dtype)
        neutral = {"add": 0, "minimum": limits.max, "maximum": limits.min}[op.__name__]
        if op is np.add and prod(tail) > 1:  # a sparse product adds whole rows faster
            count = self._local.size
            ones = np.ones(count, values.dtype), self._local.ravel(), np.arange(count + 1)
            rows = csc_array(ones, (self._length, count)) @ values.reshape(count, prod(tail))
            result = rows.reshape(-1, *tail)
        else:
            result = np.full((self._length, *tail), neutral, values.dtype)
            _accumulate(op, result, self._local, values)
        _accumulate(op, result, self._shared, self._route.send(result[self.size : -1]))
        return result[: self.size]

    def combine(self, values: Any, op: np.ufunc = np.add) -> Array:
        """For each slot, the reduction over all slots of its entity."""
        return self.gather(self.reduce(values, op))

    def owners(self) -> Array:
        """The rank that owns each slot's entity."""
        return self.gather(np.full(self.size, self.comm.rank))

    def select(self, keep: Array) -> Numbering:
        """The numbering of the owned entities in the mask `keep`; other slots become empty."""
        size = int(keep.sum())
        number = np.where(keep, np.cumsum(keep) - 1 + offset(self.comm, size), -1)
        return Numbering(self.comm, self.gather(number, empty=-1), size)

    def moved(self, owners: Array) -> Numbering:
        """The numbering in which each owned entity is handed to this rank."""
        new = Numbering.from_keys(self.comm, self.start + np.arange(self.size), owner=owners)
        return Numbering(self.comm, self.gather(new.indices, empty=-1), new.size)


def _accumulate(op: np.ufunc, result: Array, index: Array, values: Array) -> None:
    """``op.at(result, index, values)`` on flat arrays, where NumPy is many times faster."""
    width = prod(result.shape[1:])
    flat = index if width == 1 else index[..., None] * width + np.arange(width)
    op.at(result.reshape(-1), flat.ravel(), values.ravel())


def merge_close(comm: MPI.Comm, groups: Array, values: Array, tolerance: Array) -> Array:
    """Number the values within each group, so that those within `tolerance` are numbered alike.

    The arguments are broadcast to one shape. On several ranks, two groups may share numbers.
    """
    groups, values, tolerance = np.broadcast_arrays(groups, values, tolerance)
    shape, route = groups.shape, Route(comm, groups.ravel() % comm.size)
    groups, values, tolerance = (route.send(x.ravel()) for x in (groups, values, tolerance))
    order = np.lexsort([values, groups])
    groups, values, tolerance = groups[order], values[order], tolerance[order]
    new = (np.diff(groups) > 0) | (np.diff(values) > np.maximum(tolerance[1:], tolerance[:-1]))
    numbers = np.zeros(len(order), np.int64)
    numbers[order[1:]] = np.cumsum(new)
    return route.reply(numbers).reshape(shape)


def sparse_product(comm: MPI.Comm, A: csr_array, B: csr_array) -> csr_array:
    """This rank's rows of A B, from its rows of A and of B. All columns are global."""
    wanted, position = np.unique(A.indices, return_inverse=True)
    starts = np.cumsum([0, *comm.allgather(B.shape[0])])
    request = Route(comm, np.searchsorted(starts, wanted, side="right") - 1)
    asked = B[request.send(wanted.astype(np.int64)) - starts[comm.rank]]
    counts = np.diff(asked.indptr).astype(np.int64)
    answer = Route(comm, np.repeat(request.send(np.full(len(wanted), comm.rank)), counts))
    columns, index = np.unique(answer.send(asked.indices.astype(np.int64)), return_inverse=True)
    pointers = np.append(0, np.cumsum(request.reply(counts)))
    rows = csr_array((answer.send(asked.data), index, pointers), (len(wanted), len(columns)))
    C = csr_array((A.data, position, A.indptr), (A.shape[0], len(wanted))) @ rows
    return csr_array((C.data, columns[C.indices], C.indptr), (A.shape[0], B.shape[1]))


def components(links: Numbering) -> Array:
    """Label the rows of slots so that rows which share an entity, directly or not, are alike."""
    comm, (rows, width) = links.comm, links.indices.shape
    used, row = links.indices >= 0, np.arange(rows)[:, None]
    any_row = np.empty(links._length, int)
    any_row[links._local] = row  # each row is joined to one row of each of its entities
    joined = np.where(used, any_row[links._local], row).ravel()
    graph = csr_array((np.ones(len(joined)), joined, width * np.arange(rows + 1)), (rows, rows))
    count, piece = connected_components(graph, directed=False)
    label = np.arange(count) + offset(comm, count)
    while True:  # each round carries the least label across one more rank boundary
        seen = links.gather(links.reduce(label[piece][:, None], np.minimum))
        lowest = label.copy()
        np.minimum.at(lowest, np.repeat(piece, width)[used.ravel()], seen[used])
        if not anywhere(comm, lowest != label):
            return label[piece]
        label = lowest
