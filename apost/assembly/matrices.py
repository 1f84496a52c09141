"""Cell matrices from the terms of a bilinear form."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import ufl
from ufl.core.expr import Expr

from apost.assembly.cells import Rule, Table, packed
from apost.assembly.pullback import is_uniform, on_sides, pulled_back, rule_of
from apost.assembly.terms import Term
from apost.mesh.quadrature import chunks
from apost.parallel import Array, anywhere
from apost.problem import Data
from apost.spaces.bases import Basis

#: A tensor counts as symmetric if it is so to this share of its diagonal.
_SYMMETRIC = 1e-8


class Metric:
    """The coefficient of a bilinear term over cells, on the reference cell. Collective.

    Args:
        data: The problem's data.
        term: The term.
        degree: The highest degree, per axis, of its two operands.

    Attributes:
        rule: The quadrature rule.
        symmetric: Whether both operands are the same. The metric is then `packed`.
    """

    def __init__(self, data: Data, term: Term, degree: int) -> None:
        self._data, self._term, uniform = data, term, is_uniform(data, term)
        if term.quadrature is None:
            self.rule = Rule.for_products(data, degree, uniform)
        else:
            self.rule = Rule(*rule_of(data, data.cell, term, 0), uniform)
        self.symmetric, self._skew = term.operands[0] == term.operands[1], False
        metric = pulled_back(data, term)
        if self.symmetric:
            metric = ufl.as_vector([*packed(metric), _skewness(term.coefficient)])
        points = data.cell.centre[None] if uniform else self.rule.points
        self._evaluate = data.geometry.frame.compile_at(metric, points)

    def __call__(self, cells: slice | Array) -> Array:
        """The metric, of shape (cells, points or 1, ...). Not collective."""
        values = self._evaluate(self._data.cells[cells])
        if not self.symmetric:
            return values
        self._skew |= bool(values[..., -1].max(initial=0) > 0)
        return values[..., :-1]

    def check(self) -> None:
        """Once it has been evaluated on all cells: refuse a tensor that is not symmetric."""
        if anywhere(self._data.comm, self._skew):
            raise self._term.refusal("its tensor is not symmetric")


def _skewness(C: Array) -> Expr:
    """An expression that is positive where the matrix C is not symmetric."""
    skew = sum(abs(C[i, j] - C[j, i]) for i in range(len(C)) for j in range(i))
    return skew - _SYMMETRIC * sum(abs(C[i, i]) for i in range(len(C)))


class CellMatrices:
    """The matrices of a bilinear form on each cell. Creating it and iterating are collective.

    Iterating yields a chunk of cells, and their matrices of shape (cells, size, size). Rows belong
    to test functions. The unknowns follow each other in the order of their bases.

    Args:
        data: The problem's data.
        terms: The terms of the form.
        bases: The basis of each unknown, by its part.

    Attributes:
        reactive: After iterating, the cells in which a term in u v, over the cell or its sides, has
            a coefficient other than zero.
        on_constants: The matrices times the potential one, without the round-off of the terms in
            its gradient: shape (cells, size), filled while iterating. None if no term has u itself.
    """

    def __init__(self, data: Data, terms: Sequence[Term], bases: dict[int, Basis]) -> None:
        self._data, self.size = data, sum(basis.size for basis in bases.values())
        self.reactive = np.zeros(data.num_cells, bool)
        if jump := next((term for term in terms if term.is_jump), None):
            raise jump.refusal("this method takes no such jump there")
        ends = np.cumsum([basis.size for basis in bases.values()])
        rows = {p: slice(end - bases[p].size, end) for p, end in zip(bases, ends, strict=True)}
        self._blocks = [
            (
                tuple(rows[operand.part] for operand in term.operands),
                all(operand.is_potential for operand in term.operands),
                (_OverCells if term.sides is None else _OverSides)(data, term, bases),
            )
            for term in terms
        ]
        self._ones = [
            bases[trial.part].one if trial.is_potential else None
            for trial in (term.operands[1] for term in terms)
        ]
        has_u = any(one is not None for one in self._ones)
        self.on_constants = np.zeros((data.num_cells, self.size)) if has_u else None

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        for cells in chunks(self._data.num_cells, self.size**2):
            yield cells, self(cells)
        for *_, term in self._blocks:
            if isinstance(term, _OverCells):
                term.metric.check()

    def __call__(self, cells: slice) -> Array:
        """The matrices of a chunk of cells. Not collective."""
        blocks = [term(cells) for *_, term in self._blocks]
        for block, (_, is_reaction, _) in zip(blocks, self._blocks, strict=True):
            if is_reaction:
                self.reactive[cells] |= block.any(axis=(1, 2))
        if self.on_constants is not None:
            self.on_constants[cells] = 0
            for block, one, ((rows, _), *_) in zip(blocks, self._ones, self._blocks, strict=True):
                if one is not None:
                    self.on_constants[cells, rows] += block @ one
        shape = cells.stop - cells.start, self.size, self.size
        if blocks and all(block.shape == shape for block in blocks):
            return reduce(np.add, blocks)
        matrices = np.zeros(shape)
        for block, ((rows, columns), *_) in zip(blocks, self._blocks, strict=True):
            matrices[:, rows, columns] += block
        return matrices


class _OverCells:
    """A function from a chunk of cells to the matrices of a term over cells."""

    def __init__(self, data: Data, term: Term, bases: dict[int, Basis]) -> None:
        operands = [(bases[operand.part], operand.operator) for operand in term.operands]
        self.metric = Metric(data, term, max(basis.degree(op) for basis, op in operands))
        rule = self.metric.rule
        self._test, self._trial = (Table(rule, b.tabulate(op, rule.points)) for b, op in operands)

    def __call__(self, cells: slice) -> Array:
        if self.metric.symmetric:
            return self._test.gram(self.metric(cells))
        return self._test.pair(self.metric(cells), self._trial)


class _OverSides:
    """A function from a chunk of cells to the matrices of a term over some of their sides."""

    def __init__(self, data: Data, term: Term, bases: dict[int, Basis]) -> None:
        operands = [(bases[operand.part], operand.operator) for operand in term.operands]
        degree = max(basis.degree(operator) for basis, operator in operands)
        points, weights = rule_of(data, data.cell.facet, term, degree + 3)
        rule = Rule(points, weights / weights.sum(), uniform=False)
        self._cells, self._facets = term.side_list
        self._metric = on_sides(data, term, points)
        if term.operands[0] == term.operands[1]:
            skew = np.abs(self._metric - self._metric.mT).sum(axis=(2, 3))
            if anywhere(data.comm, skew > _SYMMETRIC * np.abs(self._metric).sum(axis=(2, 3))):
                raise term.refusal("its tensor is not symmetric")
        self._tables = [
            [Table(rule, basis.tabulate(operator, points, facet)) for basis, operator in operands]
            for facet in range(len(data.cell.facets))
        ]

    def __call__(self, cells: slice) -> Array:
        sides = np.arange(*np.searchsorted(self._cells, [cells.start, cells.stop]))
        result = np.zeros((cells.stop - cells.start, *(table.size for table in self._tables[0])))
        for facet, (test, trial) in enumerate(self._tables):
            own = sides[self._facets[sides] == facet]
            result[self._cells[own] - cells.start] += test.pair(self._metric[own], trial)
        return result
