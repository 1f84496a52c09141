"""Looking inside cells and sides for what a coarse quadrature rule would miss.

The dense probe includes the boundary of each cell, which no Gauss point comes near.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from scipy.linalg import block_diag
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from apost.mesh.quadrature import PROBE, is_cellwise_constant, size
from apost.mesh.reference import ReferenceCell
from apost.parallel import Array

#: From an expression, reference points, item numbers and a digest, to the digest of the values.
Sampler = Callable[[Expr, Array, Array, Callable[[Array], Array]], Array]


def probe(
    cell: ReferenceCell, sampler: Sampler, expression: Expr, rtol: float, floor: Array
) -> tuple[Array, Array]:
    """Two masks of items: where a sparse rule misses something, and where a jump is the cause.

    Rules can agree on a jump by accident, so it is found from the condition that makes it.
    There is one `floor` per item, for the difference that round-off explains. Collective.
    """
    hidden, cut = np.zeros((2, len(floor)), bool)
    if not may_hide(expression):
        return hidden, cut
    items = np.arange(len(floor), dtype=np.int32)
    points, weights = zip(cell.closed_rule(8), cell.closed_rule(PROBE), strict=True)
    with np.errstate(invalid="ignore"):
        digest = partial(np.tensordot, b=block_diag(*weights), axes=(1, 1))
        sparse, dense = np.moveaxis(sampler(expression, np.vstack(points), items, digest), -1, 0)
        hidden = ~(size(dense - sparse) <= rtol * size(dense) + floor)
    if found := conditions(expression):
        # No two sets of these numbers have the same sum.
        code = sum(ufl.conditional(c, 2 ** (i / len(found)), 0) for i, c in enumerate(found))
        cut[hidden] = sampler(code, points[1], items[hidden], lambda v: np.ptp(v, axis=1)) > 0
    return hidden, cut


def conditions(expression: Expr) -> list[Expr]:
    """The conditions in an expression that could change inside a cell."""
    nodes = unique_pre_traversal(expression)
    found = (n.ufl_operands[0] for n in nodes if isinstance(n, ufl.classes.Conditional))
    return [condition for condition in found if not is_cellwise_constant(condition)]


def may_hide(expression: Expr) -> bool:
    """Whether the expression could have a narrow feature that shows at no quadrature point.

    Polynomials and waves of modest degree cannot; steps, exponentials and quotients can.
    """
    c = ufl.classes
    sharp = (c.Conditional, c.Abs, c.MinValue, c.MaxValue, c.Atan2, c.BesselFunction, c.Inverse)

    def is_sharp(node: Expr) -> bool:
        if isinstance(node, c.Division):
            return not is_cellwise_constant(node.ufl_operands[1])
        if isinstance(node, c.Power):
            power = node.ufl_operands[1]
            tame = isinstance(power, c.ScalarValue) and float(power) in range(9)
        elif isinstance(node, c.MathFunction):
            tame = isinstance(node, c.Sin | c.Cos)
        else:
            tame = not isinstance(node, sharp)
        return not (tame or is_cellwise_constant(node))

    return any(map(is_sharp, unique_pre_traversal(expression)))
