"""Adaptive hexahedra, and refinement by direction."""

import numpy as np
import pytest
import ufl
from continuity import largest_jump
from support import WORLD, cellwise, data_file, integral, rate, shuffled

import apost
import apost.io
from apost.parallel import largest


def widths(problem):
    return np.ptp(problem.data().geometry.vertices, axis=1)


def test_a_layer_is_refined_across_only():
    mesh = shuffled("quadrilateral", 2)
    u = ufl.exp(-30 * ufl.SpatialCoordinate(mesh)[1])
    ends = {(lambda x: x[1] == 0): 1.0, (lambda x: x[1] == 1): np.exp(-30)}
    problem = apost.Problem(mesh, f=-900 * u, dirichlet=ends)
    for step in apost.adapt(problem, apost.Mixed(1), 0, 8, directional=True, verbose=False):
        assert step.estimate.guaranteed
        assert step.solution.error(step.transfer(u)) <= step.estimate.bound
    assert (widths(step.problem)[:, 0] == 0.5).all()
    assert largest(WORLD, -widths(step.problem)[:, 1]) >= -1 / 64


def test_hexahedra_are_graded_towards_the_edge_of_a_checkerboard():
    """Its effective permeability is the geometric mean: Keller (1964)."""
    mesh = shuffled("hexahedron", 2)
    K = cellwise(mesh, lambda x: np.where((x[0] > 0.5) == (x[1] > 0.5), 9.0, 1.0))
    (k,) = apost.effective_permeability(mesh, K, axes=[0], method=apost.Mixed(1), rtol=0.05)
    assert k.guaranteed and k.lower <= 3 <= k.upper <= k.lower / 0.95
    assert set(k.indicators.function_space.mesh.geometry.x[:, 2]) <= {0, 0.5, 1}


@pytest.mark.serial
def test_the_fichera_corner():
    """With f = 1 and u_D = 0, a mixed flux has the squared error |sigma_h|^2 - |sigma|^2.

    Each s gives |sigma|^2 >= 2 (1, s) - |grad s|^2, and the last one nearly the true value.
    """
    mesh = shuffled("hexahedron", 2, keep=lambda x: x.min(axis=0) < 0.5)
    problem = apost.Problem(mesh, f=1.0, dirichlet=0.0)
    run, energies = apost.adapt(problem, apost.Mixed(1), 0, 7, verbose=False), []
    for step in run:
        assert step.estimate.guaranteed
        energies.append(integral(step.solution.flux**2 * ufl.dx(degree=4)))
        if step.index == 3:
            assert max(map(largest_jump, (step.estimate.potential, step.estimate.flux))) < 1e-10
    s = step.estimate.potential
    errors = np.sqrt(np.array(energies) - integral((2 * s - ufl.grad(s) ** 2) * ufl.dx(degree=6)))
    unknowns, bounds = np.array([(row["unknowns"], row["bound"]) for row in run.history]).T
    assert (errors <= (1 + 1e-3) * bounds).all() and (bounds < 1.2 * errors).all()

    def everywhere(indicators):
        return indicators.x.array[: indicators.function_space.dofmap.index_map.size_local] >= 0

    uniform = apost.adapt(problem, apost.Mixed(1), 0, 3, marking=everywhere, directional=False)
    sizes, values = np.array([(s.solution.num_global_dofs, s.estimate.bound) for s in uniform]).T
    assert rate(unknowns[2:], bounds[2:]) < 1.4 * rate(sizes[1:], values[1:])


@pytest.mark.serial
def test_a_block_of_spe10():
    """The given mesh has a width of 413, and a finely graded one the interval [1523.7, 1693.1]."""
    grid = apost.io.read_permeability(data_file("spe10/spe_perm.dat.gz"), (60, 220, 85))
    model = grid.box(x=(21, 28), y=(101, 116), z=(51, 54)).create_mesh(cell_size=(20, 10, 2))
    ends = {model.facet_groups["ymin"]: 1.0, model.facet_groups["ymax"]: 0.0}
    problem = apost.Problem(model.mesh, model.K, dirichlet=ends, facet_tags=model.facet_tags)
    outflow = apost.FlowRate(model.facet_groups["ymax"])
    *_, last = apost.adapt(problem, apost.Mixed(1), 370, quantity=outflow, verbose=False)
    assert last.enclosure.guaranteed and last.solution.num_global_dofs < 12_000
    assert last.enclosure.lower < 1523.7 and last.enclosure.upper > 1693.1
