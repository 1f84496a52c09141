"""Long work gives signs of life on a terminal, and none elsewhere."""

import io

import pytest
from support import WORLD, box

import apost
from apost import progress

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize(
    ("terminal", "wish", "delay", "shown"),
    [
        (True, None, 0, True),
        (True, None, 1e6, False),
        (True, "0", 0, False),
        (False, None, 0, False),
        (False, "1", 0, True),
    ],
)
def test_where_it_reports(monkeypatch, terminal, wish, delay, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.delenv("APOST_PROGRESS", raising=False)
    if wish:
        monkeypatch.setenv("APOST_PROGRESS", wish)
    for name, seconds in (("_DELAY", delay), ("_ON_TERMINAL", 0), ("_IN_FILE", 0)):
        monkeypatch.setattr(progress, name, seconds)
    problem = apost.Problem(box("quadrilateral", 4), f=1.0, dirichlet=0.0)
    apost.estimate(apost.solve(problem, apost.Mixed(1), {"ksp_type": "cg"}))
    text = stream.getvalue()
    if shown and WORLD.rank == 0:
        assert "s: solve, iteration 2" in text and "s: bound > potential" in text
        assert text.endswith("\r\x1b[K") if terminal else "\x1b" not in text
    else:
        assert not text


def test_a_phase_shows_at_once_after_the_one_before(monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.delenv("APOST_PROGRESS", raising=False)
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_ON_TERMINAL", 1e6)
    with progress.phase("run"):
        for name in ("solve", "drawing"):
            with progress.phase(name):
                pass
    assert ("run > drawing" in stream.getvalue()) == (WORLD.rank == 0)
