"""Random problems with a reaction, gravity, Robin parts and a condition on the plane x = 1/2.

On each side of the plane u = a(y) + (x - 1/2) b(y) + (x - 1/2)^2 wave. The slope b is chosen so
that the flux across the plane is w q(y), with w the smooth factor of K.
"""

import numpy as np
import ufl
from support import integral

import apost

INSIDE = ("nothing", "barrier", "river", "electrode", "seal")
DIRICHLET, ROBIN, NEUMANN = 1, 2, 3


def problem(rng, placed, n, inside):
    """The problem; its u; the flow through the tag ROBIN, if it has any; and its sizes in words."""
    mesh, dim, x, constant, by_side = (
        placed.mesh,
        placed.dim,
        placed.x,
        placed.constant,
        placed.by_side,
    )
    plane, width = apost.Interior(placed.plane(0, 0.5)), placed.sides[0]
    conductance = placed.K / width  # the unit of alpha and of 1 / R

    def size(decades):
        return 10 ** (rng.uniform(-1, 1) * rng.choice([1, decades]))

    T, k = placed.tensor(rng, rng.choice([0, 1, 3])), by_side(1, contrast := size(6))
    w = 1 + constant(rng.choice([0, 0.6])) * placed.wave(rng, 10 ** rng.uniform(0.3, 1) / n)
    c, alpha, R = size(6) * (rng.random(2) < 0.5), size(6), size(8)
    has_gravity = rng.random() < 0.3
    pull = constant(rng.standard_normal(dim) * has_gravity * placed.u / placed.length)

    # Across the plane u drops by R q at a barrier, and q by the leak at a river or an electrode.
    profile = constant(placed.u) * ufl.cos(2 * x[1] + x[dim - 1])
    level = constant(placed.level) + constant(placed.u) * ufl.sin(x[1])
    through = {"barrier": 1 / (1 + R), "seal": 0}.get(inside, 1)
    drop = {"barrier": R * through, "seal": 1}.get(inside, 0)
    leak = {"river": min(alpha, 1), "electrode": 1}.get(inside, 0)
    a = level - by_side(0, drop) * profile
    q = by_side(conductance * through, conductance * (through - leak)) * profile
    b = -constant(width) * ((q - (T * pull)[0]) / k + (T * ufl.grad(a))[0]) / T[0, 0]
    bulge = constant(placed.u * 10 ** rng.uniform(-2, 1)) * placed.wave(
        rng, 10 ** rng.uniform(0, 1) / n
    )
    u = a + (x[0] - 0.5) * b + (x[0] - 0.5) ** 2 * bulge
    flux = -w * T * (k * ufl.grad(u) - pull)
    outflow = ufl.dot(flux, ufl.FacetNormal(mesh))

    kinds = rng.choice([DIRICHLET, ROBIN, NEUMANN], (dim, 2))
    if inside == "seal":  # each half needs a part that fixes u
        kinds[0] = rng.choice([DIRICHLET, ROBIN], 2)
    tags = placed.tags(kinds)
    reaction = by_side(*(c * placed.K / placed.length**2)) * w
    transfer = constant(alpha * conductance) * w
    dirichlet = {DIRICHLET: u} if DIRICHLET in kinds else {}
    robin = {ROBIN: (transfer, u - outflow / transfer)} if ROBIN in kinds else {}
    if inside == "river":
        robin[plane] = transfer, level - constant(leak / alpha) * profile
    if inside == "electrode":
        dirichlet[plane] = level
    resistance = {"barrier": constant(R / conductance) / w, "seal": np.inf}.get(inside)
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
        barriers=None if resistance is None else {plane: resistance},
    )
    ds = ufl.Measure("ds", mesh, ROBIN, {"quadrature_degree": 30}, tags)
    flow = integral(outflow * ds) if ROBIN in kinds else None
    sizes = f"contrast {contrast:.0e}, c {c[0]:.0e} and {c[1]:.0e}, alpha {alpha:.0e}, R {R:.0e}"
    return stated, u, flow, f"{sizes}, sides {kinds.ravel()}" + ", gravity" * has_gravity
