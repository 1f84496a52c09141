"""The published and the independently computed values of tests/reference."""

import numpy as np
import pytest
import ufl
from pytest import approx
from support import data_file, integral, rate, reference

import apost
from apost import cases

pytestmark = pytest.mark.serial


def small(table):
    return [
        pytest.param(*sizes, row, id="-".join(map(str, sizes)))
        for row in reference(table)
        if (sizes := [int(v) for v in list(row.values())[:4]])[2] * sizes[3] <= 16
    ]


@pytest.mark.parametrize("k, k_in, n, m, row", small("thesis_table1"))
def test_thesis_table_1(k, k_in, n, m, row):
    problem, u = cases.smooth(n * m)
    solution = apost.solve(problem, apost.MHM((n, n), k, k_in - k))
    parts = apost.estimate(solution, "average").parts
    assert solution.error(u) == approx(float(row["error"]), rel=1e-3)
    assert parts["potential"] == approx(float(row["eta_P"]), rel=1e-3)
    residual = parts["source"] * np.pi * n * m / np.sqrt(2)
    assert residual == approx(float(row["source_residual_L2"]), rel=1e-3)
    assert solution.num_global_dofs == 2 * n * (n - 1) * (k + 1)


@pytest.mark.parametrize("k, k_in, n, m, row", small("thesis_table2"))
def test_thesis_table_2(k, k_in, n, m, row):
    problem, u = cases.checkerboard(n * m)
    solution = apost.solve(problem, apost.MHM((n, n), k, k_in - k))
    estimate = apost.estimate(solution, "average")
    assert solution.error(u) == approx(float(row["error"]), rel=1e-2)
    assert estimate.parts["potential"] == approx(float(row["eta_P"]), rel=1e-3)
    assert estimate.guaranteed


def test_skeleton_degree_below_degree():
    problem, u = cases.smooth(4)
    solution = apost.solve(problem, apost.MHM((4, 4), degree=2, skeleton_degree=1))
    assert solution.error(u) == approx(2.0451e-02, rel=1e-4)
    assert apost.estimate(solution, "average").parts["potential"] == approx(5.6051e-02, rel=1e-4)


def test_corner_gradient():
    problem, u = cases.corner_gradient(10)
    solution = apost.solve(problem, apost.MHM((5, 5), 1, 2))
    assert solution.error(u) == approx(0.233751, rel=1e-4)
    assert apost.estimate(solution, "average").parts["potential"] == approx(0.239320, rel=1e-4)


@pytest.fixture(scope="module")
def layer_36():
    return cases.reservoir(np.loadtxt(data_file("spe10/layer36_kx.txt"))[:208, :48])


@pytest.mark.parametrize(
    "enrich, level, flow, average, sharp",
    [
        (3, 0, 0.05032548, 1.634, True),
        (1, 0, 0.05031376, 1.643, True),
        (1, 1, 0.06893644, None, False),
        (1, 2, 0.08477431, 0.3522, True),
        (1, 3, 0.08971206, None, False),
        (1, 4, 0.09013362, 0.04470, False),
    ],
)
def test_spe10(layer_36, enrich, level, flow, average, sharp):
    solution = apost.solve(layer_36, apost.MHM((13, 3), 1, enrich, skeleton_level=level))
    assert solution.flow_rate(1) == approx(flow, abs=1e-8)
    assert solution.flow_rate(2) == approx(-solution.flow_rate(1), rel=1e-12)
    if average:
        assert apost.estimate(solution, "average").bound == approx(average, rel=1e-3)
    if sharp:  # error^2 = Q - Q_h, and Q lies in [0.0910175, 0.0910508]
        bound = apost.estimate(solution).bound
        assert np.sqrt(0.0910508 - flow) <= bound <= 1.10 * np.sqrt(0.0910175 - flow)


def test_spe10_flow_rate_interval(layer_36):
    interval = apost.enclose(apost.solve(layer_36, apost.Mixed(1, 1)), apost.FlowRate(1))
    assert interval.guaranteed
    assert interval.lower <= 0.0910175 and interval.upper >= 0.0910508
    assert interval.upper - interval.lower <= 0.02 * interval.lower


@pytest.mark.parametrize(
    "row", reference("primal_hybrid"), ids=lambda r: "-".join(list(r.values())[:3])
)
def test_primal_hybrid(row):
    problem, u = cases.smooth(int(row["cells_per_side"]))
    solution = apost.solve(problem, apost.PrimalHybrid(int(row["k"]), int(row["n"])))
    parts = apost.estimate(solution, "average").parts
    assert solution.error(u) == approx(float(row["error"]), rel=1e-4)
    assert parts["flux"] == approx(float(row["eta_F"]), rel=1e-4)
    assert parts["source"] == approx(float(row["eta_R"]), rel=1e-4)
    assert parts["potential"] == approx(float(row["eta_NC"]), rel=1e-3)


def test_primal_hybrid_on_the_l_shape():
    sizes, errors = [4, 8, 16], []
    for problem, u in map(cases.l_shape, sizes):
        solution = apost.solve(problem, apost.PrimalHybrid(1, 3))
        errors.append(solution.error(u))
        for name in ("average", "minimize"):
            estimate = apost.estimate(solution, name)
            assert estimate.guaranteed and estimate.bound >= errors[-1]
    assert rate(sizes, errors) == approx(-2 / 3, rel=0.01)


def l2(e):
    return np.sqrt(integral(e**2 * ufl.dx(degree=8)))


@pytest.mark.parametrize("n", [10, 20, 30, 40, 50])
def test_naji_tables(n):
    problem, u = cases.polynomial(n)
    found = {}
    for table, method in (("T1", apost.Mixed(0)), ("T3", apost.CrouzeixRaviart())):
        solution = apost.solve(problem, method)
        estimate = apost.estimate(solution, "oswald")
        bounds, errors = estimate.reconstruction_bounds(), estimate.reconstruction_errors(u)
        assert all(bound >= error for bound, error in zip(bounds, errors, strict=True))
        values = {
            "E_p_L2": l2(u - solution.potential),
            "E_c_L2": l2(u - estimate.potential),
            "E_c_H1": errors.potential,
            "E_v_L2": errors.flux,
            "E_v_div": errors.flux_div,
            "E_sum": errors.potential + errors.flux_div,
            "eta_P": np.sqrt(bounds.flux**2 - estimate.parts["source"] ** 2),
            "eta_NC": estimate.parts["potential"],
            "eta_R": estimate.parts["source"],
            "eta_D": np.sqrt(bounds.flux_div**2 - bounds.flux**2),
        }
        if table == "T1":
            post, residual = solution.postprocessed_potential(), apost.residual_estimate(solution)
            values["E_d_H1"] = l2(ufl.grad(u - post))
            assert l2(solution.flux + ufl.grad(post)) < 1e-13
            assert not residual.guaranteed
            second = values | {"res_hat": residual.value, "res_Div": residual.parts["divergence"]}
            second |= {"res_D": residual.parts["darcy"], "res_S": residual.parts["jump"]}
            second["res_E_sum"] = values["E_p_L2"] + errors.flux_div
            second["res_I"] = residual.value / second["res_E_sum"]
            found |= {f"T2:{name}": value for name, value in second.items()}
        values |= {
            "eta_t": bounds.flux_div,
            "I": (bounds.flux_div + bounds.potential) / values["E_sum"],
        }
        found |= {f"{table}:{name}": value for name, value in values.items()}
    # Table 1 counts eta_P in its total a second time, as eta_NC.
    found["T1:eta_t"] = np.hypot(found["T1:eta_t"], found["T1:eta_NC"])
    rows = [r for r in reference("naji_tables") if int(r["N"]) == n and r["method"] != "DG"]
    expected = {r["quantity"]: float(r["recomputed"]) for r in rows}
    for name in expected.keys() - {"T1:N_T", "T2:N_T", "T1:h", "T2:h", "T3:h", "T1:eta_DF"}:
        assert found[name] == approx(expected[name], rel=1e-4), name


@pytest.mark.parametrize(
    "method, expected",
    [
        (apost.Mixed(0), (1.932, 1.918)),
        (apost.CrouzeixRaviart(), (1.565, 1.518)),
        (apost.DG(1, theta=1, penalty=20), (1.252, 1.194)),
    ],
    ids=str,
)
def test_oswald_effectivity(method, expected):
    for (problem, u), index in zip(map(cases.polynomial, (10, 50)), expected, strict=True):
        solution = apost.solve(problem, method)
        assert apost.estimate(solution, "oswald").bound / solution.error(u) == approx(
            index, abs=6e-4
        )
