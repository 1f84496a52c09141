"""Checking K, and bounding its eigenvalues on each cell."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from apost.mesh.entities import Entities
from apost.mesh.quadrature import is_cellwise_constant
from apost.parallel import Array, anywhere, together
from apost.proof.continuity import sliver
from apost.proof.eigenvalues import least_eigenvalue
from apost.proof.translation import NoRule

#: A least eigenvalue below this share of that at the cell's centre may be a zero.
_VANISHING = 1e-12


def factors(K: Expr) -> tuple[Expr, Expr | None]:
    """K as a scalar that varies in cells, times a matrix. For a scalar K the matrix is None."""
    if not K.ufl_shape:
        return K, None
    scalar, matrix = _peel(K)
    return ufl.as_ufl(scalar), matrix


def _peel(node: Expr) -> tuple[Expr | int, Expr]:
    def is_factor(operand: Expr) -> bool:
        return not (operand.ufl_free_indices or is_cellwise_constant(operand))

    operands = node.ufl_operands
    if isinstance(node, classes.ComponentTensor | classes.Indexed):
        scalar, rest = _peel(operands[0])
        return scalar, node if rest is operands[0] else type(node)(rest, operands[1])
    if isinstance(node, classes.Division) and is_factor(operands[1]):
        scalar, rest = _peel(operands[0])
        return scalar / operands[1], rest
    if isinstance(node, classes.Product) and node.ufl_free_indices:
        a, b = sorted(operands, key=lambda operand: len(operand.ufl_free_indices))
        scalar, rest = _peel(b)
        return (a * scalar, rest) if is_factor(a) else (scalar, classes.Product(a, rest))
    return 1, node


def inverse(K: Expr) -> Expr:
    """The inverse of a scalar or a matrix. It divides by the `divisors` alone."""
    scalar, matrix = factors(K)
    return 1 / scalar if matrix is None else ufl.inv(matrix) / scalar


def divisors(K: Expr) -> list[Expr]:
    """The scalars by which `inverse` divides."""
    scalar, matrix = factors(K)
    return [scalar] if matrix is None else [scalar, ufl.det(matrix)]


class Permeability:
    """The range of K on each cell. Collective.

    Attributes:
        least: A lower bound for the least eigenvalue.
        greatest: The greatest eigenvalue at the centre.
        centre: K there, of shape (cells, 1, 1) or (cells, dim, dim).
        scalar: Unless K is `constant`, a lower bound for the scalar of its `factors`.
        constant: Whether K is constant in every cell of every rank.
        reason: None if `least` is proven, and else why it is not.
    """

    def __init__(self, K: Expr, cells: Entities) -> None:
        self._cells = cells
        values = cells.sample(K, cells.cell.centre[None])
        self.centre = values.reshape(len(cells), *(K.ufl_shape or (1, 1)))
        self.least, self.greatest = _eigenvalues(self.centre).T
        self._refuse(~(self.least > 0), self.least, self.greatest)
        self._least_at_centre, self._keeps_shape = self.least, bool(K.ufl_shape)
        self.constant, self.reason = is_cellwise_constant(K), None
        if not self.constant:
            try:
                self._prove(K)
            except NoRule as name:
                self.reason = f"K holds {name}, for which no proof is known"

    @cached_property
    def anisotropy(self) -> Array | None:
        """Matrices A of norm one with K^-1 <= A / `least` in each cell; None for the identity."""
        if not self._keeps_shape or self.reason:
            return None
        return np.linalg.inv(self.centre / self._least_at_centre[:, None, None])

    def _refuse(self, bad: Array, low: Array, high: Array) -> None:
        with together(self._cells.comm):
            if bad.any():
                cell = int(bad.argmax())
                place = self._cells.geometry.place(cell)
                raise ValueError(_complaint(low[cell], high[cell], place))

    def _prove(self, K: Expr) -> None:
        cells, (scalar, matrix) = self._cells, factors(K)
        found = [
            least_eigenvalue(cells, factor) for factor in (scalar, matrix) if factor is not None
        ]
        self.constant = not anywhere(cells.comm, [~factor.constant for factor in found])
        self._keeps_shape = matrix is not None and not anywhere(cells.comm, ~found[1].constant)
        self.scalar = found[0].proven
        attained = np.prod([factor.attained for factor in found], axis=0)
        self._refuse(attained < -_VANISHING * self.greatest, attained, self.greatest)
        proven = np.prod([factor.proven.clip(min=0) for factor in found], axis=0)
        if anywhere(cells.comm, unproven := ~(proven > 0)):
            vanishes = unproven & (attained <= _VANISHING * self.least)
            self.reason = (
                f"K vanishes in {cells.worst_place(1 * vanishes)}, and the bound needs it positive"
                if anywhere(cells.comm, vanishes)
                else f"K is not proven positive in {cells.worst_place(1 * unproven)}"
            )
        elif matrix is not None and (place := _asymmetry(cells, matrix)):
            raise ValueError(
                f"K is not symmetric positive definite in {place}: it is not symmetric."
            )
        elif place := sliver(cells, K) or sliver(cells, inverse(K)):
            self.reason = f"K has a layer too thin to be integrated in {place}"
        self.least = np.where(unproven | self.constant, self.least, proven)


def _asymmetry(cells: Entities, matrix: Expr) -> str | None:
    """A place where the matrix is not symmetric, if there is one."""
    if is_cellwise_constant(matrix):
        return None
    squares = ufl.as_vector([ufl.inner(m, m) for m in (ufl.skew(matrix), matrix)])
    points, _ = cells.cell.rule(3)
    skew, size = cells.sample(squares, points, lambda values: values.max(axis=1)).T
    bad = skew > 1e-24 * size
    return cells.worst_place(1 * bad) if anywhere(cells.comm, bad) else None


def _eigenvalues(matrices: Array) -> Array:
    """The least and the greatest eigenvalue of each matrix, in two columns.

    The least is NaN where it is not symmetric; both are where it is not finite.
    """
    finite = np.isfinite(matrices).all(axis=(1, 2))
    matrices = np.where(finite[:, None, None], matrices, 0)
    eigenvalues = matrices[:, 0] if matrices.shape[1] == 1 else np.linalg.eigvalsh(matrices)
    low, high = eigenvalues[:, 0].copy(), eigenvalues[:, -1].copy()
    low[np.abs(matrices - matrices.mT).max(axis=(1, 2)) > 1e-12 * np.abs(high)] = np.nan
    low[~finite] = high[~finite] = np.nan
    return np.column_stack([low, high])


def _complaint(low: float, high: float, place: str) -> str:
    if np.isnan(high):
        return f"K is not finite in the cell at {place}. Give every cell a finite value."
    if np.isnan(low):
        return f"K is not symmetric positive definite in the cell at {place}: it is not symmetric."
    return (
        f"K is not positive definite in the cell at {place}: its least eigenvalue is {low:.6g}. "
        "Give it a positive value, or remove impermeable cells from the mesh."
    )
