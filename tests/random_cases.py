"""Random problems with known solutions, for the property tests and `benchmarks/sweep.py`.

All parameters are Constants, so that a few compiled forms serve any number of cases.
"""

import warnings
from typing import NamedTuple

import narrow_cases
import numpy as np
import polynomial_cases
import spoiling
import ufl
import wide_cases
from nested_meshes import random_nested
from placement import Placement
from support import DIM, box, right

import apost
from apost.mesh.functions import is_flux

#: The share of each family of problems. A polynomial one costs a tenth of the others.
FAMILIES = {"polynomial": 0.94, "smooth": 0.02, "wide": 0.01, "narrow": 0.03}
FEATURES = ("wave", "bump")


def methods(cell, top):
    """The methods that take this cell, up to the degree `top`."""
    simplex, dim = cell in ("triangle", "tetrahedron"), DIM[cell]
    found = [apost.CrouzeixRaviart()] * simplex
    for k in range(top):
        found += [
            apost.Mixed(k),
            apost.Mixed(k, 1),
            apost.PrimalHybrid(k, 2),
            apost.Lagrange(k + 1),
        ]
        found += [
            apost.MHM((2,) + (1,) * (dim - 1), k, 1, skeleton_level=level) for level in (0, 1)
        ]
        found += [apost.DG(k + 1, theta) for theta in (1, 0, -1)]
    return found


def random_mesh(rng, cell, nested):
    """A renumbered and maybe distorted mesh of the unit box, and about its cells per side."""
    n, dim = rng.choice([2, 4, 6] if DIM[cell] == 2 else [2]), DIM[cell]
    partition, seed = rng.choice(["plain", "ghosted", "scattered"]), rng.integers(1000)
    distort = rng.choice([0, 0.24 / dim**0.5])
    if nested:
        return random_nested(dim, seed, steps=7 - dim, distort=distort / 2, partition=partition), 2
    return box(cell, n, distort=distort, shape_seed=seed, seed=seed, partition=partition), n


def problem(rng, placed, n, feature):
    """K is turned, anisotropic, jumps at x = 1/2 and may vary; u has detail down to h / 10.

    Returns the problem, u, and its sizes in words.
    """
    x, constant = placed.x, placed.constant
    anisotropy, decades = rng.choice([0, 0, 2, 6]) * rng.random(), rng.choice([0, 2, 6, 9, 12])
    contrast = 10.0 ** (decades * rng.choice([-1, 1]))
    K = placed.by_side(1, contrast) * placed.tensor(rng, anisotropy)
    varying = constant(rng.choice([0, 1]) * rng.uniform(0, 0.9))
    K *= 1 + varying * placed.wave(rng, 10 ** rng.uniform(-0.5, 1) / n)

    detail = 10 ** rng.uniform(-1, 1) / n
    offset = x - constant(rng.uniform(0, 1, placed.dim))
    shapes = {
        "wave": placed.wave(rng, detail),
        "bump": ufl.exp(-ufl.dot(offset, offset) / constant(detail / 3) ** 2),
    }
    shape = sum(constant(name == feature) * value for name, value in shapes.items())
    # The gradient vanishes where K jumps, so the flux is continuous there.
    varies = (x[0] - 0.5) ** 2 * (constant(10 ** rng.uniform(-3, 1)) * shape + x[1])
    u = constant(placed.level) + constant(placed.u) * varies
    flux = -K * ufl.grad(u)
    fixed = rng.random((placed.dim, 2)) < 0.5
    outflow, dirichlet = (
        ufl.dot(flux, ufl.FacetNormal(placed.mesh)),
        {1: u} if fixed.any() else None,
    )
    stated = apost.Problem(
        placed.mesh, K, ufl.div(flux), dirichlet, outflow, placed.tags(1 * fixed)
    )
    return stated, u, f"{feature} of {detail * n:.1f} cells, contrast {contrast:.0e}"


class Outcome(NamedTuple):
    """One case.

    Attributes:
        family: One of the keys of `FAMILIES`.
        reasons: Why a result was not guaranteed, or the case was refused.
        checks: (lower, true, upper, round-off) for each result that is guaranteed.
    """

    name: str
    family: str
    spoiled: bool
    reasons: tuple
    checks: dict

    @property
    def guaranteed(self):
        return not self.reasons

    @property
    def violated(self):
        return {
            name: (lower, true, upper)
            for name, (lower, true, upper, noise) in self.checks.items()
            if not lower - noise - 1e-14 * abs(true) <= true <= upper + noise + 1e-14 * abs(true)
        }


def trials(seed, cells, candidates, families=FAMILIES):
    """Four cases on one problem: two of apost's reconstructions, and each with s or t spoiled."""
    rng = np.random.default_rng(seed)
    cell = str(rng.choice(cells))
    family = str(rng.choice(list(families), p=list(families.values())))
    choices = [apost.Mixed(0), apost.Lagrange(1)] if family == "narrow" else candidates(cell)
    method = choices[rng.integers(len(choices))]
    takes_nesting = not isinstance(method, apost.DG | apost.CrouzeixRaviart)
    nested = takes_nesting and cell in ("quadrilateral", "hexahedron") and rng.random() < 0.4
    mesh, n = random_mesh(rng, cell, nested)
    words = [f"seed {seed}", "nested " * nested + cell, str(method)]

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        stated, u, quantity, value = _draw_problem(rng, mesh, n, family, nested, words)
        try:
            solution = apost.solve(stated, method)
        except apost.SolverError as error:
            return [
                Outcome(", ".join(words), family, bad, (str(error),), {})
                for bad in (False, True) * 2
            ]
        error = None if u is None else solution.error(u)

        def outcome(estimate, spoiled, how):
            checks, reasons = {}, estimate.reasons
            if error is not None and estimate.guaranteed:
                lower, noise = estimate.lower_bound or 0.0, estimate.verdict.round_off
                checks["error"] = lower, error, estimate.bound, noise
            if value is not None and (u is None or rng.random() < 0.15):
                interval = apost.enclose(estimate if spoiled else solution, quantity)
                reasons += interval.reasons
                if interval.guaranteed:  # the true value has a round-off of its own
                    checks["quantity"] = interval.lower, value, interval.upper, 1e-12 * abs(value)
            return Outcome(", ".join(words + how), family, spoiled, reasons, checks)

        outcomes = []
        for number, name in enumerate(
            rng.permutation(["minimize", "average", "oswald"])[:2].tolist()
        ):
            own, how = apost.estimate(solution, name, lower=number == 0), [name]
            outcomes.append(outcome(own, False, how))
            outcomes.append(outcome(_spoiled(rng, solution, own, how), True, how))
        return outcomes


def _draw_problem(rng, mesh, n, family, nested, words):
    """The problem; its u, or None; a quantity; and its true value, or None."""
    if family == "narrow":
        feature, width = rng.choice(narrow_cases.FEATURES), 10 ** rng.uniform(-8, 0) / n
        stated, flow, u = narrow_cases.problem(rng, mesh, feature, width)
        words.append(f"{feature} of width {width:.1e}")
        return stated, u, apost.FlowRate(right), flow
    placed = Placement(rng, mesh)
    inside = "nothing" if nested or rng.random() < 0.6 else str(rng.choice(wide_cases.INSIDE[1:]))
    if family == "polynomial":
        stated, u, quantity, value, sizes = polynomial_cases.problem(rng, placed, inside)
    elif family == "wide":
        stated, u, value, sizes = wide_cases.problem(rng, placed, n, inside)
        quantity = apost.FlowRate(wide_cases.ROBIN)
    else:
        stated, u, sizes = problem(rng, placed, n, rng.choice(FEATURES))
        inside, quantity, value = "nothing", None, None
    words += [str(placed), f"{inside} inside", sizes]
    return stated, u, quantity, value


def _spoiled(rng, solution, found, words):
    primary = solution.approximation.primary
    given = {"potential": found.potential, "flux": found.flux}
    for name in [["potential"], ["flux"], ["potential", "flux"]][rng.integers(3)]:
        way = str(rng.choice(spoiling.WAYS))
        given[name] = spoiling.spoiled(rng, given[name], way, solution)
        words.append(f"{name} spoiled: {way}")
    u_h = (primary, solution.potential) if is_flux(primary) else primary
    return apost.certify(solution.problem, u_h, lower=bool(rng.random() < 0.15), **given)
