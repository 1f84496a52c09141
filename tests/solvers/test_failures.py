"""A solve that fails says why, on all ranks."""

import warnings

from petsc4py import PETSc

import numpy as np
import pytest
from support import WORLD

import apost
from apost.parallel import Numbering
from apost.solvers.local import LocalSolver
from apost.spaces.dofmaps import Space

pytestmark = pytest.mark.ranks


@pytest.fixture(scope="module")
def problem():
    return apost.cases.smooth(64, "triangle").problem


def test_a_local_factorisation_that_fails_on_one_rank():
    space = Space(Numbering(WORLD, 2 * WORLD.rank + np.array([[0, 1]]), 2))
    matrices = np.ones((1, 2, 2)) + np.eye(2) * (WORLD.rank > 0)
    with pytest.raises(apost.SolverError, match=r"local factorisation failed.*singular"):
        LocalSolver(space, matrices)


def test_local_solvers_ignore_global_options(problem):
    options = PETSc.Options()
    options["mat_mumps_icntl_23"] = 1
    try:
        solution = apost.solve(problem, apost.MHM((1, 1), 1))
    finally:
        del options["mat_mumps_icntl_23"]
    assert solution.flow_rate(lambda x: x[0] < 2) == pytest.approx(
        apost.solve(problem, apost.Mixed(1)).flow_rate(lambda x: x[0] < 2)
    )


def test_mumps_gives_its_code_and_a_cure(problem):
    with pytest.raises(apost.SolverError, match=r"INFOG\(1\) = -(9|19): .*mat_mumps_icntl"):
        apost.solve(problem, apost.Mixed(1), {"mat_mumps_icntl_23": 1})


def test_a_misspelt_option_is_reported(problem):
    options = {"ksp_type": "cg", "pc_type": "gamg", "mg_levels_ksp_max_it": 2, "ksp_rtol": 1e-6}
    with warnings.catch_warnings(action="error"):
        apost.solve(problem, apost.Mixed(1), options)
        apost.solve(problem, apost.Mixed(1), {"mat_mumps_icntl_14": 50})
    with pytest.warns(UserWarning, match="did not use ksp_rtoll of"):
        apost.solve(problem, apost.Mixed(1), options | {"-ksp_rtoll": 1e-3})
