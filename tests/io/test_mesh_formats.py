"""Fields on a mesh, formats other than Gmsh's, and cells that must be split."""

import warnings
from itertools import product

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.io import XDMFFile
from dolfinx.mesh import create_unit_square
from numpy.testing import assert_allclose
from scipy.io import netcdf_file
from support import SELF, WORLD, integral, needs_gmsh
from test_meshes import group, measure, midpoints, msh

from apost.io import read_mesh
from apost.io.hdf5 import load_h5py
from apost.io.meshes.msh import TYPES

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])
INPUT = """*Heading
 a square
*Part, name=P
*Node
10, 0., 0.
** a comment among the nodes
20, 1., 0.
30, 1., 1.
40, 0., 1.
*Element, type=CPE3
7, 10, 20,
30
*ELEMENT, TYPE=DC2D3, ELSET=upper
9, 10, 30, 40
*Elset, elset=first, generate
7, 8
*Elset, elset="lower"
First
*Nset, nset=left
10, 40
*End Part
"""


@pytest.fixture
def saved(tmp_path):
    """Reads the mesh of a text, or the one that a function writes to a path."""
    folder = WORLD.bcast(tmp_path)

    def saved(name, content):
        if WORLD.rank == 0:
            content(folder / name) if callable(content) else (folder / name).write_bytes(content)
        return read_mesh(folder / name)

    return saved


def assert_field(data, name, function):
    field = data.fields[name]
    x = field.function_space.tabulate_dof_coordinates()
    assert_allclose(field.x.array, np.ravel([function(p) for p in x]))


def lower(x):
    """50 in the square's lower triangle, and 2 in the upper."""
    return 50 if x[0] > x[1] else 2


def test_element_data_goes_by_the_elements_numbers(saved):
    view = '$ElementData\n1\n"k"\n1\n0.0\n3\n0\n1\n2\n3 2\n2 50\n$EndElementData\n'
    assert_field(saved("a.msh", (msh() + view).encode("utf-16")), "k", lower)
    with pytest.warns(UserWarning, match="'k' is given several times"):
        assert_field(saved("a.msh", (msh() + view.replace("50", "9") + view).encode()), "k", lower)
    with pytest.warns(UserWarning, match="data at nodes are not read: 'k'"):
        assert not saved("a.msh", (msh() + view.replace("Element", "Node")).encode()).fields


@needs_gmsh
@pytest.mark.parametrize("version, binary", list(product((2.2, 4.1), (0, 1))))
def test_views_and_element_types_from_gmsh(saved, version, binary):
    def write(path):
        import gmsh

        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            options = {"General.Terminal": 0, "Mesh.MshFileVersion": version, "Mesh.Binary": binary}
            for option in options.items():
                gmsh.option.setNumber(*option)
            mesh = gmsh.model.mesh
            gmsh.model.addDiscreteEntity(2, 1)
            mesh.addNodes(2, 1, [1, 2, 3, 4], POINTS.ravel())
            mesh.addElementsByType(1, 2, [1, 2], TRIANGLES.ravel() + 1)
            view, values = gmsh.view.add("k"), [[2, 4, 6], [50, 100, 150]]
            gmsh.view.addModelData(view, 0, "", "ElementData", [2, 1], values)
            gmsh.view.write(view, str(path))
            if version == 4.1 and binary:
                assert all(mesh.getElementProperties(t)[3] == TYPES[t][1] for t in TYPES if t < 90)
        finally:
            gmsh.finalize()

    assert_field(saved("a.msh", write), "k", lambda x: lower(x) * np.array([1, 2]))


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.xdmf"])
def test_fields_and_groups_from_meshio(saved, name):
    load_h5py()
    k, matrix = np.array([50.0, 2]), np.array([[3, 0, 1], [0, 7, 0], [1, 0, 2]])
    values = {"k": [k], "rock": [np.array([4, 5])], "full": [np.outer(k, matrix)]}
    mesh = meshio.Mesh(POINTS[:, [0, 2, 1]], [("triangle", TRIANGLES)], cell_data=values)
    with pytest.warns(UserWarning, match="constant y"):
        data = saved(name, mesh.write)
    assert (data.cell_groups, set(data.fields)) == ({"4": 4, "5": 5}, {"k", "full"})
    assert_field(data, "k", lower)
    assert_field(data, "full", lambda x: lower(x) * matrix[::2, ::2])


def test_a_function_from_dolfinx(saved):
    def write(path):
        mesh = create_unit_square(SELF, 3, 3)
        k = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="k")
        k.interpolate(lambda x: x[0] + 5 * x[1])
        with XDMFFile(SELF, path, "w") as file:
            file.write_mesh(mesh)
            file.write_function(k)

    assert_field(saved("a.xdmf", write), "k", lambda x: x[0] + 5 * x[1])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_abaqus(saved, encoding):
    with pytest.warns(UserWarning, match="overlap"):
        data = saved("a.inp", INPUT.replace("\n", "\r\n").encode(encoding))
    assert_allclose(group(data, "lower"), [[2 / 3, 1 / 3, 0]])
    assert_allclose(group(data, "upper"), [[1 / 3, 2 / 3, 0]])
    assert_allclose(group(data, "left"), [[0, 0.5, 0]])


@pytest.mark.parametrize("container", ["netcdf", "hdf5"])
def test_exodus(saved, container):
    def text(*names):
        return np.array(names, "S8").view("S1").reshape(-1, 8)

    arrays = {"coordx": POINTS[:, 0], "coordy": POINTS[:, 1], "name_elem_var": text("k")}
    arrays |= {"eb_names": text("", "clay"), "ss_names": text("left")}
    arrays |= {"vals_elem_var1eb1": np.array([[50.0]]), "vals_elem_var1eb2": np.array([[2.0]])}
    whole = {"connect1": TRIANGLES[:1] + 1, "connect2": TRIANGLES[1:] + 1, "eb_prop1": [10, 20]}
    whole |= {
        "ss_prop1": [3],
        "elem_ss1": [2],
        "side_ss1": [3],
        "ns_prop1": [8],
        "node_ns1": [2, 3],
    }
    arrays |= {name: np.array(values, np.int32) for name, values in whole.items()}

    def write(path):
        with (netcdf_file if container == "netcdf" else load_h5py().File)(path, "w") as file:
            for name, values in arrays.items():
                if container == "hdf5":
                    file.create_dataset(name, data=values).attrs["elem_type"] = np.bytes_("TRI3")
                    continue
                for n in set(values.shape) - set(file.dimensions.values()):
                    file.createDimension(f"n{n}", n)
                variable = file.createVariable(name, values.dtype, [f"n{n}" for n in values.shape])
                variable[:], variable.elem_type = values, "tri3"

    data = saved("a.exo", write)
    assert data.cell_groups == {"10": 10, "clay": 20} and data.facet_groups["left"] == 3
    assert_allclose(group(data, "left"), [[0, 0.5, 0]])
    assert_allclose(group(data, "nodeset_8"), [[1, 0.5, 0]])
    assert_field(data, "k", lower)


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("a.inp", INPUT + "*Instance, name=A, part=P\n5., 0., 0.\n", "INSTANCE is not followed"),
        ("a.inp", INPUT + "*Include, input=more.inp\n", "INCLUDE is not followed"),
        ("a.inp", INPUT.replace("CPE3", "CAX3"), "'CAX3' are not supported"),
        ("a.inp", INPUT.replace("7, 8", "7, 99999999999"), "more members"),
        ("a.inp", INPUT.replace("\n30\n", "\n"), "too few or too many"),
        ("a.exo", "CDF\x01 and no more", "not a whole NetCDF"),
        ("a.vtu", "<VTKFile", "cannot be read as VTU"),
        ("a.stl", "solid", "known by their extension"),
    ],
    ids=range(8),
)
def test_bad_files_of_other_formats(saved, name, content, message):
    with pytest.raises(ValueError, match=message):
        saved(name, content.encode())


def mixed_cells(seed):
    """Unit cubes in a row: a hexahedron, two prisms, six pyramids, and a hexahedron."""
    points = np.array([*product(range(5), (0, 1), (0, 1)), (2.5, 0.5, 0.5)], float)
    cube = np.array([0, 4, 6, 2, 1, 5, 7, 3])
    faces = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    elements = [(5, 1, *cube), (5, 1, *cube + 12), (3, 9, *cube[faces[5]])]
    elements += [(6, 2, *4 + cube[prism]) for prism in ([0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7])]
    elements += [(7, 3, *8 + cube[face], 20) for face in faces]
    rng = np.random.default_rng(seed)
    order, turn = rng.permutation(21), np.linalg.qr(rng.normal(size=(3, 3)))[0]
    elements = [(kind, tag, *1 + np.argsort(order)[nodes]) for kind, tag, *nodes in elements]
    return msh(elements, points[order] @ turn, []).encode()


@pytest.mark.parametrize("seed", range(6))
def test_mixed_cells_become_conforming_tetrahedra(saved, seed):
    with pytest.warns(UserWarning, match="2 hexahedra and 2 prisms and 6 pyramids are split"):
        data = saved("a.msh", mixed_cells(seed))
    assert measure(data.mesh) == pytest.approx(4)
    assert integral(1 * ufl.ds(data.mesh)) == pytest.approx(18)  # no inner face is left unmatched
    assert [len(group(data, name)) for name in "1239"] == [12, 6, 12, 2]
    sizes = [len(midpoints(data, 3, data.original_cells, [cell])) for cell in range(10)]
    assert sorted(sizes) == [2] * 6 + [3, 3, 6, 6]


def test_thin_warped_layers_are_split_without_folds(saved):
    rng = np.random.default_rng(0)
    points = np.array(list(product((0, 1, 2), (0, 1), (0, 0.01))))
    points[:, 2] += np.repeat(rng.random(6), 2)
    cube, order = np.array([0, 4, 6, 2, 1, 5, 7, 3]), rng.permutation(12)
    cells = [(5, cube), (6, 4 + cube[[0, 1, 2, 4, 5, 6]])]
    text = msh([(kind, 0, *1 + np.argsort(order)[c]) for kind, c in cells], points[order], [])
    with warnings.catch_warnings(action="ignore"):
        assert measure(saved("a.msh", text.encode()).mesh) == pytest.approx(0.015)


def test_a_mesh_without_some_cells(saved):
    with warnings.catch_warnings(action="ignore"):
        data = saved("a.msh", mixed_cells(0))
    less = data.without(data.cell_tags.find(3))
    assert measure(less.mesh) == pytest.approx(3)
    for name in "129":
        assert_allclose(group(less, name).sum(axis=0), group(data, name).sum(axis=0))
