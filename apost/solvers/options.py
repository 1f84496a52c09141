"""The PETSc options of a global solve."""

from __future__ import annotations

from collections.abc import Mapping

#: The value of a PETSc option; None sets a flag.
Value = str | float | None
Options = Mapping[str, Value]

#: Past this many unknowns, by dimension, a factorisation gets too slow or too large.
DIRECT_LIMIT = {2: 2_500_000, 3: 150_000}
# Repairing the flux of a looser solve costs more than these iterations.
_KRYLOV: dict[str, Value] = {"ksp_type": "cg", "ksp_rtol": 1e-12, "ksp_max_it": 5000}
# Layered media need weak couplings dropped; as many on the coarse levels would fill them in.
# With that, turning pc_gamg_aggressive_square_graph off can hang on several ranks.
_GAMG: dict[str, Value] = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_threshold_scale": 0.1,
}


def undashed(options: Options | None) -> dict[str, Value]:
    """The options, without any leading dash in their names."""
    return {key.lstrip("-"): value for key, value in (options or {}).items()}


def choose(
    given: dict[str, Value], size: int, block: int, dim: int, symmetric: bool, approximate: bool
) -> dict[str, Value]:
    """The options given, completed to a factorisation or to a Krylov method with GAMG."""
    factorisation = "cholesky" if symmetric else "lu"
    limit = DIRECT_LIMIT[dim] // (5 if approximate else 1)  # one cycle pays off sooner
    iterate = size > limit or given.get("ksp_type", "preonly") != "preonly"
    iterate &= given.get("ksp_type") != "preonly"
    if given.get("pc_type", "gamg" if iterate else factorisation) in ("lu", "cholesky"):
        defaults = {"ksp_type": "preonly", "pc_type": factorisation}
        defaults["pc_factor_mat_solver_type"] = "mumps"
        # The fastest orderings, as measured: METIS in 3D; in 2D, AMD on blocks and vertices.
        defaults["mat_mumps_icntl_7"] = (
            "5" if dim == 3 else "0" if block > 1 or approximate else "2"
        )
        if symmetric:
            defaults["mat_mumps_icntl_8"] = "0"  # Cholesky gains nothing from scaling
        if block > 1:
            defaults["mat_mumps_icntl_15"] = str(-block)
        return defaults | given
    method = "preonly" if approximate else "cg" if symmetric else "gmres"
    return _KRYLOV | _GAMG | {"ksp_type": method} | given


def two_levels(coarse_size: int, dim: int, ranks: int) -> dict[str, Value]:
    """Conjugate gradients, with incomplete factorisations around a solve on a coarse level."""
    smoother: dict[str, Value] = {
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        # Undamped, the ranks on both sides of a cut would each correct the same error in full.
        "mg_levels_ksp_richardson_scale": 1.0 if ranks == 1 else 0.8,
        "mg_levels_pc_type": "bjacobi",
        "mg_levels_sub_pc_type": "ilu",
    }
    coarse = choose({}, coarse_size, 1, dim, symmetric=True, approximate=True)
    if coarse["pc_type"] == "gamg":
        coarse |= smoother | {"ksp_type": "chebyshev", "ksp_max_it": 3, "ksp_norm_type": "none"}
        coarse["ksp_chebyshev_eigenvalues"] = "0.35,1"  # any smaller ones only converge slower
    elif dim == 2:  # only here does fill save more than it costs
        smoother |= {"mg_levels_sub_pc_factor_levels": 1, "mg_levels_sub_pc_factor_fill": 2}
    below = {f"mg_coarse_{key}": value for key, value in coarse.items()}
    return _KRYLOV | {"ksp_max_it": 200} | smoother | below
