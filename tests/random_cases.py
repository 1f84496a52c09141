"""Random problems with known solutions, for the property tests and `benchmarks/sweep.py`.

All parameters are Constants, so that a few compiled forms serve any number of cases.
"""

import warnings
from typing import NamedTuple

import narrow_cases
import numpy as np
import ufl
import wide_cases
from dolfinx import fem
from dolfinx import mesh as dmesh
from nested_meshes import random_nested
from support import DIM, box, cellwise, right

import apost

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


def problem(rng, mesh, n, feature, varying):
    """K is rotated, anisotropic, jumps at x = 1/2 and may vary; u has detail down to h / 10.

    Returns the problem, u, and whether the mesh resolves the data.
    """
    dim = mesh.geometry.dim
    x = ufl.SpatialCoordinate(mesh)

    def constant(value):
        return fem.Constant(mesh, np.array(value, float))

    decades = rng.dirichlet([1, 1]) * rng.choice([0, 2, 8])
    turn = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    tensor = turn * np.logspace(0, -decades[0], dim) @ turn.T
    jump = 10 ** (decades[1] * rng.choice([-1, 1]))
    K = cellwise(mesh, lambda p: np.where(p[0] > 0.5, jump, 1.0)) * constant(
        (tensor + tensor.T) / 2
    )
    detail = 10 ** rng.uniform(-1, 1) / n

    def wave(length):
        direction = rng.standard_normal(dim)
        return ufl.sin(
            ufl.dot(constant(direction / np.linalg.norm(direction) * 2 * np.pi / length), x) + 1
        )

    K *= 1 + constant(varying * rng.uniform(0, 0.9)) * wave(10 ** rng.uniform(-0.5, 1) / n)
    offset = x - constant(rng.uniform(0, 1, dim))
    shapes = {
        "wave": wave(detail),
        "bump": ufl.exp(-ufl.dot(offset, offset) / constant(detail / 3) ** 2),
    }
    shape = sum(constant(name == feature) * value for name, value in shapes.items())
    # The gradient vanishes where K jumps, so the flux is continuous there.
    u = constant(rng.normal()) + (x[0] - 0.5) ** 2 * (
        constant(10 ** rng.uniform(-3, 1)) * shape + x[1]
    )
    flux = -K * ufl.grad(u)
    sides = rng.random((dim, 2)) < 0.5

    facets = [
        dmesh.locate_entities_boundary(mesh, dim - 1, lambda p, a=axis, e=end: np.isclose(p[a], e))
        for axis, end in zip(*np.nonzero(sides), strict=True)
    ]
    tags = dmesh.meshtags(mesh, dim - 1, np.unique(np.concatenate(facets)), 1) if facets else None
    outflow = ufl.dot(flux, ufl.FacetNormal(mesh))
    stated = apost.Problem(mesh, K, ufl.div(flux), {1: u} if facets else None, outflow, tags)
    return stated, u, detail * n > 1


class Outcome(NamedTuple):
    """One case. `checks` has (lower, true, upper) for each result that is guaranteed."""

    name: str
    resolved: bool
    guaranteed: bool
    checks: dict

    @property
    def violated(self):
        return {k: v for k, v in self.checks.items() if not v[0] <= v[1] <= v[2]}


def trial(seed, cells, candidates, narrow=0.0, wide=0.0):
    """One case on one of these cells.

    With the probability `narrow` it has a narrow feature, and with `wide` terms of lower order.
    """
    rng = np.random.default_rng(seed)
    cell, draw, outlet = str(rng.choice(cells)), rng.random(), right
    is_narrow, is_wide = draw < narrow, draw >= 1 - wide
    choices = [apost.Mixed(0), apost.Lagrange(1)] if is_narrow else candidates(cell)
    method = choices[rng.integers(len(choices))]
    takes_nesting = isinstance(method, apost.Mixed | apost.PrimalHybrid | apost.Lagrange)
    nested = takes_nesting and cell in ("quadrilateral", "hexahedron") and rng.random() < 0.3
    mesh, n = random_mesh(rng, cell, nested)
    if is_narrow:
        feature, width = rng.choice(narrow_cases.FEATURES), 10 ** rng.uniform(-8, 0) / n
        stated, flow, u = narrow_cases.problem(rng, mesh, feature, width)
        feature, resolved, reconstruction = f"{feature} of width {width:.1e}", False, "minimize"
    elif is_wide:
        inside = "nothing" if nested else str(rng.choice(wide_cases.INSIDE))
        stated, u, flow, sizes = wide_cases.problem(rng, mesh, n, inside)
        feature, resolved, outlet = f"wide with {inside} inside, {sizes}", True, wide_cases.ROBIN
        reconstruction = rng.choice(["minimize", "average", "oswald"])
    else:
        feature, flow = rng.choice(FEATURES), None
        stated, u, resolved = problem(rng, mesh, n, feature, rng.random() < 0.5)
        reconstruction = rng.choice(["minimize", "average", "oswald"])

    checks, guaranteed = {}, True
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        solution = apost.solve(stated, method)
        if flow is not None:
            interval = apost.enclose(solution, apost.FlowRate(outlet))
            if guaranteed := interval.guaranteed:
                checks["flow"] = interval.lower, flow, interval.upper
        if u is not None and guaranteed:
            estimate = apost.estimate(solution, reconstruction, lower=True)
            if guaranteed := estimate.guaranteed:
                checks["error"] = estimate.lower_bound, solution.error(u), estimate.bound
    name = f"seed {seed}: {'nested ' * nested}{cell}, {feature}, {method}, {reconstruction}"
    return Outcome(name, resolved, guaranteed, checks)
