"""The guaranteed upper bound, for a `Solution`."""

from __future__ import annotations

import warnings
from numbers import Real

from apost.arguments import check_integer, checked
from apost.bounds.rounding import RoundedUp
from apost.bounds.verdict import verdict
from apost.estimators.lower import find_lower_bound
from apost.estimators.proposals import reconstruct_solution
from apost.estimators.result import Estimate
from apost.estimators.search import Reconstructions
from apost.estimators.sharpening import sharpen
from apost.methods import Solution
from apost.methods.method import MAX_DEGREE
from apost.problem import Problem
from apost.reconstruction.approximation import Copies
from apost.reconstruction.potential.choice import RECONSTRUCTIONS


def estimate(
    solution: Solution,
    reconstruction: str = "minimize",
    degree: int | None = None,
    lower: bool = False,
    effectivity: float | None = None,
) -> Estimate:
    """Bound `solution.error` from above, with no unknown constant. Collective.

    Args:
        solution: The solution.
        reconstruction: How the conforming potential is found. "minimize" makes the bound nearly
            as small as its degree allows, and enriches both reconstructions where that pays;
            "average" (weighted means, then local Dirichlet problems) and "oswald" (plain nodal
            means) are the cheaper ones of the literature.
        degree: The degree of that potential. By default it starts one or two above the solution's
            for "minimize", and otherwise is the solution's, but at least 1.
        lower: Whether to bound the error from below too, at the cost of global solves.
        effectivity: If given, a number above 1: the reconstructions are refined until
            ``bound <= effectivity * lower_bound``. A warning says so if the work is capped first.
    """
    if not isinstance(solution, Solution):
        raise TypeError(
            f"estimate takes the result of apost.solve, not {type(solution).__name__}. "
            "For a Function of your own, use apost.certify(problem, u_h)."
        )
    options = {"reconstruction": reconstruction, "degree": degree, "effectivity": effectivity}
    with checked(solution.problem.topology.comm, lower=lower, **options):
        if reconstruction not in list(RECONSTRUCTIONS):
            raise ValueError(
                f"Unknown reconstruction {reconstruction!r}: use one of {list(RECONSTRUCTIONS)}."
            )
        if degree is not None:
            check_integer("degree", degree, 1, MAX_DEGREE + 2)
        check_effectivity(effectivity)
        if effectivity and (reconstruction != "minimize" or degree):
            raise ValueError(
                "effectivity chooses the reconstructions itself. Leave out reconstruction and "
                "degree."
            )
    solution.follow_changes()
    copies = Copies()
    found = reconstruct_solution(solution, copies, reconstruction, degree)
    result = conclude(solution.problem, found, copies, lower, effectivity)
    result.subregion_indicators = solution.sum_by_subregion(result.indicators)
    result.source = solution.source()
    return result


def conclude(
    problem: Problem, found: Reconstructions, copies: Copies, lower: bool, effectivity: float | None
) -> Estimate:
    """Add the lower bound or sharpen, as asked, and warn the user of what is not guaranteed."""
    if effectivity:
        sharpened = sharpen(problem, found, effectivity)
        final = verdict(found.bound, sharpened.lower, sharpened.terms)
        found = found.noting(sharpened.step) if sharpened.step else found
        if sharpened.cap and not final.reasons:
            reached = f"{RoundedUp(final.upper / final.lower):.4g}" if final.lower else "none"
            message = f"The effectivity reached is {reached}, not {effectivity}: {sharpened.cap}."
            warnings.warn(message, stacklevel=3)
    else:
        final = verdict(found.bound, find_lower_bound(found).bound if lower else None)
    if final.reasons:
        warnings.warn(f"The bound is not guaranteed: {'; '.join(final.reasons)}.", stacklevel=3)
    return Estimate(problem, found, final, copies)


def check_effectivity(effectivity: float | None) -> None:
    """Refuse anything but None or a number above 1."""
    if isinstance(effectivity, bool) or not isinstance(effectivity, Real | None):
        raise TypeError(f"effectivity must be a number such as 1.05, not {effectivity!r}.")
    if effectivity is not None and not effectivity > 1:
        raise ValueError(f"effectivity must be more than 1, such as 1.05, not {effectivity}.")
