"""Noticing that a Constant, a Function or the mesh has changed."""

from __future__ import annotations

from collections.abc import Iterable
from hashlib import blake2b

from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals


def fingerprint(mesh: Mesh, expressions: Iterable[Expr]) -> bytes:
    """A digest of this rank's coordinates, and of the values in these expressions."""
    digest = blake2b(mesh.geometry.x.data)
    for expression in expressions:
        for terminal in traverse_unique_terminals(expression):
            if isinstance(terminal, fem.Function):
                digest.update(terminal.x.array.data)
            elif isinstance(terminal, fem.Constant):
                digest.update(terminal.value.tobytes())
    return digest.digest()
