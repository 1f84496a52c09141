"""Files of higher-order elements."""

import warnings

import meshio
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from pytest import approx
from support import WORLD, needs_gmsh

from apost.io import read_mesh
from apost.mesh.curved import why_flattened
from apost.mesh.geometry import Geometry
from apost.mesh.topology import Topology
from apost.parallel import total

pytestmark = pytest.mark.ranks


def volume(mesh):
    return total(mesh.comm, Geometry(Topology(mesh)).volumes)


def write_round(path, dim, options):
    """A disc or a ball, and its volume as Gmsh integrates it."""
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        size = {"MeshSizeMin": 0.45, "MeshSizeMax": 0.45}
        for name, value in (size | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
        found = 0.0
        for kind in gmsh.model.mesh.getElementTypes(dim):
            points, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss10")
            determinants = gmsh.model.mesh.getJacobians(kind, points)[1]
            found += (determinants.reshape(-1, len(weights)) @ weights).sum()
        return found
    finally:
        gmsh.finalize()


QUADS = {"SubdivisionAlgorithm": 1}
MIXED = {"RecombineAll": 1, "RecombinationAlgorithm": 0}


@needs_gmsh
@pytest.mark.parametrize(
    ("name", "dim", "options"),
    [
        ("a.msh", 2, {"ElementOrder": 2, "MshFileVersion": 2.2}),
        ("a.msh", 2, {"ElementOrder": 5, "SecondOrderIncomplete": 1}),
        ("a.msh", 2, {"ElementOrder": 4, **QUADS}),
        ("a.msh", 2, {"ElementOrder": 2, **MIXED}),
        ("a.msh", 3, {"ElementOrder": 3}),
        ("a.msh", 3, {"ElementOrder": 2, "SubdivisionAlgorithm": 2}),
        ("a.vtk", 3, {"ElementOrder": 2}),
        ("a.inp", 3, {"ElementOrder": 2, "SubdivisionAlgorithm": 2, "SecondOrderIncomplete": 1}),
        ("a.inp", 2, {"ElementOrder": 2, "SecondOrderIncomplete": 1, **QUADS}),
    ],
    ids=str,
)
def test_a_round_domain_keeps_its_volume(folder, name, dim, options):
    expected = WORLD.bcast(None if WORLD.rank else write_round(folder / name, dim, options))
    with warnings.catch_warnings(action="ignore"):
        data = read_mesh(folder / name)
    assert f"of order {options['ElementOrder']}" in data.summary
    assert volume(data.mesh) == approx(expected, rel=1e-9)

    with XDMFFile(WORLD, folder / "again.xdmf", "w") as file:
        if rewritten := options["ElementOrder"] == 2:
            file.write_mesh(data.mesh)
    if rewritten:
        assert volume(read_mesh(folder / "again.xdmf").mesh) == approx(expected, rel=1e-9)
    geometry = Geometry(Topology(data.mesh))
    left = geometry.midpoints[:, 0] < 0
    half = data.without(np.flatnonzero(left)).mesh
    assert volume(half) == approx(total(WORLD, geometry.volumes[~left]), rel=1e-12)


@pytest.mark.parametrize(
    ("bottom", "diagonal", "reason"),
    [(0.9, 9, "folds over"), (-0.1, 9, None), (-0.1, 6, "neighbours differ")],
)
def test_curves_that_make_no_mesh_are_flattened(folder, bottom, diagonal, reason):
    x = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, bottom), (1, 0.5), (0.45, 0.55), (0.5, 1), (0, 0.5)]
    x = np.pad([*x, (0.5, 0.5)], ((0, 0), (0, 1)))
    cells = [("triangle6", [[0, 1, 2, 4, 5, 9], [0, 2, 3, diagonal, 7, 8]])]
    if WORLD.rank == 0:
        meshio.write_points_cells(folder / "a.vtu", x, cells)
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = read_mesh(folder / "a.vtu")
    assert [reason in str(w.message) for w in caught] == [True] * bool(reason)
    assert volume(data.mesh) == approx(1 if reason else 1 + 0.2 / 3)
    assert (
        ("flattened" in data.summary) == bool(why_flattened(data.without([]).mesh)) == bool(reason)
    )
