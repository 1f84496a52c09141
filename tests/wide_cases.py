"""Random problems with a reaction, gravity, Robin parts and a condition on the plane x = 1/2.

On each side of the plane u = a(y) + (x - 1/2) b(y) + (x - 1/2)^2 wave. The slope b is chosen so
that the flux across the plane is w q(y), with w the smooth factor of K.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from support import cellwise, integral

import apost

INSIDE = ("nothing", "barrier", "river", "electrode", "seal")
DIRICHLET, ROBIN, NEUMANN = 1, 2, 3
PLANE = apost.Interior(lambda x: np.isclose(x[0], 0.5))


def problem(rng, mesh, n, inside):
    """The problem; its u; the flow through the tag ROBIN, if it has any; and its sizes in words."""
    dim, x = mesh.geometry.dim, ufl.SpatialCoordinate(mesh)

    def constant(value):
        return fem.Constant(mesh, np.array(value, float))

    def by_side(left, right):
        return cellwise(mesh, lambda p: np.where(p[0] > 0.5, float(right), float(left)))

    def wave(length):
        direction = rng.standard_normal(dim)
        frequencies = constant(direction / np.linalg.norm(direction) * 2 * np.pi / length)
        return ufl.sin(ufl.dot(frequencies, x) + 1)

    def size(decades):
        return 10 ** (rng.uniform(-1, 1) * rng.choice([1, decades]))

    turn = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    tensor = turn * np.logspace(0, -rng.choice([0, 1, 3]), dim) @ turn.T
    T, k = constant((tensor + tensor.T) / 2), by_side(1, size(4))
    w = 1 + constant(rng.choice([0, 0.6])) * wave(10 ** rng.uniform(0.3, 1) / n)
    c, alpha, R = size(6) * (rng.random(2) < 0.5), size(6), size(8)
    pull = constant(rng.standard_normal(dim) * (has_gravity := rng.random() < 0.5))

    # Across the plane u drops by R q at a barrier, and q by the leak at a river or an electrode.
    profile, level = ufl.cos(2 * x[1] + x[dim - 1]), constant(rng.normal()) + ufl.sin(x[1])
    through = {"barrier": 1 / (1 + R), "seal": 0}.get(inside, 1)
    drop = {"barrier": R * through, "seal": 1}.get(inside, 0)
    leak = {"river": min(alpha, 1), "electrode": 1}.get(inside, 0)
    a, q = level - by_side(0, drop) * profile, by_side(through, through - leak) * profile
    b = -((q - (T * pull)[0]) / k + (T * ufl.grad(a))[0]) / T[0, 0]
    bulge = constant(10 ** rng.uniform(-2, 1)) * wave(10 ** rng.uniform(0, 1) / n)
    u = a + (x[0] - 0.5) * b + (x[0] - 0.5) ** 2 * bulge
    flux = -w * T * (k * ufl.grad(u) - pull)
    outflow = ufl.dot(flux, ufl.FacetNormal(mesh))

    kinds = rng.choice([DIRICHLET, ROBIN, NEUMANN], (dim, 2))
    if inside == "seal":  # each half needs a part that fixes u
        kinds[0] = rng.choice([DIRICHLET, ROBIN], 2)
    found = [
        dmesh.locate_entities_boundary(mesh, dim - 1, lambda p, a=axis, e=end: np.isclose(p[a], e))
        for axis, end in np.ndindex(dim, 2)
    ]
    facets, values = np.concatenate(found), np.repeat(kinds.ravel(), list(map(len, found)))
    tags = dmesh.meshtags(mesh, dim - 1, np.sort(facets), values[facets.argsort()].astype(np.int32))

    reaction, transfer = by_side(*c) * w, constant(alpha) * w
    dirichlet = {DIRICHLET: u} if DIRICHLET in kinds else {}
    robin = {ROBIN: (transfer, u - outflow / transfer)} if ROBIN in kinds else {}
    if inside == "river":
        robin[PLANE] = transfer, level - constant(leak / alpha) * profile
    if inside == "electrode":
        dirichlet[PLANE] = level
    resistance = {"barrier": constant(R) / w, "seal": np.inf}.get(inside)
    stated = apost.Problem(
        mesh,
        k * w * T,
        ufl.algorithms.expand_derivatives(ufl.div(flux) + reaction * u),  # within each side
        dirichlet or None,
        outflow,
        tags,
        reaction=reaction,
        gravity=pull / k if has_gravity else None,
        robin=robin or None,
        barriers=None if resistance is None else {PLANE: resistance},
    )
    ds = ufl.Measure("ds", mesh, ROBIN, {"quadrature_degree": 30}, tags)
    flow = integral(outflow * ds) if ROBIN in kinds else None
    sizes = f"c {c[0]:.0e} and {c[1]:.0e}, alpha {alpha:.0e}, R {R:.0e}, sides {kinds.ravel()}"
    return stated, u, flow, sizes + ", gravity" * has_gravity
