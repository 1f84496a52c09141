"""A public call with a bad argument on the last rank alone raises on all ranks."""

import faulthandler
from types import SimpleNamespace

import numpy as np
import pytest
from dolfinx import fem
from support import WORLD, box, left, right

import apost
from apost import io, plot

pytestmark = pytest.mark.ranks
ENDS, FLOW, MIXED = {left: 1.0, right: 0.0}, apost.FlowRate(right), apost.Mixed(0)


def fails(*_):
    raise ValueError("only here")


def run(problem, **options):
    return list(
        apost.adapt(problem, MIXED, **{"tol": 1e-9, "max_steps": 2, "verbose": False} | options)
    )


#: A call in the `stock` and one value; a good value; and a bad one.
CALLS = {
    "K is missing": (lambda s, K: apost.Problem(s.mesh, K), 2.0, None),
    "K is negative": (lambda s, K: apost.Problem(s.mesh, K), 2.0, -2.0),
    "K has a shape": (lambda s, K: apost.Problem(s.mesh, K), np.eye(2), np.eye(3)),
    "f": (lambda s, f: apost.Problem(s.mesh, f=f, dirichlet=0.0), 1.0, "x"),
    "dirichlet": (lambda s, u: apost.Problem(s.mesh, dirichlet=u), ENDS, {left: 1.0, 7: 0.0}),
    "marker": (lambda s, where: apost.Problem(s.mesh, dirichlet={where: 0.0}), left, fails),
    "robin": (lambda s, pair: apost.Problem(s.mesh, robin=pair), (1.0, 0.0), 1.0),
    "wells": (lambda s, wells: apost.Problem(s.mesh, wells=wells), [], [None]),
    "tags": (lambda s, tags: apost.Problem(s.mesh, facet_tags=tags), None, "tags"),
    "method": (lambda s, method: apost.solve(s.problem, method), MIXED, apost.Mixed),
    "rtol": (lambda s, rtol: apost.solve(s.problem, MIXED, rtol=rtol), 0.1, -0.1),
    "subregions": (
        lambda s, ids: apost.solve(s.problem, apost.MHM(ids)),
        lambda x: 1 * (x[0] > 0.5),
        fails,
    ),
    "degree": (lambda s, degree: apost.estimate(s.solution, degree=degree), 1, 0),
    "u_h": (lambda s, name: apost.certify(s.problem, getattr(s, name)), "u_h", "elsewhere"),
    "potential": (
        lambda s, name: apost.certify(s.problem, s.u_h, potential=getattr(s, name)),
        "u_h",
        "mesh",
    ),
    "quantity": (lambda s, quantity: apost.enclose(s.solution, quantity), FLOW, right),
    "outlet": (lambda s, where: apost.enclose(s.solution, apost.FlowRate(where)), right, 3),
    "region": (
        lambda s, where: apost.enclose(s.solution, apost.MeanPotential(where)),
        lambda x: x[0] > -1,
        3,
    ),
    "flow rate": (lambda s, where: s.solution.flow_rate(where), right, 3),
    "error": (lambda s, u: s.solution.error(u), 1.0, None),
    "well": (lambda s, name: s.solution.well_rate(name), "P", "Q"),
    "part": (lambda s, name: s.estimate.local_part(name), "flux", "flow"),
    "sums": (lambda s, name: s.solution.sum_by_subregion(getattr(s, name)), "indicators", "mesh"),
    "measure": (lambda s, where: apost.Measures(s.problem).ds(where), left, 3),
    "tol": (lambda s, tol: run(s.problem, tol=tol), 1e-9, -1.0),
    "marking": (lambda s, marking: run(s.problem, marking=marking), lambda eta: [0], fails),
    "indicators": (
        lambda s, own: run(s.problem, indicators=own),
        lambda step: step.estimate.indicators,
        lambda step: None,
    ),
    "estimator": (
        lambda s, own: run(s.problem, estimator=own),
        lambda x: apost.estimate(x),
        lambda x: fails(apost.estimate(x)),
    ),
    "marked": (lambda s, marked: apost.refine(s.mesh, marked), [0], [999]),
    "transfer": (lambda s, name: s.transfer(getattr(s, name)), "u_h", "elsewhere"),
    "skeleton": (
        lambda s, name: apost.refine_skeleton(s.mhm, getattr(s, name)),
        "indicators",
        "u_h",
    ),
    "axes": (lambda s, axes: apost.effective_permeability(s.mesh, 1.0, axes=axes), (0,), (5,)),
    "file name": (lambda s, name: io.write_fields(s.folder / name, s.u_h), "a.vtu", "a.txt"),
    "summary": (lambda s, found: io.write_summary(s.folder / "a.json", s.solution, found), None, 1),
    "plane": (lambda s, plane: plot.field(s.u_h, plane=plane), None, ("z", 0.5)),
    "grid": (
        lambda s, size: io.Grid(np.ones((2, 2))).create_mesh(cell_size=size),
        (1.0, 1.0),
        (1.0, -1.0),
    ),
    "case": (lambda s, n: apost.cases.jump(n), 2, 3),
    "reservoir": (lambda s, K: apost.cases.reservoir(K), np.ones((2, 2)), None),
}


@pytest.fixture(scope="module")
def stock(tmp_path_factory):
    mesh = box("triangle", 4)
    problem = apost.Problem(
        mesh, dirichlet=ENDS, wells=[apost.Well((0.3, 0.4), 1e-3, 1.0, name="P")]
    )
    estimate = apost.estimate(solution := apost.solve(problem, MIXED))
    return SimpleNamespace(
        mesh=mesh,
        problem=problem,
        solution=solution,
        estimate=estimate,
        indicators=estimate.indicators,
        u_h=estimate.potential,
        mhm=apost.solve(problem, apost.MHM((2, 1), 0)),
        elsewhere=fem.Function(fem.functionspace(box("triangle", 2), ("Lagrange", 1))),
        transfer=apost.refine(mesh, [0])[1],
        folder=WORLD.bcast(tmp_path_factory.mktemp("results")),
    )


@pytest.mark.parametrize("name", CALLS)
def test_all_ranks_raise(name, stock):
    call, good, bad = CALLS[name]
    faulthandler.dump_traceback_later(120, exit=True)
    try:
        with pytest.raises((TypeError, ValueError)):
            call(stock, bad if WORLD.rank == WORLD.size - 1 else good)
        assert WORLD.allgather(name) == [name] * WORLD.size
    finally:
        faulthandler.cancel_dump_traceback_later()


@pytest.mark.skipif(WORLD.size == 1, reason="it needs ranks that differ")
@pytest.mark.parametrize("name", ["dirichlet", "constant", "method", "assignment"])
def test_ranks_that_differ_are_refused(name, stock):
    first, problem = WORLD.rank == 0, apost.Problem(stock.mesh, dirichlet=ENDS)
    if name == "assignment" and first:
        problem.robin = 1.0, 0.0
    with pytest.raises(ValueError, match="rank"):
        if name == "dirichlet":
            apost.Problem(stock.mesh, dirichlet=ENDS if first else None)
        elif name == "constant":
            apost.Problem(stock.mesh, reaction=fem.Constant(stock.mesh, 1.0 * first))
        else:
            apost.solve(problem, apost.Mixed(int(first and name == "method")))
