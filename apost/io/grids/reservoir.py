"""From the arrays of an Eclipse deck to a grid: its active cells, permeability and multipliers."""

from __future__ import annotations

from collections.abc import Iterator
from fnmatch import fnmatchcase

import numpy as np

from apost.io.grids import cornerpoint, keywords
from apost.io.grids.deck import item
from apost.io.grids.eclipse import Model, box_cells
from apost.io.grids.eclipse_geometry import cell_geometry
from apost.io.grids.grid import Grid
from apost.io.grids.lattice import first_cell
from apost.io.grids.multipliers import NEUTRAL
from apost.io.reading import note
from apost.parallel import Array


def reservoir_grid(model: Model, seal: bool) -> Grid:
    """The grid, with its throws sealed if `seal`; or one error with all that stands in the way."""
    arrays, obstacles = model.arrays, dict(model.refused)
    if "PERMX" not in arrays:
        raise ValueError(
            "there is no PERMX. Give the file that has it, or a deck that includes it."
            + "".join(f" {reason}." for reason in obstacles.values())
        )
    geometry = cell_geometry(arrays, model.shape)
    obstacles |= geometry.faults or {}
    if geometry.joined:
        note("the blocks of DZ and TOPS step up and down, and are joined at their mean depths.")
    if missing := [name for name in ("PERMY", "PERMZ") if name not in arrays]:
        note(f"PERMX stands in for the missing {' and '.join(missing)}.")
    k = np.array([arrays.get(name, arrays["PERMX"]) for name in ("PERMX", "PERMY", "PERMZ")])
    k[:2] *= arrays.get("NTG", 1.0)
    active, small = _active(model, geometry.heights() == 0, obstacles)
    passed = np.zeros_like(active)
    if model.pinch is not None:
        passed = _bridge(model, geometry.heights(), active, small, k)
    grid = Grid(
        *k,
        active=active,
        cell_size=geometry.sizes,
        corners=geometry.corners,
        wells=model.completions.connections(model.shape, model.foot),
        source="an Eclipse deck",
    )
    for name in sorted(keywords.OFF_DIAGONAL & set(arrays)):
        if arrays[name][grid.active].any():
            obstacles[name] = f"{name} changes the flow, and is not supported"
    multipliers = _multipliers(model, grid, passed, obstacles)
    problems = list(dict.fromkeys(obstacles.values()))
    cures = [f"give ignore={list(obstacles)} to go without these"] if obstacles else []
    if grid.corners is not None:
        for problem, cure in _check_corners(grid.active, grid.corners, model.pinch is None, seal):
            problems.append(problem)
            cures.append(cure)
    if problems:
        raise ValueError(f"{'; '.join(problems)}. To read the grid, {', and '.join(cures)}.")
    return grid if multipliers is None else grid.replace(multipliers=multipliers)


def _active(model: Model, flat: Array, obstacles: dict[str, str]) -> tuple[Array, Array]:
    """The active cells, and those that MINPV alone removes."""
    arrays = model.arrays
    actnum = arrays.get("ACTNUM", np.ones(model.shape[::-1]))
    if (bad := ~np.isin(actnum, (0, 1))).any():
        raise ValueError(f"ACTNUM is {actnum[bad][0]:g} in {first_cell(bad)}. Give 0 or 1.")
    factor = model.factors.get("EDIT", {}).get("MULTPV", 1.0)
    pores = np.where(factor == 0, 0, factor * model.pore_volumes())
    if (closed := (actnum == 1) & (pores == 0) & ~flat & (arrays["PERMX"] > 0)).any():
        given = [*arrays.items(), *(pair for f in model.factors.values() for pair in f.items())]
        zero = {name for name, a in given if a.shape == closed.shape and (a[closed] == 0).any()}
        names = sorted(zero & {"PORO", "NTG", "MULTPV"}) or ["PORV"]
        note(
            f"{closed.sum()} permeable cells are inactive because {' or '.join(names)} is 0 "
            f"there. To keep them, give ignore={names}."
        )
    active, least = (actnum == 1) & (pores != 0), arrays.get("MINPVV", 0.0)
    if (active & np.isnan(pores) & (least > 1e-6)).any():
        reason = "MINPV needs pore volumes, and so PORO and the cells' sizes"
        obstacles |= dict.fromkeys(("MINPV", "MINPORV", "MINPVV"), reason)
    if (small := active & (pores < least)).any():
        note(f"MINPV makes {small.sum()} cells inactive, the first being {first_cell(small)}.")
    return active & ~small, small


def _bridge(model: Model, heights: Array, active: Array, small: Array, k: Array) -> Array:
    """PINCH: find the inactive cells that flow passes vertically, and return them.

    A mesh has no connections but its facets, so those that have a thickness become active. Where
    they have no permeability they take that of the cell above. `active` and `k` are changed.
    """
    items = [(word or "").upper() for word in [*(model.pinch or []), *[None] * 5]]
    passable = ~active & (heights <= item(model.pinch or [], 1, 0.001))
    passable |= small & (items[1] != "NOGAP")
    layers = np.arange(len(active))[:, None, None]
    above = np.maximum.accumulate(np.where(passable, 0, layers))
    below = np.minimum.accumulate(np.where(passable, layers[-1], layers)[::-1])[::-1]
    passed = passable & np.take_along_axis(active, above, 0) & np.take_along_axis(active, below, 0)
    kept = passed & (heights > 0) & ((k[2] > 0) | (items[3] != "ALL"))
    np.copyto(k, np.take_along_axis(k, above[None], 1), where=kept & ~(k > 0))
    active |= kept
    if kept.any():
        note(f"PINCH lets flow pass {kept.sum()} thin or small cells, so they stay in the domain.")
    return passed & (items[4] != "ALL")


def _multipliers(
    model: Model, grid: Grid, passed: Array, obstacles: dict[str, str]
) -> Array | None:
    """The product of all multipliers on the face after each cell, or None if all are 1.

    Below a cell that PINCH has `passed`, MULTZ does not count.
    """
    given: dict[tuple[str, bool], Array] = {}
    for section, name, axis, factors in _face_factors(model, obstacles):
        if (factors != 1).any():
            key = name, section == "SCHEDULE"
            factors = np.where(passed, 1, factors) if name == "MULTZ" else factors
            given.setdefault(key, np.ones((3, *passed.shape)))[axis] *= factors
    if not given:
        return None
    total = np.prod(list(given.values()), axis=0)
    product = cornerpoint.inner_faces(grid.active, grid.corners, total)
    for (name, later), factors in given.items():
        bad = np.zeros_like(factors, bool)
        own = cornerpoint.inner_faces(grid.active, grid.corners, factors)
        for f, whole in zip(own, product, strict=True):
            refused = (
                (f.multiplier != 1)
                if later
                else _is_no_barrier(f.multiplier) & _is_no_barrier(whole.multiplier)
            )
            bad[f.axis].flat[f.first[f.matching & refused]] = True
        if bad.any():
            fault = "changes in SCHEDULE" if later else "is above 1 or negative, as no barrier is,"
            place = first_cell(bad.any(axis=0))
            obstacles[name] = f"{name} {fault} on {bad.sum()} faces, the first after {place}"
    return total if any((f.multiplier[f.matching] != 1).any() for f in product) else None


def _is_no_barrier(multiplier: Array) -> Array:
    return (multiplier < 0) | (multiplier > 1 + NEUTRAL)


def _face_factors(model: Model, obstacles: dict[str, str]) -> Iterator[tuple[str, str, int, Array]]:
    """The section, the keyword, the axis, and the factor on the face after each cell."""

    def after(factors: Array, axis: int, last: bool) -> Array:
        # What is rolled around lands on the boundary, where no factor counts.
        return factors if last else np.roll(factors, -1, axis=2 - axis)

    for section, arrays in model.factors.items():
        for name in sorted(arrays.keys() & keywords.MULTIPLIERS.keys()):
            axis, last = keywords.MULTIPLIERS[name]
            yield section, name, axis, after(arrays[name], axis, last)
    names = {str(record[0]) for record in model.faults}
    latest: dict[tuple[str, str], float] = {}
    for section, pattern, factor in model.fault_factors:
        found = [name for name in names if fnmatchcase(name[:8], pattern[:8])]
        if not found and factor != 1 and "FAULTS" not in model.ignored:
            obstacles["MULTFLT"] = f"MULTFLT names the fault {pattern!r}, which is not in FAULTS"
        latest |= {(section, name): factor for name in found}  # in a section, the last one holds
    for section in dict.fromkeys(section for section, _ in latest):
        faces = np.ones((2, 3, *model.shape[::-1]))
        for fault, *box, face in ([*record, *[None] * 8][:8] for record in model.faults):
            if (factor := latest.get((section, str(fault)), 1.0)) != 1:
                if (face := str(face).upper()).rstrip("+-") not in list("XYZIJK"):
                    raise ValueError(f"the fault {fault!r} has the face {face!r}. Give X, Y or Z.")
                end, axis = int(face[-1] != "-"), "XYZIJK".index(face[0]) % 3
                faces[end, axis][box_cells(model.limits(box, None))] *= factor
        for axis in range(3):
            yield section, "MULTFLT", axis, faces[1, axis] * after(faces[0, axis], axis, False)


def _check_corners(
    active: Array, corners: Array, no_pinch: bool, seal: bool
) -> Iterator[tuple[str, str]]:
    """What is wrong with a corner-point grid, and the cure."""
    slack = cornerpoint.tolerance(corners, active)
    if (folded := active & (cornerpoint.thickness(corners) < -slack).any(axis=-1)).any():
        problem = f"{folded.sum()} cells have their bottom above their top"
        yield f"{problem}, the first being {first_cell(folded)}", "mend ZCORN there"
    if (thrown := cornerpoint.throws(active, corners)).any():
        axis = int(thrown.any(axis=(1, 2, 3)).argmax())
        problem = (
            f"{thrown.sum()} faces have a throw or a gap, the first across {'xyz'[axis]} after "
            f"{first_cell(thrown[axis])}"
        )
        if seal:
            note(f"{problem}. They are sealed: nothing flows through them.")
        else:
            yield problem, "give throws='seal' if nothing is to flow through the throws"
    faces = cornerpoint.inner_faces(active, corners, None)[2]
    across = faces.matching & (faces.second - faces.first > active[0].size)
    if no_pinch and across.any():
        note(
            f"{across.sum()} pairs of cells touch across layers that pinch out, and are connected. "
            "A simulator does that only with PINCH."
        )
