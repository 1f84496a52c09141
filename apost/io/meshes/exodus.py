"""Exodus II files. meshio drops their blocks' ids and their side sets, and needs netCDF4."""

from __future__ import annotations

import io
import re

import numpy as np
from scipy.io import netcdf_file

from apost.io.hdf5 import load_h5py
from apost.io.meshes.elements import Block, Elements, note_node_data
from apost.parallel import Array

#: For each kind, how its types begin, and the nodes of each of its sides.
_KINDS = {
    "line": (r"BAR|BEAM|TRUSS|EDGE", []),
    "triangle": (r"TRI", ["01", "12", "20"]),
    "quad": (r"QUAD|SHELL", ["01", "12", "23", "30"]),
    "tetra": (r"TET", ["013", "123", "032", "021"]),
    "hexahedron": (r"HEX", ["0154", "1265", "2376", "0473", "0321", "4567"]),
    "wedge": (r"WEDGE", ["0143", "1254", "0352", "021", "345"]),
    "pyramid": (r"PYR", ["014", "124", "234", "304", "0321"]),
}
_SIDES = {2: "line", 3: "triangle", 4: "quad"}
#: The nodes of a quadratic hexahedron, in VTK's order.
_QUADRATIC = [*range(12), *range(16, 20), *range(12, 16), 23, 24, 25, 26, 21, 22, 20]


def read_exodus(data: bytes) -> Elements:
    """Blocks and side sets as groups under their ids, node sets, and the last element variables."""
    arrays, types = _variables(data)

    def labels(name: str) -> list[str]:
        return [
            row.tobytes().split(b"\0")[0].decode(errors="replace") for row in arrays.get(name, [])
        ]

    axes = arrays.get("coord", [arrays[f"coord{a}"] for a in "xyz" if f"coord{a}" in arrays])
    if not len(axes) or "eb_prop1" not in arrays:
        raise ValueError("this file has no Exodus coordinates or blocks.")
    note_node_data(labels("name_nod_var"))
    blocks, names, start = [], {}, 0
    for b, number in enumerate(arrays["eb_prop1"].tolist(), start=1):
        if (name := types.get(f"connect{b}")) is None:  # an empty block
            continue
        kind = next((k for k, (begin, _) in _KINDS.items() if re.match(begin, name)), name)
        steps = {
            n: f"vals_elem_var{v}eb{b}" for v, n in enumerate(labels("name_elem_var"), start=1)
        }
        fields = {n: arrays[key][-1] for n, key in steps.items() if len(arrays.get(key, []))}
        listed = arrays[f"connect{b}"] - 1
        if kind == "hexahedron" and listed.shape[1:] in ((20,), (27,)):
            listed = listed[:, _QUADRATIC[: listed.shape[1]]]
        blocks.append(block := Block(kind, listed, np.array(number), fields))
        names[block.dim, number] = dict(enumerate(labels("eb_names"), start=1)).get(b, "")
        # A shell's first two sides are its faces.
        first = 3 if name.startswith("SHELL") or (kind == "triangle" and len(axes) == 3) else 1
        for s, tag in enumerate(arrays.get("ss_prop1", np.empty(0)).tolist(), start=1):
            cells = arrays.get(f"elem_ss{s}", np.empty(0, int)) - 1 - start
            here = (cells >= 0) & (cells < len(block.nodes))
            for side, nodes in enumerate(_KINDS[kind][1] if here.any() else [], start=first):
                rows = block.nodes[cells[here & (arrays[f"side_ss{s}"] == side)]]
                blocks.append(
                    Block(_SIDES[len(nodes)], rows[:, list(map(int, nodes))], np.array(tag))
                )
                names[block.dim - 1, tag] = dict(enumerate(labels("ss_names"), start=1)).get(s, "")
        start += len(block.nodes)
    node_sets = {
        dict(enumerate(labels("ns_names"), start=1)).get(s) or f"nodeset_{tag}": members - 1
        for s, tag in enumerate(arrays.get("ns_prop1", np.empty(0)).tolist(), start=1)
        if (members := arrays.get(f"node_ns{s}")) is not None
    }
    names = {key: name for key, name in names.items() if name}
    return Elements(np.transpose(axes).astype(float), blocks, names, node_sets)


def _variables(data: bytes) -> tuple[dict[str, Array], dict[str, str]]:
    """The arrays of a NetCDF file, classic or in HDF5, and the type of each block's elements."""
    try:
        if data.startswith(b"CDF"):
            with netcdf_file(io.BytesIO(data)) as file:
                found = {n: (v.data, getattr(v, "elem_type", 0)) for n, v in file.variables.items()}
        else:
            with load_h5py().File(io.BytesIO(data)) as file:
                found = {n: (v[()], v.attrs.get("elem_type")) for n, v in file.items()}
    except Exception as error:  # A damaged file raises anything.
        raise ValueError(f"this is not a whole NetCDF-3 or NetCDF-4 file ({error}).") from None
    types = {
        name: np.char.upper(np.array(kind, str)).item() for name, (_, kind) in found.items() if kind
    }
    return {name: np.array(values) for name, (values, _) in found.items()}, types
