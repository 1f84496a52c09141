"""No compilation blocks another: neither one that is cut short, nor one that runs beside it."""

import ffcx.compiler
import numpy as np
import pytest
import ufl
from dolfinx import jit
from support import SELF, WORLD, box

from apost.mesh.compile import compile_at

pytestmark = pytest.mark.ranks
CENTRE, FIRST = np.array([[0.5, 0.5]]), np.zeros(1, np.int32)


def use_cache(monkeypatch, folder):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, ""))


def test_an_interrupted_compilation_is_taken_up_again(tmp_path, monkeypatch):
    use_cache(monkeypatch, tmp_path)
    mesh = box("quadrilateral", 1, comm=SELF)
    x = ufl.SpatialCoordinate(mesh)

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ffcx.compiler, "compile_ufl_objects", interrupt)
        compile_at(mesh, 3 * x[0], CENTRE)
    assert compile_at(mesh, 3 * x[0], CENTRE)(FIRST) == pytest.approx(1.5)


def test_two_jobs_compile_the_same_form_at_once(tmp_path, monkeypatch):
    """The second one starts and ends while the first is at work."""
    use_cache(monkeypatch, tmp_path)
    mesh, generate, found = (
        box("quadrilateral", 1, comm=SELF),
        ffcx.compiler.compile_ufl_objects,
        [],
    )
    x = ufl.SpatialCoordinate(mesh)

    def overtaken(*args, **kwargs):
        monkeypatch.setattr(ffcx.compiler, "compile_ufl_objects", generate)
        found.append(compile_at(mesh, 3 * x[0], CENTRE)(FIRST).item())
        return generate(*args, **kwargs)

    monkeypatch.setattr(ffcx.compiler, "compile_ufl_objects", overtaken)
    found.append(compile_at(mesh, 3 * x[0], CENTRE)(FIRST).item())
    assert found == pytest.approx([1.5, 1.5])
    assert len(list(tmp_path.glob("apost/*/*"))) == 1


def test_a_rank_that_cannot_use_its_cache_fails_all_ranks(tmp_path, monkeypatch):
    mesh = box("quadrilateral", 2)
    (tmp_path / "file").touch()
    use_cache(monkeypatch, tmp_path / ("file" if WORLD.rank == WORLD.size - 1 else "folder"))
    with pytest.raises(OSError, match="file"):
        compile_at(mesh, ufl.SpatialCoordinate(mesh)[0], CENTRE)
