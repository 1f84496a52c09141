import sys
from functools import cache
from importlib import metadata

from mpi4py import MPI

import pytest

# Setuptools would read all installed entry points several times for each form that is compiled.
metadata.entry_points = cache(metadata.entry_points)


def pytest_collection_modifyitems(config, items):
    """Under mpirun, leave out the tests that only make sense on one rank."""
    if MPI.COMM_WORLD.size > 1:
        serial = [item for item in items if item.get_closest_marker("serial")]
        config.hook.pytest_deselected(items=serial)
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    """A test that fails on one rank would leave the others waiting for ever."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        message = f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}"
        print(message, file=sys.__stderr__, flush=True)
        MPI.COMM_WORLD.Abort(1)
