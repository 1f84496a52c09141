"""Cutting entities into boxes, each with a Gauss rule of its own, until their error is proven."""

from __future__ import annotations

from math import prod
from typing import NamedTuple

import numpy as np

from apost.mesh.quadrature import chunks
from apost.parallel import Array, anywhere, largest, total
from apost.proof.boxes import Boxes, Budgets, gauss
from apost.proof.evaluation import Evaluator
from apost.proof.polynomials import legendre_expansion
from apost.proof.remainders import Remainders

#: How many more points per axis than the first rule a box may get.
_MORE_POINTS = np.array([0, 1, 2, 3, 5, 8])
#: This many points, beyond twice those of the first rule, are always afforded.
_FEW_POINTS = 500_000
#: The factor of a singularity that does not shrink with its boxes.
_UNKNOWN = 1e6
#: Each round cuts the boxes whose error is at least this share of the largest.
_WORST = 1e-3


class _Assessed(NamedTuple):
    """Boxes, along the last axis of each array, with what their first rule and their balls give.

    Attributes:
        moments: Shape (components, moments, boxes).
        size: The integrals of the magnitudes: (components, boxes).
        errors: Of each rule: (rules, components, boxes).
        axes: The mask of the axes to cut: (axes, boxes).
        switches: The mask of the boxes in which a condition may switch.
    """

    moments: Array
    size: Array
    errors: Array
    axes: Array
    switches: Array


class Subdivision:
    """Integrates on boxes. Arrays of entities have a row each, and then components."""

    def __init__(self, evaluator: Evaluator, degree: int, rtol: float, floor: Array) -> None:
        self._evaluator, self._entities = evaluator, evaluator.entities
        self._degree, self._rtol, self._floor = degree, rtol, floor[:, None]
        self._comm = evaluator.entities.comm
        self._count = max(total(self._comm, len(floor)), 1)

    def _first_rule(self, n: int, magnitude: Array | None) -> tuple[int, bool]:
        """Set the rules to try, from about n points per axis: the first, and if it is exact."""
        self._remainders = Remainders(self._evaluator, self._degree, self._rtol, magnitude)
        n, exact = self._remainders.first_rule(n)
        self._rules = n + _MORE_POINTS
        return n, exact

    def _sums(self, size: Array) -> Array:
        return self._comm.allreduce(np.where(np.isfinite(size), size, 0).sum(axis=0))

    def _tolerance(self, size: Array) -> Array:
        own = np.where(np.isfinite(size), size, 0)
        return self._rtol * (own + self._sums(size) / self._count) + self._floor + 1e-200

    def _subdivide(self, rows: Array, values: Array, size: Array, error: Array) -> None:
        """Integrate these entities anew, on boxes."""
        boxes = Boxes.whole(rows, self._entities.shape.dim)
        found, budgets = self._assess(boxes), Budgets(self._comm, len(rows), len(boxes.low))
        while True:
            size[rows] = self._by_entity(boxes, found.size)[rows]
            error[rows] = self._by_entity(boxes, found.errors.min(axis=0))[rows]
            tolerance, counts = self._tolerance(size), np.bincount(boxes.rows)[boxes.rows]
            with np.errstate(over="ignore"):
                excess = (found.errors.min(axis=0) / tolerance[boxes.rows].T).max(axis=0)
            chosen = (error > tolerance).any(axis=1)[boxes.rows] & (excess > 1 / counts)
            chosen &= found.axes.any(axis=0) & budgets.affords(found.switches)
            chosen &= excess >= _WORST * largest(self._comm, excess[chosen & np.isfinite(excess)])
            if not anywhere(self._comm, chosen):
                break
            pieces, was_cut = budgets.cut(
                boxes[chosen], found.axes[:, chosen], found.switches[chosen]
            )
            chosen[chosen] = was_cut
            boxes = boxes[~chosen] + pieces
            pairs = zip(found, self._assess(pieces), strict=True)
            found = _Assessed(*(np.concatenate([a[..., ~chosen], b], axis=-1) for a, b in pairs))

        aim = np.maximum(tolerance, np.where(np.isfinite(error), error / 10, 0))
        choice = self._choose_rules(found.errors, aim[boxes.rows].T / counts)
        for index in np.unique(choice[choice > 0]):
            chosen = choice == index
            found.moments[..., chosen], _ = self._apply(boxes[chosen], self._rules[index])
        errors = np.take_along_axis(found.errors, choice[None, None], axis=0)[0]
        if (singular := np.isinf(errors).any(axis=0) & ~found.axes.any(axis=0)).any():
            factor = self._singular_factor(boxes[singular], found.size[:, singular])
            found.moments[..., singular] *= np.where(factor < _UNKNOWN, factor, 1)[:, None]
            errors[:, singular] = factor * found.size[:, singular]
        # The place of a small box is known only to round-off.
        errors += found.size * self._evaluator.leaves.noise(boxes.rows) / boxes.widths.min(axis=0)
        values[rows] = self._by_entity(boxes, found.moments)[rows]
        error[rows] = self._by_entity(boxes, errors)[rows]

    def _choose_rules(self, errors: Array, aim: Array) -> Array:
        """The coarsest rule for each box that meets the aim, or is as good as any.

        The aim is relaxed, up to a hundred times, where it would take very many points.
        """
        points = self._rules**self._entities.shape.dim
        allowed = _FEW_POINTS + 2 * points[0] * self._count
        for slack in (1, 3, 10, 30, 100):
            choice = (errors <= np.maximum(slack * aim, errors.min(axis=0))).all(axis=1).argmax(0)
            if total(self._comm, points[choice[choice > 0]]) <= allowed:
                break
        return choice

    def _by_entity(self, boxes: Boxes, array: Array) -> Array:
        """The sums over each entity's boxes, with entities along the first axis."""
        count, flat = len(self._entities), array.reshape(prod(array.shape[:-1]), len(boxes))
        sums = np.column_stack([np.bincount(boxes.rows, row, count) for row in flat])
        return sums.reshape(count, *array.shape[:-1])

    def _assess(self, boxes: Boxes) -> _Assessed:
        moments, size = self._apply(boxes, self._rules[0])
        return _Assessed(moments, size, *self._remainders.on_boxes(boxes, self._rules, size))

    def _singular_factor(self, boxes: Boxes, size: Array) -> Array:
        """The true integral over the Gauss sum, on the last boxes around a singular point.

        They are as small as round-off allows. A singularity looks the same on all scales, so the
        factor is also that of their pieces at the point, and the other pieces are integrated well.
        """
        pieces = boxes.cut(np.ones_like(boxes.low, bool))
        found = self._assess(pieces)
        at_point = np.isinf(found.errors.min(axis=0))
        inner, outer = (self._by_entity(pieces, found.size * m) for m in (at_point, ~at_point))
        before = self._by_entity(boxes, size)
        shrinks = (outer > 0) & (before - inner > outer / _UNKNOWN)
        factor = np.divide(outer, before - inner, np.full_like(outer, _UNKNOWN), where=shrinks)
        return factor[boxes.rows].T

    def _apply(self, boxes: Boxes, n: int) -> tuple[Array, Array]:
        """The moments and the integrals of the magnitudes, by n Gauss points per axis."""
        evaluator, degree, shape = self._evaluator, self._degree, self._entities.shape
        components = len(evaluator.program.outputs)
        moments = np.empty((components, shape.dimension(degree), len(boxes)))
        size = np.empty((components, len(boxes)))
        orders, order = self._entities.orders
        for part in chunks(len(boxes), 12 * n**shape.dim):
            products = evaluator.values(boxes[part], gauss(n)[0])
            magnitudes = np.abs(products)
            for t, weights in zip(*boxes[part].rule(n, self._entities.collapsed), strict=True):
                tests = weights[..., None] * np.polynomial.legendre.legvander(2 * t - 1, degree)
                products = np.einsum("cq...b,qbj->c...jb", products, tests)
                magnitudes = np.einsum("cq...b,qb->c...b", magnitudes, weights)
            size[:, part], own = magnitudes, order[boxes.rows[part]]
            products = products.reshape(components, (degree + 1) ** shape.dim, -1)
            for number in np.unique(own):
                expansion = legendre_expansion(shape, degree, orders[number])
                with np.errstate(invalid="ignore"):
                    moments[..., part][..., own == number] = (
                        expansion.T @ products[..., own == number]
                    )
        return moments, size
