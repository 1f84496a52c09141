"""Random problems with a feature far narrower than a cell, and a flow rate in closed form.

u is 1 on the left of the unit box and 0 on its right, and the other sides have no flow. With K = 1
the share x of a source at x leaves on the right; with a K of x alone, the flow is 1 / mean(1 / K).
"""

import math

import numpy as np
import ufl
from dolfinx import fem
from support import left, right, top

import apost

FEATURES = ("well", "disc", "layer", "fault", "step", "inlet", "spike")


def problem(rng, mesh, feature, width):
    """The problem, its outflow on the right, and u where that has a closed form."""
    x, dim = ufl.SpatialCoordinate(mesh), mesh.geometry.dim
    # Many features sit on the planes through the middle, which hold facets.
    centre = np.where(rng.random(dim) < 0.3, 0.5, rng.uniform(0.2, 0.8, dim))
    width, rate = min(width, 0.03), 10 ** rng.uniform(-1, 1)
    c, w, q = (fem.Constant(mesh, np.array(value)) for value in (centre, width, rate))
    z = (x - c) / w

    def gaussian(axes):
        return q * ufl.exp(-sum(z[i] ** 2 for i in axes)) / (math.sqrt(math.pi) * w) ** len(axes)

    data, flow, u = {"dirichlet": {left: 1.0, right: 0.0}}, 1 + rate * centre[0], None
    if feature == "well":
        data["f"] = gaussian(range(dim))
    elif feature == "disc":
        volume = math.pi * (1 if dim == 2 else 4 / 3) * w**dim
        data["f"] = ufl.conditional(ufl.dot(z, z) < 1, q / volume, 0)
    elif feature == "inlet":
        data["neumann"] = {top: -gaussian([0, 2][: dim - 1])}
    elif feature == "spike":
        data["dirichlet"], flow = (
            {left: 1 + w * gaussian(range(1, dim)), right: 0.0},
            1 + width * rate,
        )
    elif feature == "step":  # just beside the centre
        data["f"], edge = ufl.conditional(z[0] > 1, q, 0), c[0] + w
        flow = 1 + rate * (1 - (centre[0] + width) ** 2) / 2
        u = 1 - x[0] + q / 2 * ((1 - edge) ** 2 * x[0] - ufl.max_value(x[0] - edge, 0) ** 2)
    else:
        inside = ufl.conditional(abs(z[0]) < 1, q / (2 * w), 0)
        data["K"], flow = (
            1 / (1 + (inside if feature == "fault" else gaussian([0]))),
            1 / (1 + rate),
        )
        share = ufl.min_value(ufl.max_value(z[0], -1), 1) if feature == "fault" else ufl.erf(z[0])
        u = 1 - (x[0] + q * (1 + share) / 2) / (1 + q)
    return apost.Problem(mesh, **data), flow, u
