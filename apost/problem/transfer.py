"""Carrying a problem, or any piece of one, over to a new mesh."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr

from apost.arguments import check_alike
from apost.mesh.transfer import MeshTransfer
from apost.problem.problem import Problem


class Transfer:
    """Carries data over to a new mesh. `refine` and `remesh` make one.

    Attributes:
        mesh: The new mesh.
    """

    def __init__(self, transfer: MeshTransfer) -> None:
        self._transfer, self.mesh = transfer, transfer.mesh

    def __call__(self, item: Any) -> Any:
        """A copy of `item` on the new mesh. Collective.

        Args:
            item: A `Problem`, a UFL expression, a Function, a Constant, tags of cells or facets,
                or a number. A Function is the same function on a refined mesh; where its element
                cannot do that (Crouzeix-Raviart, bubbles), the copy is discontinuous Lagrange.
        """
        check_alike(self.mesh.comm, item=type(item).__name__)
        if isinstance(item, Problem):
            return item.transferred(self._transfer)
        if isinstance(item, MeshTags):
            return self._transfer.tags(item)
        if isinstance(item, Expr):
            return self._transfer.expressions([item])[0]
        if item is None or np.asarray(item).dtype.kind in "iuf":
            return item
        raise TypeError(
            f"Cannot transfer a {type(item).__name__}. Give a Problem, a UFL expression, a "
            "Function, a Constant or MeshTags; a marker needs no transfer."
        )
