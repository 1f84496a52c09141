"""Solve, estimate, mark, refine."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from dolfinx import fem

from apost.adaptivity.marking import Marking
from apost.adaptivity.strategies import STRATEGIES, Settings, Strategy
from apost.arguments import check_integer, check_real, checked
from apost.bounds.rounding import RoundedUp
from apost.estimators import Enclosure, Estimate, enclose, estimate
from apost.estimators.quantities import Quantity, check_quantity
from apost.methods import MHM, Solution, solve
from apost.methods.method import Method
from apost.parallel import Array, largest, together
from apost.problem import Problem
from apost.problem.transfer import Transfer
from apost.solvers.options import Options


@dataclass(frozen=True, eq=False)
class Step:
    """One step of an adaptive run.

    Attributes:
        index: The number of refinements so far.
        problem: The problem on this step's mesh.
        solution: Its solution.
        estimate: The bound on the solution's error.
        enclosure: The interval for the run's `quantity`, or None.
        seconds: The time that refining, solving and estimating took.
    """

    index: int
    problem: Problem
    solution: Solution
    estimate: Estimate
    enclosure: Enclosure | None
    seconds: float
    _transfer: Transfer | None = field(repr=False)

    def transfer(self, item: Any) -> Any:
        """Something of the first mesh, such as the exact solution, on this one. Collective.

        It takes what a `Transfer` takes.
        """
        return self._transfer(item) if self._transfer else item


class Run:
    """An iterator over the steps of `adapt`. It keeps the latest step only.

    Attributes:
        history: For each step so far, a dict of "step", "cells", "unknowns", "bound", "guaranteed"
            (1 or 0) and "seconds"; with a quantity, also "lower" and "upper"; with `rtol`,
            also "relative", which is what that limits.
        reason: Why the run stopped, or None. It begins with "tolerance met", "steps used up" or
            "nothing left to refine".
    """

    def __init__(
        self,
        start: Callable[[], Solution],
        strategy: Strategy,
        tolerances: tuple[float, float | None],
        max_steps: int,
        quantity: Quantity | None,
        estimator: Callable[[Solution], Estimate],
        indicators: Callable[[Step], fem.Function],
        verbose: bool,
    ) -> None:
        self.history: list[dict[str, float]] = []
        self.reason: str | None = None
        self._start, self._strategy, self._max_steps = start, strategy, max_steps
        self._tol, self._rtol = tolerances
        self._quantity, self._estimator, self._indicators = quantity, estimator, indicators
        self._verbose = verbose
        self._latest: Step | None = None

    def __iter__(self) -> Run:
        return self

    def __next__(self) -> Step:
        if self.reason:
            raise StopIteration
        begun, latest = perf_counter(), self._latest
        if latest:
            with together(latest.problem.topology.comm):
                indicators = self._indicators(latest)
            solution = self._strategy(latest.solution, latest.estimate, indicators)
        else:
            solution = self._strategy.follow(self._start())
        if solution is None:
            self._stop(f"nothing left to refine: {self._strategy.exhausted}")
            raise StopIteration
        problem = solution.problem
        with together(problem.topology.comm):
            found = self._estimator(solution)
            if not isinstance(found, Estimate):
                raise TypeError(
                    f"estimator must return an Estimate, not {type(found).__name__}. "
                    "To refine by something else, pass it as indicators."
                )
        transfer = Transfer(self._strategy.transfer) if self._strategy.transfer else None
        quantity = self._quantity and self._quantity.transferred(transfer or (lambda item: item))
        enclosure = enclose(solution, quantity) if quantity else None
        seconds = largest(problem.mesh.comm, perf_counter() - begun)
        self._latest = step = Step(
            len(self.history), problem, solution, found, enclosure, seconds, transfer
        )
        self._record(step)
        absolute = enclosure.upper - enclosure.lower if enclosure else found.bound
        if absolute <= self._tol or (self._rtol is not None and _relative(step) <= self._rtol):
            self._stop("tolerance met")
        elif (self._tol or self._rtol) and absolute <= (
            2 * enclosure.round_off if enclosure else found.verdict.round_off
        ):
            what = "width of the interval" if enclosure else "bound"
            self._stop(f"nothing left to refine: the {what} is at round-off")
        elif len(self.history) == self._max_steps:
            self._stop("steps used up")
        return step

    def _record(self, step: Step) -> None:
        row = {
            "step": step.index,
            "cells": step.problem.mesh.topology.index_map(
                step.problem.mesh.topology.dim
            ).size_global,
            "unknowns": step.solution.num_global_dofs,
            "bound": step.estimate.bound,
            "guaranteed": int(
                step.estimate.guaranteed and (step.enclosure or step.estimate).guaranteed
            ),
            "seconds": step.seconds,
        }
        line = "step {step:2}  cells {cells:8}  unknowns {unknowns:8}  bound {bound:.4e}"
        if step.enclosure:
            row |= {"lower": step.enclosure.lower, "upper": step.enclosure.upper}
            line += f"  quantity in {step.enclosure:.9g}"
        if self._rtol is not None:
            row["relative"] = _relative(step)
            line += "  relative {relative:.2e}"
        self.history.append(row)
        self._say(
            (line + "  {seconds:.2f} s").format(**row)
            + "  (not guaranteed)" * (not row["guaranteed"])
            + "  (flattened)" * step.estimate.flattened
        )

    def _stop(self, reason: str) -> None:
        self.reason = reason
        self._say(f"stopped: {reason}")

    def _say(self, line: str) -> None:
        if self._verbose and self._latest and self._latest.problem.mesh.comm.rank == 0:
            print(line, flush=True)


def adapt(
    problem: Problem,
    method: Method,
    tol: float | None = None,
    max_steps: int = 20,
    strategy: str = "cells",
    marking: Marking | None = None,
    *,
    rtol: float | None = None,
    quantity: Quantity | None = None,
    estimator: Callable[[Solution], Estimate] = estimate,
    indicators: Callable[[Step], fem.Function] | None = None,
    directional: bool | None = None,
    petsc_options: Options | None = None,
    verbose: bool = True,
) -> Run:
    """Refine where the error is until the bound meets a tolerance. Collective, as is each step.

    Nothing is solved until the run is iterated over::

        for step in apost.adapt(problem, apost.Mixed(1), tol=1e-3):
            print(step.solution.error(step.transfer(u_exact)))

    Args:
        problem: The problem on the first mesh. Its data, tags and markers carry over.
        method: The method.
        tol: The bound to reach; with a `quantity`, the width of its interval. A run that is down
            to round-off stops short of it. Zero asks for all `max_steps`.
        max_steps: The most steps, the first solve included.
        strategy: "cells" splits marked cells (see `refine`);
            "skeleton" halves the skeleton of `MHM` (see `refine_skeleton`); "remesh" makes new
            triangles through Gmsh (see `remesh`).
        marking: Maps DG0 indicators to a mask of the owned cells; by default ``Doerfler(0.5)``.
        rtol: The `Estimate.relative_bound` to reach; with a `quantity`, the width of its interval
            over the least magnitude in it. The run stops once either tolerance is met.
        quantity: A quantity to `enclose` at each step, and to refine for.
        estimator: Replaces `estimate`, for example to pass options to it.
        indicators: Maps a step to the DG0 Function to refine by. By default it is the indicators
            of the estimate, or of the quantity's enclosure.
        directional: Whether a marked quadrilateral or hexahedron is halved only along the axes
            on which its error varies. By default hexahedra are, and quadrilaterals are not.
        petsc_options: As for `solve`.
        verbose: Whether rank 0 prints a line per step, and why the run stopped.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an apost.Problem, not {type(problem).__name__}.")
    indicators = _own_indicators if indicators is None else indicators
    functions = {"marking": marking, "estimator": estimator, "indicators": indicators}
    with checked(
        problem.topology.comm,
        method=method,
        tol=tol,
        rtol=rtol,
        max_steps=max_steps,
        strategy=strategy,
        quantity=quantity,
        directional=directional,
        petsc_options=petsc_options,
        **functions,
    ):
        if not isinstance(method, Method):
            raise TypeError(f"method must be an instance such as apost.Mixed(1), not {method!r}.")
        if tol is None and rtol is None:
            raise TypeError("adapt needs a tolerance: give tol, or rtol, or both.")
        for name, tolerance in (("tol", tol), ("rtol", rtol)):
            if tolerance is not None:
                check_real(name, tolerance, 0, float("inf"))
        check_integer("max_steps", max_steps, 1, 10**6)
        if strategy not in list(STRATEGIES):
            raise ValueError(f"Unknown strategy {strategy!r}: use one of {list(STRATEGIES)}.")
        if quantity is not None:
            check_quantity(quantity)
        if not isinstance(directional, bool | None):
            raise TypeError(f"directional must be True, False or None, not {directional!r}.")
        if directional and (problem.topology.cell.is_simplex or strategy != "cells"):
            raise ValueError('directional needs quadrilaterals or hexahedra, and strategy="cells".')
        for name, given in functions.items():
            if isinstance(given, type | fem.Function) or not (
                callable(given) or given is marking is None
            ):
                raise TypeError(
                    f"{name} must be a function, or for marking an instance such as "
                    f"apost.Doerfler(0.5), not {given!r}."
                )
    if directional is None:
        directional = problem.topology.cell.name == "hexahedron"
    regions: list[Array] = []
    if quantity is not None:
        subdivided = isinstance(method, MHM) and method.refinements is not None
        quantity, regions = quantity.pinned(problem, subdivided=subdivided)
    return Run(
        lambda: solve(problem, method, petsc_options),
        STRATEGIES[strategy](problem, method, Settings(marking, directional, regions)),
        (tol or 0.0, rtol),
        max_steps,
        quantity,
        estimator,
        indicators,
        verbose,
    )


def _relative(step: Step) -> float:
    if (found := step.enclosure) is None:
        return step.estimate.relative_bound
    least = max(found.lower, -found.upper, 0)
    return RoundedUp((found.upper - found.lower) / least) if least else float("inf")


def _own_indicators(step: Step) -> fem.Function:
    return (step.enclosure or step.estimate).indicators
