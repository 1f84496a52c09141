"""When to stop iterative refinement with a factorisation."""

from __future__ import annotations

import numpy as np

from apost.parallel import Array, largest
from apost.problem import Data

#: The most passes after the first solve.
MAX_PASSES = 8


def is_settled(data: Data, change: Array, solution: Array) -> bool:
    """Whether iterative refinement can stop after this change. Collective.

    Each pass gains as many digits as the first. One is enough, unless a weak reaction, a weak
    Robin part or a barrier leaves the matrix nearly singular.
    """
    if not data.lower_order:
        return True
    return largest(data.comm, np.abs(change)) <= 1e-8 * largest(data.comm, np.abs(solution))
