import csv
import json
import os
from base64 import b64decode
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square
from support import DIM, WORLD, box, cellwise, left, right

import apost
from apost.io import write_fields, write_history, write_summary
from apost.io.results.atomic import replacing, write_text
from apost.mesh.partition import partitioner

pytestmark = pytest.mark.ranks


def cubic(x):
    return (1 + x[0] + 2 * x[1] - x[2]) ** 3


def linear_flow(mesh, method):
    """u = 1 - x with K = 2, so the flux is (2, 0)."""
    solution = apost.solve(apost.Problem(mesh, 2.0, dirichlet={left: 1.0, right: 0.0}), method)
    return solution, apost.estimate(solution)


@pytest.mark.parametrize("cell", DIM)
def test_high_order_fields_read_back(folder, cell):
    mesh = box(cell, 2, distort=0.2, seed=1, partition="scattered")
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)), name='u <"&">')
    u.interpolate(cubic)
    write_fields(folder / "new" / "u.vtu", u, {"k": cellwise(mesh, lambda x: x[0])})
    found = meshio.read(folder / "new" / "u.vtu")
    (block,) = found.cells
    assert block.type == f"VTK_LAGRANGE_{cell.upper()}"
    assert block.data.shape == (mesh.topology.index_map(DIM[cell]).size_global, u.ufl_element().dim)
    np.testing.assert_allclose(found.point_data[u.name], cubic(found.points.T), atol=1e-11)
    corners = found.points[block.data[:, : mesh.geometry.dofmaps[0].shape[1]]]
    np.testing.assert_allclose(found.cell_data["k"][0], corners[..., 0].mean(axis=1))


@pytest.mark.parametrize("count", range(1, 7))
def test_the_shares_of_the_ranks_join_into_strict_base64(folder, count):
    mesh = create_unit_square(
        WORLD, count, 1, CellType.quadrilateral, partitioner=partitioner(WORLD)
    )
    write_fields(folder / "k.vtu", {"k": cellwise(mesh, lambda x: x[0])})
    arrays = {}
    for array in ElementTree.parse(folder / "k.vtu").iter("DataArray"):
        data = b64decode(array.text, validate=True)
        assert int.from_bytes(data[:8], "little") == len(data) - 8
        arrays[array.get("Name")] = data[8:]
    assert arrays["types"] == bytes([9] * count)
    assert np.frombuffer(arrays["connectivity"], "<i8").tolist() == list(range(4 * count))
    assert np.sort(np.frombuffer(arrays["k"])) == pytest.approx((np.arange(count) + 0.5) / count)


@pytest.mark.serial
def test_nodes_are_in_the_order_of_vtk(folder):
    """The quadratic hexahedron, as a file of version 1.0 lists it."""
    order = (
        "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 021 221 "
        "011 211 101 121 110 112 111"
    )
    u = fem.Function(fem.functionspace(box("hexahedron", 1), ("DG", 2)))
    write_fields(folder / "u.vtu", u)
    points = np.rint(2 * meshio.read(folder / "u.vtu").points).astype(int)
    assert ["".join(map(str, point)) for point in points] == order.split()


def test_a_solution_on_hanging_nodes(folder):
    coarse = box("quadrilateral", 2, partition="ghosted")
    owned = coarse.topology.index_map(2).size_local
    marked = cellwise(coarse, lambda x: x[0] + x[1]).x.array[:owned] < 0.6
    solution, estimate = linear_flow(apost.refine(coarse, marked)[0], apost.Mixed(1))
    write_fields(folder / "a.vtu", solution, estimate)
    found = meshio.read(folder / "a.vtu")
    assert len(found.cells[0]) == 7
    assert set(found.cell_data) == {"permeability", "indicators"}
    for prefix in ("", "reconstructed_"):
        u, flux = (found.point_data[prefix + name] for name in ("potential", "flux"))
        np.testing.assert_allclose(u, 1 - found.points[:, 0], atol=1e-11)
        np.testing.assert_allclose(flux - [2, 0, 0], 0, atol=1e-11)
    bound = np.linalg.norm(found.cell_data["indicators"])
    assert bound == pytest.approx(estimate.bound, rel=1e-14, abs=0)

    write_fields(folder / "a.vtu", solution, degree=1)
    assert meshio.read(folder / "a.vtu").cells_dict["quad"].shape == (7, 4)


def test_bad_fields_are_refused(folder):
    mesh = box("triangle", 1)
    k, other = cellwise(mesh, lambda x: x[0]), cellwise(box("triangle", 1), lambda x: x[0])
    for sources, cause in [
        ((), "nothing"),
        ((k, k), "Two fields"),
        ((k, {"g": other}), "one mesh"),
        (({"a\0": k},), "printable"),
        (({"a": 1.0},), "not float"),
        (({"v": ufl.TestFunction(k.function_space)},), "test or trial"),
        ((mesh,), "Cannot write a Mesh"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            write_fields(folder / "a.vtu", *sources)
    with pytest.raises(ValueError, match=r"\.vtu"):
        write_fields(folder / "a.xdmf", k)
    assert not os.listdir(folder)


def test_history_keeps_numbers_exact_and_text_inert(folder):
    history = [{"step": 0, "bound": np.float64(1 / 3)}, {"step": -1, "=name": '=1+1,"a"\nb'}]
    write_history(folder / "history.csv", history)
    with open(folder / "history.csv", newline="") as file:
        assert list(csv.reader(file)) == [
            ["step", "bound", "'=name"],
            ["0", repr(1 / 3), ""],
            ["-1", "", '\'=1+1,"a"\nb'],
        ]


def test_summary(folder):
    solution, estimate = linear_flow(box("quadrilateral", 2), apost.MHM(lambda x: x[0] > 0.5))
    path = folder / "summary.json"
    summary = write_summary(path, solution, estimate, mine={"a": np.array([1, np.nan])})
    assert json.loads(path.read_text()) == summary
    assert (summary["format"], summary["version"]) == ("apost-summary", 1)
    assert summary["software"]["apost"] == apost.__version__
    assert summary["method"].items() >= {"name": "MHM", "subregions": "function"}.items()
    assert summary["mesh"] == {"cell": "quadrilateral", "cells": 4, "flattened": False}
    assert summary["estimate"]["bound"] == estimate.bound
    assert summary["mine"] == {"a": [1, None]}
    with pytest.raises(TypeError, match="cannot hold a set"):
        write_summary(path, solution, mine={1})
    with pytest.raises(ValueError, match="its own 'version'"):
        write_summary(path, solution, version=2)
    assert json.loads(path.read_text()) == summary


def test_a_failure_on_one_rank_keeps_the_good_file(folder):
    write_text(WORLD, folder / "a", "good")
    with pytest.raises(OSError, match=r"Cannot write .*a: No space"):  # noqa: SIM117
        with replacing(WORLD, folder / "a") as draft:
            draft.write_text("half")
            if WORLD.rank == WORLD.size - 1:
                raise OSError(28, "No space left on device")
    assert (folder / "a").read_text() == "good"
    assert os.listdir(folder) == ["a"]


@pytest.mark.serial
def test_links_and_modes_are_kept_and_other_things_are_not_replaced(folder):
    (folder / "a").touch(0o600)
    (folder / "link").symlink_to("a")
    write_text(WORLD, folder / "link", "new")
    assert (folder / "a").read_text() == "new"
    assert (folder / "a").stat().st_mode & 0o777 == 0o600
    os.mkfifo(folder / "pipe")
    for name, cause in {"pipe": "not a plain file", "a/b": "in the place of its folder"}.items():
        with pytest.raises(OSError, match=cause):
            write_text(WORLD, folder / name, "")


def test_the_degree_is_lowered_to_fit_a_number_of_nodes(tmp_path):
    path, mesh = WORLD.bcast(tmp_path) / "a.vtu", box("quadrilateral", 2)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
    for most, nodes in ((64, 64), (63, 36), (1, 16)):
        write_fields(path, u, max_nodes=most)
        assert len(meshio.read(path).points) == nodes
        WORLD.barrier()
