"""The keys of a case file. All that needs no mesh is checked here."""

from __future__ import annotations

from dataclasses import fields
from math import inf
from typing import Any

from apost.casefile.checks import (
    ENDS,
    GROUPS,
    NUMBER,
    PATH,
    POSITIVE,
    RANGE,
    SWITCH,
    TABLE,
    Check,
    by_name,
    choice,
    is_count,
    is_list,
    is_positive,
    is_real,
    scalar,
    scalars,
    such,
    tensor,
    whole,
)
from apost.casefile.formula import nearest
from apost.io.results.write import MAX_NODAL_DEGREE
from apost.mesh.subregions import MAX_REFINEMENTS
from apost.methods import DG, MHM, CrouzeixRaviart, Lagrange, Mixed, PrimalHybrid
from apost.methods.method import MAX_DEGREE
from apost.reconstruction.potential.choice import RECONSTRUCTIONS

VERSION = 1
METHODS = {m.__name__: m for m in (Mixed, MHM, PrimalHybrid, Lagrange, CrouzeixRaviart, DG)}

Settings = dict[str, Any]


def _table(keys: dict[str, Check], *required: str) -> Check:
    def check(value: Any, key: str) -> None:
        TABLE(value, key)
        prefix = f"{key}." * bool(key)
        for name, item in value.items():
            if name not in keys:
                raise ValueError(f"unknown key {prefix + name[:60]!r}. {_advice(name, keys)}")
            keys[name](item, prefix + name)
        for name in required:
            if name not in value:
                raise ValueError(f"the key {prefix + name!r} is missing.")

    return check


def _advice(name: str, keys: dict[str, Check]) -> str:
    if (meant := _SYNONYMS.get(name.lower(), name)) in keys:
        return f"Did you mean {meant!r}?"
    if meant == "version":
        return "It belongs on the first line, above all [tables]."
    for word in (name, meant):
        if homes := [f"[{table}]" for table, inside in _TABLES.items() if word in inside]:
            return f"{word!r} belongs under {' or '.join(homes)}."
    return f"{nearest(name, keys)} The keys here are {', '.join(keys)}."


def _method(value: Any, key: str) -> None:
    TABLE(value, key)
    _table(_TABLES["method"], "name")(value, key)
    taken = ["name", *(field.name for field in fields(METHODS[value["name"]]))]
    if extra := [name for name in value if name not in taken]:
        raise ValueError(f"{value['name']} has no {extra[0]!r}. Its keys are {', '.join(taken)}.")
    if "subregions" in taken and not {"subregions", "refinements"} & set(value):
        raise ValueError("the key 'method.subregions' is missing.")


def _adapt(value: Any, key: str) -> None:
    _table(_TABLES["adapt"])(value, key)
    if not {"tol", "rtol"} & set(value):
        raise ValueError("the key 'adapt.tol' is missing. Give it, or 'adapt.rtol', or both.")


def _quantity(value: Any, key: str) -> None:
    kinds = {
        "flow_rate": GROUPS,
        "mean_potential": _region,
        "effective_permeability": choice(*"xyz"),
        **dict.fromkeys(("well_rate", "well_potential"), _WELL_NAME),
    }
    _table(kinds | {"weight": scalar})(value, key)
    such(f"one of {', '.join(kinds)}", lambda v: len(v.keys() & kinds) == 1)(value, key)
    if "weight" in value and "flow_rate" not in value:
        raise ValueError(f"{key}: only a flow_rate has a weight.")


def _region(value: Any, key: str) -> None:
    (_table(dict.fromkeys("xyz", ENDS)) if isinstance(value, dict) else GROUPS)(value, key)


def _part(value: Any, key: str) -> None:
    def coordinates(given: Any, key: str) -> None:
        (ENDS if isinstance(given, list) else NUMBER)(given, key)

    _table(dict.fromkeys("xyz", coordinates))(value, key)
    flat = "one coordinate, and ranges of any others, as { x = 5, y = [0, 2] }"
    such(flat, lambda v: sum(map(is_real, v.values())) == 1)(value, key)


def _well(value: Any, key: str) -> None:
    _table(_TABLES["wells"], *(("at", "radius") if _is_placed(value) else ()))(value, key)
    if ("rate" in value) == ("potential" in value):
        raise ValueError(f"{key} needs a rate or a potential, and not both.")
    if "z" in value and isinstance(value["at"][0], list):
        raise ValueError(f"{key}: a path has its own depths. Leave out z.")


def _is_placed(well: Any) -> bool:
    return isinstance(well, dict) and bool(well.keys() & {"at", "radius", "z"})


def _is_place(value: Any) -> bool:
    is_path = is_list(value, lambda point: is_list(point, is_real, 3)) and len(value) > 1
    return is_path or is_list(value, is_real, 2)


def _resistance(value: Any, key: str) -> None:
    if value != inf:
        scalar(value, key)


_WELL_NAME = such("a well's name in quotes", lambda v: isinstance(v, str))
_ROBIN = scalars("[alpha, u_R]", 2)


_SYNONYMS = {
    "permeability": "K", "conductivity": "K", "source": "f", "tolerance": "tol", "type": "name",
    "order": "degree", "path": "file", "directory": "folder", "boundary": "dirichlet",
    "quantity": "quantities", "well": "wells", "barrier": "barriers", "bhp": "potential",
    "pressure": "potential", "head": "potential",
}  # fmt: skip

_TABLES: dict[str, dict[str, Check]] = {
    "mesh": {"file": PATH},
    "grid": {
        "file": PATH,
        "shape": such("2 or 3 numbers of cells, as [64, 32]", lambda v: is_list(v, is_count, 2, 3)),
        "size": such("2 or 3 positive lengths", lambda v: is_list(v, is_positive, 2, 3)),
        "cell_size": such(
            "for each axis a positive width, or a list of them",
            lambda v: is_list(v, lambda h: is_positive(h) or is_list(h, is_positive), 2, 3),
        ),
        "box": _table(dict.fromkeys("xyz", RANGE)),
        "layer": such("a whole number, counted from 1", is_count),
        "axis": choice("x", "y", "z"),
        "scale": POSITIVE,
        "decimal": choice(".", ","),
        "column": such("a column's heading in quotes", lambda v: isinstance(v, str)),
        "throws": choice("refuse", "seal"),
        "ignore": such(
            "a list of keywords", lambda v: v == [] or is_list(v, lambda w: type(w) is str)
        ),
    },
    "problem": {
        "K": by_name(tensor, tensor),
        **dict.fromkeys(("f", "reaction", "dirichlet", "neumann"), by_name(scalar, scalar)),
        "gravity": scalars("one value for each axis, as [0, -1]", 2, 3),
        "robin": by_name(_ROBIN, _ROBIN),
        "barriers": by_name(_resistance),
        "exact": scalar,
        "quadrature_degree": whole(0, 128),
    },
    "wells": {
        **dict.fromkeys(("rate", "potential"), NUMBER),
        "at": such("a point [x, y], or a path [[x, y, z], [x, y, z], ...]", _is_place),
        "z": ENDS,
        "radius": POSITIVE,
    },
    "method": {
        "name": choice(*METHODS),
        **dict.fromkeys(("degree", "enrich", "skeleton_degree"), whole(0, MAX_DEGREE)),
        "skeleton_level": whole(0, 1000),
        "refinements": whole(0, MAX_REFINEMENTS),
        "subregions": such(
            'boxes per axis, as [4, 4], "groups" or "original"',
            lambda v: v in ("groups", "original") or is_list(v, is_count, 2, 3),
        ),
        "theta": whole(-1, 1),
        "penalty": POSITIVE,
    },
    # Other options of PETSc can load code and write files, which a case file must not.
    "solver": {
        "ksp_type": choice("preonly", "cg", "gmres"),
        "pc_type": choice("cholesky", "lu", "gamg", "hypre", "jacobi"),
        "pc_factor_mat_solver_type": choice("mumps", "superlu_dist", "cholmod", "petsc"),
        "ksp_rtol": such("a number between 0 and 1", lambda v: is_positive(v) and v < 1),
        "ksp_max_it": whole(1, 10**6),
    },
    "estimate": {
        "reconstruction": choice(*RECONSTRUCTIONS),
        "degree": whole(1, MAX_DEGREE + 2),
        "lower": SWITCH,
        "effectivity": such("a number above 1", lambda v: is_real(v) and v > 1),
    },
    "adapt": {
        **dict.fromkeys(
            ("tol", "rtol"), such("a number, 0 or more", lambda v: is_real(v) and v >= 0)
        ),
        "max_steps": whole(1, 10**6),
        "strategy": choice("cells", "skeleton", "remesh"),
        "directional": SWITCH,
        "marking": choice("Doerfler", "Maximum"),
        "theta": such("a number from 0 to 1", lambda v: is_real(v) and 0 <= v <= 1),
        "quantity": such("the name of a quantity", lambda v: isinstance(v, str)),
    },
    "output": {
        "folder": PATH,
        "fields": SWITCH,
        "pictures": SWITCH,
        "degree": whole(1, MAX_NODAL_DEGREE),
        "exaggeration": POSITIVE,
        "depth": SWITCH,
        "plane": such(
            'an axis and a coordinate, as ["z", 0.5]',
            lambda v: isinstance(v, list) and len(v) == 2 and v[0] in list("xyz") and is_real(v[1]),
        ),
    },
}
CASE = _table(
    {
        "version": such(f"the number {VERSION}", lambda v: type(v) is int and v == VERSION),
        **{name: _table(keys) for name, keys in _TABLES.items()},
        "mesh": _table(_TABLES["mesh"], "file"),
        "method": _method,
        "adapt": _adapt,
        "quantities": by_name(_quantity),
        "parts": by_name(_part),
        "wells": by_name(_well),
    },
    "problem",
)
