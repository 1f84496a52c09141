"""The PETSc options of a global solve."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf

#: The value of a PETSc option; None sets a flag.
Value = str | float | None
Options = Mapping[str, Value]

#: Past this many unknowns, by dimension, a factorisation gets too slow or too large.
DIRECT_LIMIT = {2: 2_500_000, 3: 150_000}
# Repairing the flux of a looser solve costs more than these iterations.
_KRYLOV: dict[str, Value] = {"ksp_type": "cg", "ksp_rtol": 1e-12, "ksp_max_it": 5000}
# Layered media need weak couplings dropped; as many on the coarse levels would fill them in.
# With that, turning pc_gamg_aggressive_square_graph off can hang on several ranks.
GAMG: dict[str, Value] = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_threshold_scale": 0.1,
}
#: The iterations after which a system's own multigrid, and then GAMG, give way to the next solver.
_PATIENCE = {"mg": 200, "gamg": 1000}


def undashed(options: Options | None) -> dict[str, Value]:
    """The options, without any leading dash in their names."""
    return {key.lstrip("-"): value for key, value in (options or {}).items()}


def sufficient(share: float, options: Options | None = None) -> dict[str, Value]:
    """The options, with a tolerance that is negligible beside this share of the solution.

    With a looser one, restoring the flux's balance would cost more than the iterations saved.
    """
    return {"ksp_rtol": max(1e-6 * share, 1e-12)} | undashed(options)


#: For a solve whose solution is itself no larger than the error that is to be bounded.
CORRECTION = sufficient(1.0)


def prefixed(prefix: str, options: Options) -> dict[str, Value]:
    """The options of an inner solver."""
    return {prefix + key: value for key, value in options.items()}


def factorisation(dim: int, block: int = 1, *, symmetric: bool = True) -> dict[str, Value]:
    """MUMPS, for a matrix with blocks of this size on a mesh of this dimension."""
    options: dict[str, Value] = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        # The fastest orderings, as measured: METIS in 3D; in 2D, AMD on blocks and else AMF.
        "mat_mumps_icntl_7": "5" if dim == 3 else "0" if block > 1 else "2",
    }
    if symmetric:
        options["mat_mumps_icntl_8"] = "0"  # Cholesky gains nothing from scaling
    if block > 1:
        options["mat_mumps_icntl_15"] = str(-block)
    return options


def attempts(
    given: dict[str, Value],
    size: int,
    block: int,
    dim: int,
    *,
    symmetric: bool,
    multigrid_from: float,
) -> list[dict[str, Value]]:
    """The options given, completed for each solver to try, in order.

    Unless they name a preconditioner or limit the iterations, a factorisation is the last resort.
    A "pc_type" of None stands for the system's own multigrid.

    Args:
        given: The user's options.
        size, block: The number of unknowns, and the size of the matrix's blocks.
        dim: The dimension of the mesh.
        symmetric: Whether the matrix is symmetric positive definite.
        multigrid_from: The size past which its own multigrid is quicker than a factorisation.
    """
    direct = factorisation(dim, block, symmetric=symmetric)
    krylov = _KRYLOV | {"ksp_type": "cg" if symmetric else "gmres"}
    if "pc_type" in given:
        return [(direct if given["pc_type"] in ("lu", "cholesky") else krylov | GAMG) | given]
    if given.get("ksp_type") == "preonly":
        return [direct | given]
    must_iterate = "ksp_type" in given or size > DIRECT_LIMIT[dim]
    only_krylov = all(key.startswith("ksp_") for key in given)
    found: list[dict[str, Value]] = []
    pays = size > multigrid_from or (must_iterate and multigrid_from < inf)
    if pays and only_krylov and given.get("ksp_type", "cg") == "cg":
        own: dict[str, Value] = {"pc_type": None, "ksp_max_it": _PATIENCE["mg"], "ksp_rtol": 1e-10}
        found.append(krylov | own | given | {"ksp_error_if_not_converged": False})
    if not must_iterate:
        return [*found, direct | given]
    if "ksp_max_it" in given or not only_krylov:
        return [*found, krylov | GAMG | given]
    patient = {"ksp_max_it": _PATIENCE["gamg"], "ksp_error_if_not_converged": False}
    return [*found, krylov | GAMG | given | patient, direct]
