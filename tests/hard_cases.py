"""Problems with known solutions on thin cells, distorted meshes, and anisotropic or rough K."""

import numpy as np
import ufl
from dolfinx import fem
from support import DIM, build, grid

import apost

QUAD = "quadrilateral"


def manufactured(mesh, u, K=1.0, neumann=None):
    """u's own data: Dirichlet, but Neumann on the sides that `neumann` marks, or all if True."""
    K = K if isinstance(K, ufl.core.expr.Expr) else fem.Constant(mesh, np.array(K, float))
    flux = -K * ufl.grad(u)
    outflow = ufl.dot(flux, ufl.FacetNormal(mesh))
    if neumann is True:
        return apost.Problem(mesh, K, ufl.div(flux), neumann=outflow), u
    return apost.Problem(mesh, K, ufl.div(flux), u, neumann and {neumann: outflow}), u


def slab(cell, n, thickness):
    """The unit box, squeezed along its last axis; and its coordinates."""
    x, cells = grid(cell, n)
    x[:, -1] *= thickness
    mesh = build(cell, x, cells, seed=1)
    return mesh, ufl.SpatialCoordinate(mesh)


def sines(x):
    return ufl.product([ufl.sin(ufl.pi * t) for t in x])


def thin_source(cell=QUAD, n=16, aspect=100):
    mesh, x = slab(cell, n, 1 / aspect)
    return manufactured(
        mesh, sines([*list(x)[:-1], fem.Constant(mesh, 1.0 * aspect) * x[len(x) - 1]])
    )


def thin_harmonic(cell=QUAD, n=16, aspect=100, neumann=False):
    mesh, x = slab(cell, n, 1 / aspect)
    top = (lambda p: np.isclose(p[DIM[cell] - 1] * aspect, 1)) if neumann else None
    return manufactured(mesh, ufl.cos(np.pi * x[0]) * ufl.cosh(np.pi * x[len(x) - 1]), neumann=top)


def anisotropic(cell=QUAD, n=16, ratio=1e-6, angle=0.0):
    mesh, x = slab(cell, n, 1)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    K = turn * [1, ratio] @ turn.T
    return manufactured(mesh, sines(x), (K + K.T) / 2)


def locking(cell=QUAD, n=16, ratio=1e6):
    """Test 2 of the FVCA5 benchmark (Herbin and Hubert, 2008), with Neumann data all around."""
    mesh, x = slab(cell, n, 1)
    u = ufl.sin(2 * np.pi * x[0]) * ufl.exp(-2 * np.pi * x[1] / fem.Constant(mesh, ratio**0.5))
    return manufactured(mesh, u, np.diag([1, ratio]), neumann=True)


def kershaw(n=18, squeeze=0.15):
    """Test 1.1 of that benchmark, on a mesh whose rows zigzag as those of Kershaw's do."""
    x, cells = grid(QUAD, n)
    middle = np.interp(x[:, 0], np.arange(7) / 6, [0, 0, 1, 0.5, 0, 1, 1])
    middle = squeeze + (1 - 2 * squeeze) * middle
    x[:, 1] = np.where(x[:, 1] < 0.5, 2 * x[:, 1] * middle, 1 - 2 * (1 - x[:, 1]) * (1 - middle))
    mesh = build(QUAD, x, cells, seed=1)
    x, y = ufl.SpatialCoordinate(mesh)
    return manufactured(mesh, 16 * x * (1 - x) * y * (1 - y), [[1.5, 0.5], [0.5, 1.5]])


def lognormal(cell=QUAD, n=16, degree=0, sigma=2.0):
    """K, the exponential of a field with independent values, and u's mesh. u is not known."""
    mesh, _ = slab(cell, n, 1)
    field = fem.Function(fem.functionspace(mesh, ("DG", 0) if degree == 0 else ("P", degree)))
    values = sigma * np.random.default_rng(0).standard_normal((6 * n + 1, 6 * n + 1))
    field.interpolate(lambda x: values[tuple(np.rint(6 * n * x[:2]).astype(int))])
    return mesh, ufl.exp(field)


def slit(cell=QUAD, n=2):
    """u = r^(1/2) sin(theta / 2) on [-1, 1]^2, cut along the positive x axis."""
    x, cells = grid(cell, 2 * n)
    x = 2 * x - 1
    on_cut = np.flatnonzero((np.abs(x[:, 1]) < 1e-9) & (x[:, 0] > 1e-9))
    copy = np.arange(len(x))
    copy[on_cut] = len(x) + np.arange(len(on_cut))
    cells = np.where(x[cells, 1].mean(axis=1, keepdims=True) < 0, copy[cells], cells)
    mesh = build(cell, np.vstack([x, x[on_cut]]), cells, seed=1)
    x, y = ufl.SpatialCoordinate(mesh)
    u = (x**2 + y**2) ** 0.25 * ufl.sin(ufl.atan2(abs(y), x) / 2)
    return apost.Problem(mesh, dirichlet=u), u
