"""Random problems with known solutions, for the property tests and `benchmarks/sweep.py`.

All parameters are Constants, so that a few compiled forms serve any number of cases.
"""

import warnings

import numpy as np
import ufl
from dolfinx import fem
from support import DIM, box, cellwise

import apost

FEATURES = ("wave", "bump", "kink")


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


def problem(rng, cell, feature, varying):
    """K is rotated, anisotropic, jumps at x = 1/2 and may vary; u has detail down to h / 10."""
    n, dim = rng.choice([2, 4, 6] if DIM[cell] == 2 else [2]), DIM[cell]
    partition = rng.choice(["plain", "ghosted", "scattered"])
    seed = rng.integers(1000)
    mesh = box(
        cell,
        n,
        distort=rng.choice([0, 0.24 / dim**0.5]),
        shape_seed=seed,
        seed=seed,
        partition=partition,
    )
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
        "kink": abs(offset[1]) * offset[1] ** 2,
    }
    shape = sum(constant(name == feature) * value for name, value in shapes.items())
    # The gradient vanishes where K jumps, so the flux is continuous there.
    u = constant(rng.normal()) + (x[0] - 0.5) ** 2 * (
        constant(10 ** rng.uniform(-3, 1)) * shape + x[1]
    )
    flux = -K * ufl.grad(u)
    sides = rng.random((dim, 2)) < 0.5

    def fixed(axis, end):
        return lambda p: np.isclose(p[axis], end)

    dirichlet = {fixed(*side): u for side in zip(*np.nonzero(sides), strict=True)}
    return apost.Problem(mesh, K, ufl.div(flux), dirichlet, ufl.dot(flux, ufl.FacetNormal(mesh))), u


def trial(seed, cells, candidates):
    """One case: its description, its `Estimate` and its error."""
    rng = np.random.default_rng(seed)
    cell, feature, varies = (
        str(rng.choice(cells)),
        str(rng.choice(FEATURES, p=[0.45, 0.45, 0.1])),
        rng.random() < 0.5,
    )
    choices = candidates(cell)
    method = choices[rng.integers(len(choices))]
    stated, u = problem(rng, cell, feature, varies)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        solution = apost.solve(stated, method)
        estimate = apost.estimate(
            solution, rng.choice(["minimize", "average", "oswald"]), lower=True
        )
    return (
        f"seed {seed}: {cell}, {feature}, varying={varies}, {method}",
        estimate,
        solution.error(u),
    )
