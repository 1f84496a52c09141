"""Mesh files give the right cells and groups, or a message that names the cause."""

import gzip
import subprocess
import sys
import warnings

from mpi4py import MPI

import basix
import dolfinx.fem.petsc  # it exposes an HDF5 library that clashes with h5py's
import meshio
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.mesh import CellType, compute_midpoints
from support import data_file

from apost.io import read_mesh
from apost.io.hdf5 import load_h5py

COMM = MPI.COMM_WORLD
pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("error::UserWarning")]

# The unit square. Node 5 is not used; elements are (Gmsh's type, group, nodes).
NODES = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (9, 9, 9)]
SQUARE = [(1, 1, 1, 4), (2, 7, 1, 2, 3), (2, 8, 1, 3, 4)]
NAMES = [(1, 1, "left side"), (2, 7, "grès")]


def msh(elements=SQUARE, nodes=NODES, names=NAMES):
    sections = {
        "PhysicalNames": [f'{dim} {number} "{name}"' for dim, number, name in names],
        "Nodes": [" ".join(map(str, (n, *x))) for n, x in enumerate(nodes, 1)],
        "Elements": [
            " ".join(map(str, (n, kind, 2, group, 1, *corners)))
            for n, (kind, group, *corners) in enumerate(elements, 1)
        ],
    }
    return "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(
        "\n".join([f"${name}", str(len(lines)), *lines, f"$End{name}\n"])
        for name, lines in sections.items()
    )


@pytest.fixture
def read(folder):
    def read(content, name="mesh.msh"):
        if COMM.rank == 0:
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_mesh(folder / name)

    return read


def midpoints(data, dim, tags=None, values=None):
    """The midpoints of all entities with these tags, on every rank."""
    topology = data.mesh.topology
    entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    if tags is not None:
        entities = np.intersect1d(entities, tags.indices[np.isin(tags.values, values)])
    topology.create_connectivity(dim, topology.dim)
    return np.concatenate(COMM.allgather(compute_midpoints(data.mesh, dim, entities)))


def group(data, name):
    cells = name in data.cell_groups
    tags = data.cell_tags if cells else data.facet_tags
    return midpoints(data, tags.dim, tags, (data.cell_groups if cells else data.facet_groups)[name])


def measure(mesh):
    """The sum of the cells' unsigned volumes, by a quadrature that is exact for them."""
    points, weights = basix.make_quadrature(mesh.basix_cell(), 4)
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], : mesh.geometry.dim]
    jacobians = np.linalg.det(np.einsum("iqn,cnj->cqij", gradients, x))
    return COMM.allreduce((abs(jacobians) @ weights).sum())


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("\n", " \r\n\r\n").encode(),
        lambda text: gzip.compress(text.strip().encode()),
    ],
)
def test_groups_by_name_and_number_however_saved(read, save):
    data = read(save(msh()))
    assert data.mesh.geometry.dim == 2
    assert data.mesh.geometry.index_map().size_global == 4
    assert (data.cell_groups, data.facet_groups) == ({"grès": 7, "8": 8}, {"left side": 1})
    np.testing.assert_allclose(group(data, "left side"), [[0, 0.5, 0]])
    np.testing.assert_allclose(group(data, "grès"), [[2 / 3, 1 / 3, 0]])


def test_no_groups(read):
    data = read(msh([(3, 0, 1, 2, 3, 4)], names=[]))
    assert data.cell_tags is data.facet_tags is None
    assert data.cell_groups == data.facet_groups == {}
    assert measure(data.mesh) == pytest.approx(1)


def test_a_number_never_selects_part_of_its_group(read):
    outline = [(1, 2, a, a % 4 + 1) for a in range(1, 5)]
    with pytest.warns(UserWarning, match="overlap.*'2'"):
        data = read(msh(SQUARE + outline))
    assert data.facet_groups == {"left side": 1, "2": (1, 8)}
    assert (len(group(data, "left side")), len(group(data, "2"))) == (1, 4)
    assert 2 not in data.facet_tags.values


def test_a_dart_among_triangles_is_split_inside(read):
    nodes = [(0, 0, 0), (2, 1, 0), (0, 2, 0), (1, 1, 0)]
    with pytest.warns(UserWarning, match="1 quadrilaterals are split"):
        data = read(msh([(3, 1, 1, 2, 3, 4), (2, 2, 1, 4, 3)], nodes, []))
    assert measure(data.mesh) == pytest.approx(2)
    assert (len(group(data, "1")), len(group(data, "2"))) == (2, 1)


@pytest.mark.parametrize("scale, shift", [(1e-9, 0), (0.01, 7e6)])
def test_scale_and_position_do_not_matter(read, scale, shift):
    data = read(msh(nodes=np.array(NODES) * scale + shift))
    assert data.mesh.geometry.dim == 2
    assert measure(data.mesh) / scale**2 == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    "text, message",
    [
        (msh([*SQUARE, (15, 3, 1)]), "groups of points.*'3'"),
        (msh([*SQUARE, (1, 1, 2, 4)]), "1 elements are not facets.*'left side'"),
        (msh(names=[*NAMES, (1, 5, "inlet")]), "no elements: 'inlet'"),
        (msh(nodes=[(x, 3, y) for x, y, _ in NODES]), "constant y"),
        (msh([*SQUARE[:2], (2, 8, 1, 5, 4)], [*NODES[:4], (1, 1, 0)]), "1 nodes lie on top"),
    ],
)
def test_what_is_changed_is_told(read, text, message):
    with pytest.warns(UserWarning, match=message):
        data = read(text)
    assert measure(data.mesh) == pytest.approx(1)


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "not a Gmsh mesh"),
        (msh()[:-30], "cut short"),
        (msh().replace("2.2", "3.0"), "version 3.0"),
        (msh().replace("$Elements\n3", "$Elements\n2"), "counts 2 entries but has 3"),
        (msh().replace("1 3 4\n", "1 3\n"), "too few or too many nodes"),
        (msh([(2, 0, 1, 2, 66)]), "not in the file"),
        (msh([(2, 0, 1, 2, 0)]), "not in the file"),
        (msh().replace("\n2 1 0 0", "\n6 1 0 0"), "not in the file"),
        (msh(SQUARE[:1]), "Physical Surface"),
        (msh([*SQUARE, (2, 7, 1, 2, 5)]), "does not lie in a plane"),
        (msh(nodes=[*NODES[:3], ("nan", 0, 0)]), "not finite"),
        (msh(nodes=[*NODES[:3], (2, 2, 0)]), r"collapsed, the first near \(1, 1\)"),
        (msh([*SQUARE, (2, 7, 1, 3, 5)], [*NODES[:4], (0, 5, 0)]), "more than two cells"),
        (msh([(999, 0, 1, 2, 3)]), "unknown type 999"),
        (msh().replace("$Nodes\n5", "$Nodes\n99999999999"), "fewer entries than it counts"),
        (msh().replace("\n2 1 0 0", "\n1 1 0 0"), "same number"),
        (msh([]), "no surface or volume elements"),
    ],
)
def test_bad_files_are_refused_on_all_ranks(read, text, message):
    with pytest.raises(ValueError, match=f"mesh.msh: .*{message}"):
        read(text)


def test_missing_file(folder):
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        read_mesh(folder / "absent.msh")


@pytest.mark.serial
def test_gmsh_is_not_needed(tmp_path):
    (tmp_path / "a.msh").write_text(msh(), "utf-8")
    code = "import sys; sys.modules['gmsh'] = None; import apost.io; apost.io.read_mesh('a.msh')"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, timeout=120).returncode == 0


def write_with_gmsh(gmsh, path, dim, options):
    """Two unit boxes along x, with groups that overlap, share a name, or have none."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        model, occ = gmsh.model, gmsh.model.occ
        for x in (0, 1):
            occ.addRectangle(x, 0, 0, 1, 1) if dim == 2 else occ.addBox(x, 0, 0, 1, 1, 1)
        occ.removeAllDuplicates()
        occ.addPoint(5, 5, 5)
        occ.synchronize()

        def at(x):
            box = (x - 0.1, -1, -1, x + 0.1, 2, 2)
            return [tag for _, tag in model.getEntitiesInBoundingBox(*box, dim - 1)]

        model.addPhysicalGroup(dim, [1, 2], 1, "all")
        model.addPhysicalGroup(dim, [2], 2)
        model.addPhysicalGroup(dim - 1, at(0) + at(2), 1, "all")
        model.addPhysicalGroup(dim - 1, at(2), 4, "outlet")
        model.addPhysicalGroup(dim - 1, at(1), 5, "inside")
        if options.get("RecombineAll"):
            model.mesh.setTransfiniteAutomatic()
        for key, value in {"MeshSizeMin": 0.5, "MeshSizeMax": 0.5, **options}.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"MshFileVersion": 2.2},
        {"MshFileVersion": 2.2, "Binary": 1, "ElementOrder": 2, "RecombineAll": 1},
        {"MshFileVersion": 4.1, "SaveAll": 1, "ElementOrder": 3},
        {"MshFileVersion": 4.1, "ElementOrder": 2, "SecondOrderIncomplete": 1, "RecombineAll": 1},
        {"MshFileVersion": 4.1, "Binary": 1, "SaveAll": 1, "SaveParametric": 1},
        {"MshFileVersion": 2.2, "Binary": 1, "FirstNodeTag": 1000, "FirstElementTag": 70},
        {"MshFileVersion": 4.1, "ElementOrder": 3, "SecondOrderIncomplete": 1},
    ],
    ids=str,
)
def test_files_from_gmsh(folder, dim, options):
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"gmsh is not available: {error}")
    if COMM.rank == 0:
        write_with_gmsh(gmsh, folder / "a.msh", dim, options)
    with pytest.warns(UserWarning) as caught:
        data = read_mesh(folder / "a.msh")
    flattened = any("higher-order" in str(w.message) for w in caught)
    assert flattened == ("ElementOrder" in options and dim == 3 and bool(data.original_cells))
    assert data.mesh.geometry.dim == dim
    assert measure(data.mesh) == pytest.approx(2)
    x = midpoints(data, dim)[:, 0]
    assert len(group(data, "all")) == len(x)
    assert len(group(data, "2")) == (x > 1).sum() == (group(data, "2")[:, 0] > 1).sum()
    x = midpoints(data, dim - 1)[:, 0].round(9)
    for name, planes in {"all": [0, 2], "outlet": [2], "inside": [1]}.items():
        found = midpoints(data, dim - 1, data.facet_tags, data.facet_groups[name])[:, 0].round(9)
        assert sorted(found) == sorted(x[np.isin(x, planes)])


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx(folder, cell, encoding):
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    if COMM.rank == 0:
        create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
        mesh = create(MPI.COMM_SELF, *[2] * dim, CellType[cell])
        with XDMFFile(mesh.comm, folder / "a.xdmf", "w", XDMFFile.Encoding[encoding]) as file:
            file.write_mesh(mesh)
            for d, value, limit in ((dim, 0, 0.6), (dim - 1, 3, 0.1)):
                found = dolfinx.mesh.locate_entities(mesh, d, lambda x, a=limit: x[0] < a)
                mesh.topology.create_connectivity(d, dim)
                tags = dolfinx.mesh.meshtags(mesh, d, found, value)
                tags.name = f"tags{d}"
                file.write_meshtags(tags, mesh.geometry)
        (folder / "a.xdmf").rename(folder / "renamed.xdmf")
    data = read_mesh(folder / "renamed.xdmf")
    assert data.mesh.topology.cell_name() == cell
    assert measure(data.mesh) == pytest.approx(1)
    assert (data.cell_groups, data.facet_groups) == ({"0": 0}, {"3": 3})
    assert 2 * len(group(data, "0")) == len(midpoints(data, dim))
    assert group(data, "0")[:, 0].max() < 0.5
    assert len(group(data, "3")) == (midpoints(data, dim - 1)[:, 0] == 0).sum()
    assert not group(data, "3")[:, 0].any()


@pytest.mark.parametrize("data_format", ["HDF", "XML"])
def test_xdmf_converted_by_meshio(folder, data_format):
    load_h5py()  # meshio's own import of it would fail after that of dolfinx.fem.petsc
    if COMM.rank == 0:
        (folder / "a.msh").write_text(msh([(15, 0, 1), *SQUARE]), "utf-8")
        meshio.xdmf.write(folder / "a.xdmf", meshio.read(folder / "a.msh"), data_format=data_format)
    data = read_mesh(folder / "a.xdmf")
    assert (data.cell_groups, data.facet_groups) == ({"7": 7, "8": 8}, {"1": 1})
    np.testing.assert_allclose(group(data, "1"), [[0, 0.5, 0]])


XDMF = """<Xdmf Version="3.0"><Domain><Grid>
<Topology TopologyType="Triangle"><DataItem Dimensions="1 3">0 1 2</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Dimensions="3 2">0 0 1 0 0 1</DataItem></Geometry>
</Grid></Domain></Xdmf>"""


def test_xdmf_with_named_groups(read):
    extra = """<Information><![CDATA[<main><map key="sand" dim="2">4</map></main>]]></Information>
    <Attribute Center="Cell"><DataItem DataType="Int" Dimensions="1">4</DataItem></Attribute>"""
    assert read(XDMF.replace("</Grid>", extra + "</Grid>"), "a.xdmf").cell_groups == {"sand": 4}


@pytest.mark.parametrize(
    "old, new, error, message",
    [
        ("</Xdmf>", "", ValueError, "not well-formed"),
        ("0 1 2", "0 1 3", ValueError, "not in the file"),
        ("0 1 2", "0 1", ValueError, "declares 3 values but has 2"),
        ("Triangle", "3DCoRectMesh", ValueError, "not supported"),
        (">0 1 2", ' Format="HDF">gone.h5:/cells', FileNotFoundError, "gone.h5 is missing"),
    ],
)
def test_bad_xdmf(read, old, new, error, message):
    with pytest.raises(error, match=message):
        read(XDMF.replace(old, new), "a.xdmf")


@pytest.mark.parametrize(
    "name, cells, volume, groups",
    [
        ("skfem_oriented_squares", 266, 1, {"poly_box": 16, "poly_box___background": 8}),
        ("skfem_ex28_binary", 1178, 30, {}),
        ("skfem_box", 1105, 1, {"front": 104, "back": 104, "top": 104, "all": 1105}),
        ("skfem_mixedtriquad", 88, 0.3864440765, {"boundary": 22, "domain": 88}),
        ("firedrake_unstructured_quads", 640, 1, {}),
        ("firedrake_cube_hex", 768, 1, {}),
        ("ferrite_matrix_inclusion", 186, 1, {"left": 9, "inclusions": 50, "matrix": 136}),
        ("GENERATED_spe11a_v22_binary", 4541, 3.36, {"Top_Boundary": 14, "Facies 5": 1761}),
    ],
)
def test_other_projects_meshes(name, cells, volume, groups):
    with warnings.catch_warnings(action="ignore"):
        data = read_mesh(data_file(f"meshes/{name}.msh"))
    assert len(midpoints(data, data.mesh.geometry.dim)) == cells
    assert measure(data.mesh) == pytest.approx(volume, rel=1e-9)
    assert {key: len(group(data, key)) for key in groups} == groups
    assert (data.cell_tags is None) == (not groups)
