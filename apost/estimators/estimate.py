"""The guaranteed upper bound, for a `Solution`."""

from __future__ import annotations

import warnings
from numbers import Real

from apost.bounds.fields import Flux
from apost.estimators.lower import LowerBound
from apost.estimators.mending import mend
from apost.estimators.result import Estimate
from apost.estimators.sharpening import sharpen
from apost.estimators.upper import UpperBound
from apost.mesh.functions import degree_of
from apost.methods import Solution
from apost.methods.method import MAX_DEGREE
from apost.problem import Data, Problem
from apost.problem.problem import check_integer
from apost.progress import phase
from apost.reconstruction.approximation import Approximation
from apost.reconstruction.flux.patches import equilibrate
from apost.reconstruction.potential.choice import (
    RECONSTRUCTIONS,
    admissible,
    is_continuous,
    minimize,
)

#: Flux terms below this share of the bound add under 2 % to it.
_MINOR = 0.2
#: A term that raises the bound by less than this factor is not worth lowering.
_UNCHANGED = 1.001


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
    if reconstruction not in list(RECONSTRUCTIONS):
        raise ValueError(
            f"Unknown reconstruction {reconstruction!r}: use one of {list(RECONSTRUCTIONS)}."
        )
    if degree is not None:
        check_integer("degree", degree, 1, MAX_DEGREE + 2)
    check_effectivity(effectivity)
    if effectivity and (reconstruction != "minimize" or degree):
        raise ValueError(
            "effectivity chooses the reconstructions itself. Leave out reconstruction and degree."
        )
    data = solution.problem.data()
    upper = upper_bound(data, solution.approximation, solution.equilibrated, reconstruction, degree)
    result = conclude(solution.problem, upper, lower, effectivity)
    result.subregion_indicators = solution.sum_by_subregion(result.indicators)
    return result


@phase("bound")
def upper_bound(
    data: Data,
    given: Approximation,
    flux: Flux,
    reconstruction: str = "minimize",
    degree: int | None = None,
) -> UpperBound:
    """Reconstruct s, and take t from this flux, as `estimate` describes. Collective."""
    best = reconstruction == "minimize"
    # A continuous potential needs no more than its boundary values, unless those are far off.
    own = best and degree is None and is_continuous(given.primary)
    s = (
        admissible(data, given.primary)
        if own
        else RECONSTRUCTIONS[reconstruction](data, given, degree)
    )
    if (flux.potential is None) != (data.reaction is None):  # c has changed since the solve
        flux = given.with_potential(data, flux.function)
    upper = UpperBound(data, given, s, flux, best_constants=best)
    if own and s is not given.primary and upper.value() > _UNCHANGED * upper.value("potential"):
        upper.offer_potential(minimize(data, given, None))
    if best:
        # The flux at hand may be cheap rather than close; then the patches may do better.
        if given.improvable and upper.value("potential", "dirichlet") > _MINOR * upper.value():
            upper.offer_flux(equilibrate(data, upper.field, degree_of(given.primary), roughly=True))
        return mend(upper, raise_potential=degree is None)
    return upper


def conclude(
    problem: Problem, upper: UpperBound, lower: bool, effectivity: float | None
) -> Estimate:
    """Add the lower bound or sharpen, as asked, and warn the user of what is not guaranteed."""
    if effectivity:
        sharpened = sharpen(problem, upper, effectivity)
        result = Estimate(problem, upper, sharpened.lower, sharpened)
        if sharpened.cap and result.guaranteed:
            reached = f"{result.bound / sharpened.lower:.4g}" if sharpened.lower else "none"
            message = f"The effectivity reached is {reached}, not {effectivity}: {sharpened.cap}."
            warnings.warn(message, stacklevel=3)
    else:
        result = Estimate(problem, upper, LowerBound(upper).value if lower else None)
    if not result.guaranteed:
        warnings.warn(
            "The bound is not guaranteed: " + "; ".join(result.reasons) + ".", stacklevel=3
        )
    return result


def check_effectivity(effectivity: float | None) -> None:
    """Refuse anything but None or a number above 1."""
    if isinstance(effectivity, bool) or not isinstance(effectivity, Real | None):
        raise TypeError(f"effectivity must be a number such as 1.05, not {effectivity!r}.")
    if effectivity is not None and not effectivity > 1:
        raise ValueError(f"effectivity must be more than 1, such as 1.05, not {effectivity}.")
