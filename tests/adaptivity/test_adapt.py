"""Adaptive runs: rates, reasons to stop, and what must not depend on the ranks or pile up."""

import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import jit
from support import box, data_file, left, needs_gmsh, right

import apost
from apost import cases
from apost.hybrid.subregions import SubregionSolver

FIELD = cases.channels((32, 16))


def adapt(problem, method, steps, tol=0.0, **options):
    return apost.adapt(problem, method, tol, steps, verbose=False, **options)


def column(run, name):
    return np.array([row[name] for row in run.history])


def bounded_errors(run, exact):
    errors = np.array([step.solution.error(step.transfer(exact)) for step in run])
    assert column(run, "guaranteed").all()
    assert np.all(column(run, "bound") >= errors)
    return errors


def rate(run, errors):
    """The slope of the error against the unknowns, over the second half of the run."""
    late = slice(len(errors) // 2, None)
    return -np.polyfit(np.log(column(run, "unknowns")[late]), np.log(errors[late]), 1)[0]


@pytest.mark.long
@pytest.mark.serial
@pytest.mark.parametrize(
    ("cell", "method", "steps", "optimal"),
    [
        ("quadrilateral", apost.Mixed(1), 18, 1),
        ("triangle", apost.Mixed(1), 16, 1),
        ("triangle", apost.Lagrange(1), 10, 0.5),
    ],
)
def test_the_l_shape_recovers_the_optimal_rate(cell, method, steps, optimal):
    problem, exact = cases.l_shape(2, cell)
    run = adapt(problem, method, steps)
    assert rate(run, bounded_errors(run, exact)) == pytest.approx(optimal, rel=0.1)
    assert run.reason == "steps used up" and len(run.history) == steps


@pytest.mark.serial
@pytest.mark.parametrize(
    ("cell", "method"),
    [
        ("quadrilateral", apost.PrimalHybrid(1, 2)),
        ("quadrilateral", apost.Lagrange(1)),
        ("triangle", apost.MHM((2, 2), 1)),
        ("triangle", apost.CrouzeixRaviart()),
        ("triangle", apost.DG(1)),
    ],
)
def test_other_methods_converge_under_the_bound(cell, method):
    problem, exact = cases.l_shape(2, cell)
    errors = bounded_errors(adapt(problem, method, 6), exact)
    assert errors[-1] < errors[0] / 3


@pytest.mark.serial
def test_kelloggs_problem_does_not_stall():
    run = adapt(cases.checkerboard(2, contrast=161.4476).problem, apost.Mixed(1), 25)
    bounds = np.array([step.estimate.bound for step in run])
    assert column(run, "guaranteed").all() and np.all(bounds[10:] < 0.6 * bounds[:-10])


def test_tetrahedra_are_refined():
    problem, exact = cases.smooth(2, "tetrahedron")
    errors = bounded_errors(adapt(problem, apost.Mixed(0), 4), exact)
    assert np.all(np.diff(errors) < 0) and errors[-1] < 0.6 * errors[0]


@pytest.mark.long
@pytest.mark.serial
@needs_gmsh
@pytest.mark.parametrize("method", [apost.Lagrange(1), apost.Mixed(1), apost.MHM((2, 2), 1)])
def test_remeshing_beats_uniform_refinement(method):
    problem, exact = cases.l_shape(2, "triangle")
    run = adapt(problem, method, 6, strategy="remesh")
    assert rate(run, bounded_errors(run, exact)) > 0.42  # uniform refinement gives 1/3


def test_the_skeleton_is_refined_on_one_factorisation(monkeypatch):
    calls, create = [], SubregionSolver.__init__
    monkeypatch.setattr(SubregionSolver, "__init__", lambda *a: calls.append(create(*a)))
    problem = cases.reservoir(FIELD)
    run = adapt(problem, apost.MHM((4, 2), 1), 99, strategy="skeleton", marking=apost.Maximum(0.5))
    flows = [step.solution.flow_rate(1) for step in run]
    assert len(calls) == 1
    assert run.reason == "nothing left to refine: the fine mesh now limits the accuracy"
    assert np.all(np.diff(column(run, "unknowns")) > 0) and np.all(np.diff(flows) > 0)
    assert flows[-1] == pytest.approx(apost.solve(problem, apost.Mixed(1)).flow_rate(1), rel=1e-9)


def test_spe10_needs_fewer_unknowns_than_a_uniform_skeleton():
    problem = cases.reservoir(np.loadtxt(data_file("spe10/layer36_kx.txt"))[:208, :48])
    uniform = apost.solve(problem, apost.MHM((13, 3), 1, 1, skeleton_level=3))
    tol = apost.estimate(uniform).bound
    run = adapt(problem, apost.MHM((13, 3), 1, 1), 20, tol, strategy="skeleton")
    *_, last = run
    assert run.reason == "tolerance met"
    assert last.solution.num_global_dofs < 0.9 * uniform.num_global_dofs


def test_one_cell_subregions_follow_the_mixed_method():
    problem, _ = cases.l_shape(2)
    runs = adapt(problem, apost.Mixed(1), 5), adapt(problem, apost.MHM((4, 4), 1), 5)
    for mixed, mhm in zip(*runs, strict=True):
        assert mhm.solution.num_global_dofs == mixed.solution.num_global_dofs
        assert mhm.estimate.bound == pytest.approx(mixed.estimate.bound, rel=1e-6)


def test_the_skeleton_is_refined_in_three_dimensions():
    problem, exact = cases.smooth(4, "tetrahedron")
    run = adapt(problem, apost.MHM((2, 2, 2), 0), 9, strategy="skeleton")
    errors = bounded_errors(run, exact)
    assert run.reason.startswith("nothing left") and np.all(np.diff(errors) < 0)


@pytest.mark.parametrize("strategy", ["cells", "skeleton"])
def test_the_unknowns_do_not_depend_on_the_ranks(strategy):
    def unknowns(comm):
        if strategy == "cells":  # symmetric, so full of ties
            run = adapt(cases.l_shape(2, comm=comm).problem, apost.Mixed(1), 12)
        else:
            run = adapt(cases.reservoir(FIELD, comm), apost.MHM((4, 2), 1), 6, strategy=strategy)
        return [step.solution.num_global_dofs for step in run]

    if MPI.COMM_WORLD.size == 1:
        pytest.skip("compares several ranks with one")
    assert unknowns(MPI.COMM_WORLD) == unknowns(MPI.COMM_SELF)


def test_a_quantity_is_enclosed_to_the_tolerance(capsys):
    problem = cases.reservoir(FIELD[:4, :4] ** 0.3)
    run = apost.adapt(problem, apost.Mixed(1), 1e-4, quantity=apost.FlowRate(1))
    *_, last = run
    lower, upper = column(run, "lower"), column(run, "upper")
    assert run.reason == "tolerance met" and lower.max() <= upper.min()
    assert upper[-1] - lower[-1] <= 1e-4 < upper[-2] - lower[-2]
    assert last.enclosure.upper == upper[-1]
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == (len(run.history) + 1) * (MPI.COMM_WORLD.rank == 0)


@pytest.mark.parametrize("strategy", ["cells", pytest.param("remesh", marks=needs_gmsh)])
@pytest.mark.parametrize(
    ("quantity", "value"),
    [
        (apost.MeanPotential(lambda x: x[0] < 0.45), 0.125),
        (apost.FlowRate(lambda x: right(x) & (x[1] < 0.45)), -0.25),
    ],
    ids=["mean", "flow"],
)
def test_a_quantity_keeps_its_region_of_the_first_mesh(strategy, quantity, value):
    """u is x, and the markers select a quarter of the first mesh, but more of a finer one."""
    problem = apost.Problem(box("triangle", 4), dirichlet={left: 0.0}, robin={right: (1.0, 2.0)})
    for step in adapt(problem, apost.Mixed(1), 3, strategy=strategy, quantity=quantity):
        assert value - 1e-9 < step.enclosure.lower <= value <= step.enclosure.upper < value + 1e-9
    assert step.index == 2


@pytest.mark.serial
def test_quantities_where_mhm_subdivides_the_mesh():
    problem = apost.Problem(box("triangle", 2), dirichlet={left: 0.0, right: 1.0})
    method, x = apost.MHM(refinements=1), ufl.SpatialCoordinate(problem.mesh)
    flow = apost.enclose(apost.solve(problem, method), apost.FlowRate(left, weight=1 - x[0]))
    assert (flow.lower, flow.upper) == pytest.approx((1, 1))

    def run(end):
        quantity = apost.MeanPotential(lambda x: x[0] < end)
        return adapt(problem, method, 2, quantity=quantity, marking=lambda eta: eta.x.array >= 0)

    assert [step.enclosure.lower for step in run(0.26)] == pytest.approx([0.125, 0.125])
    with pytest.raises(ValueError, match="selects another region"):
        list(run(0.45))


def test_own_indicators_estimator_and_marking(capsys):
    problem, _ = cases.l_shape(2)
    run = adapt(
        problem,
        apost.Mixed(1),
        3,
        marking=lambda eta: apost.Maximum(0)(eta).nonzero()[0],
        estimator=lambda solution: apost.estimate(solution, degree=3),
        indicators=lambda step: step.estimate.local_part("potential"),
    )
    assert [step.index for step in run] == [0, 1, 2]
    assert column(run, "cells").tolist() == [12, 48, 192]
    assert not capsys.readouterr().out and not list(run)
    run = adapt(problem, apost.Mixed(1), 3, marking=lambda eta: [])
    assert len(list(run)) == 1 and run.reason.startswith("nothing left to refine")


def test_later_steps_compile_nothing_and_free_their_meshes(monkeypatch):
    compiled, compile_ = [], jit.ffcx_jit

    def record(*args, **options):
        result = compile_(*args, **options)
        compiled.append(result[1].__name__)
        return result

    monkeypatch.setattr(jit, "ffcx_jit", record)
    run = adapt(cases.l_shape(2).problem, apost.Mixed(1), 8)
    next(run)
    first = set(compiled)
    meshes = [weakref.ref(step.problem.mesh.ufl_domain()) for step in run]
    gc.collect()  # UFL's own algorithms leave cycles
    assert [mesh() is not None for mesh in meshes] == [False] * 6 + [True]
    assert first and set(compiled) == first


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"tol": -1.0}, ValueError, "tol must be from 0"),
        ({"tol": float("nan")}, ValueError, "tol must be from 0"),
        ({"max_steps": 0}, ValueError, "max_steps"),
        ({"strategy": "cell"}, ValueError, "Unknown strategy"),
        ({"strategy": "skeleton"}, ValueError, "Only MHM has a skeleton"),
        ({"strategy": "remesh"}, ValueError, "needs triangles"),
        ({"marking": apost.Doerfler}, TypeError, "an instance"),
        ({"marking": 0.5}, TypeError, "Doerfler"),
        ({"directional": "yes"}, TypeError, "True, False or None"),
        ({"quantity": 1}, TypeError, "FlowRate"),
        ({"method": apost.DG(1)}, ValueError, "hanging nodes"),
    ],
)
def test_bad_options_are_refused_before_any_solve(options, error, message):
    with pytest.raises(error, match=message):
        apost.adapt(cases.l_shape(2).problem, **{"method": apost.Mixed(1), "tol": 0.1} | options)
