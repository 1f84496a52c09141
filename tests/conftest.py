import sys
from functools import cache
from importlib import metadata

from mpi4py import MPI

import pytest
from quick_compiler import compile_quickly

# Setuptools would read all installed entry points several times for each form that is compiled.
metadata.entry_points = cache(metadata.entry_points)
compile_quickly()


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run every test, as CI does")


def pytest_collection_modifyitems(config, items):
    """Choose the tests by their markers, which pyproject.toml describes."""
    on_several_ranks, everything = MPI.COMM_WORLD.size > 1, config.getoption("long")

    def runs(item):
        markers = {marker.name for marker in item.iter_markers()}
        if on_several_ranks and "serial" in markers:
            return False
        return everything or (
            "long" not in markers and (not on_several_ranks or "ranks" in markers)
        )

    config.hook.pytest_deselected(items=[item for item in items if not runs(item)])
    items[:] = filter(runs, items)


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    """A test that fails on one rank would leave the others waiting for ever."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        message = f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}"
        print(message, file=sys.__stderr__, flush=True)
        MPI.COMM_WORLD.Abort(1)
