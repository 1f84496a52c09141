"""A compilation that is cut short does not block the next one."""

import ffcx.compiler
import numpy as np
import pytest
import ufl
from dolfinx import jit
from support import SELF, box

from apost.mesh.compile import compile_at


@pytest.mark.serial
def test_an_interrupted_compilation_is_taken_up_again(tmp_path, monkeypatch):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path, ""))
    mesh = box("quadrilateral", 1, comm=SELF)
    x, centre = ufl.SpatialCoordinate(mesh), np.array([[0.5, 0.5]])

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ffcx.compiler, "compile_ufl_objects", interrupt)
        compile_at(mesh, 3 * x[0], centre)
    assert compile_at(mesh, 3 * x[0], centre)(np.zeros(1, np.int32)) == pytest.approx(1.5)
