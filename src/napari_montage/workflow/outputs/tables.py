"""The tiles and the seams of a project, as tables for a notebook."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats, Mask, Numbers, sum_by
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_maps import CoordinateFrame, TileMaps
from napari_montage.core.quality.problems import Problem, as_found, find_problems
from napari_montage.core.quality.seams import SeamErrors, seam_errors
from napari_montage.core.records.project import Project

Table = dict[str, NDArray[Any]]
"""Columns of equal length, by name."""

_SOLVED_COLUMNS = ("x", "y", "rotation_deg", "area", "shear", "residual_px")
_SEAM_COLUMNS = ("median_px", "worst_px", "worst_x", "worst_y", "share_measured", "share_lost")


def tiles_table(project: Project) -> Table:
    """Give a row for each tile, as columns that ``pandas.DataFrame`` takes.

    A figure that is not known, as before a solve or for an excluded tile, is NaN.

    Parameters
    ----------
    project
        Solved or not.

    Returns
    -------
    dict of str to array
        ``id``, ``z`` and ``image``, which is empty for an array.
        ``stage_x`` and ``stage_y`` are where the input puts the tile's first pixel, and ``x`` and
        ``y`` where the solution does, in world pixels. ``rotation_deg`` is clockwise on screen.
        ``area`` and ``shear`` are ratios, and 1 for an undeformed tile. ``residual_px`` is the mean
        over the tile's matches, and ``seam_px`` the median gap that the pixels show on its seams.
        ``has_image``, ``excluded``, ``frozen`` and ``placed`` are flags, and ``stiffness`` is the
        factor on λ. ``problems`` has the kinds that name the tile, worst first, joined by "; ".

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/problems/tiles.json", "sample_data/problems/matches.json")
    >>> table = nm.tiles_table(nm.solve(project))
    >>> table["id"][["unconnected tile" in kinds for kinds in table["problems"]]].tolist()
    ['r0_c3', 'r2_c3']
    """
    solution = project.solution
    return tiles_table_with(project, [] if solution is None else find_problems(project, solution))


def tiles_table_with(project: Project, problems: list[Problem]) -> Table:
    """Do what `tiles_table` does, given the rows of `find_problems`, which take long to find."""
    tiles, controls = project.tiles, project.controls
    stage = _first_pixels(project, project.stage)
    return {
        "id": _texts(tiles.ids),
        "z": tiles.z.copy(),
        "image": _texts(image.path for image in tiles.images),
        "stage_x": stage[:, 0],
        "stage_y": stage[:, 1],
        **_solved_columns(project),
        "seam_px": _seam_of_each_tile(project),
        "has_image": np.array([image.found for image in tiles.images]),
        "excluded": controls.excluded.copy(),
        "frozen": controls.frozen.copy(),
        "placed": controls.placed.copy(),
        "stiffness": controls.stiffness.copy(),
        "problems": _kinds_of_each_tile(project, problems),
    }


def seams_table(project: Project) -> Table:
    """Give a row for each pair of tiles with matches or a measured overlap, as columns.

    ``pandas.DataFrame`` takes them. A figure that is not known is NaN. The pixels are measured by
    `check`, and by a solve of matches from `find_matches`.

    Parameters
    ----------
    project
        Solved or not.

    Returns
    -------
    dict of str to array
        ``first`` and ``second`` are the ids. ``matches`` counts all of the pair's, ``used`` those
        in the solve, and ``residual_px`` is the mean over these. ``state`` is what the pixels say:
        ``"good"``, ``"off"``, ``"torn"``, ``"nothing to measure"`` or ``"unchecked"``.
        ``median_px`` is the median gap in the pixels, and ``worst_px`` that of the worst stretch,
        which lies at ``worst_x`` and ``worst_y`` in the world. ``share_measured`` and
        ``share_lost`` are the shares of the overlap in which the tiles show the same, and do not.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json", "sample_data/section/matches.json")
    >>> table = nm.seams_table(nm.check(nm.solve(project)))
    >>> table["first"][0], table["second"][0], table["state"][0]
    ('r0_c0', 'r0_c1', 'good')
    """
    matches, ids, errors = project.matches, _texts(project.tiles.ids), _errors(project)
    seen = matches.pairs[:0] if errors is None else np.sort(errors.pairs, axis=1)
    keys = np.concatenate([matches.pairs, seen]) @ (len(ids), 1)
    keys, rows = np.unique(keys, return_inverse=True)
    pairs = np.column_stack(np.divmod(keys, len(ids)))
    row_of_match, seen_rows = rows[matches.pair], rows[len(matches.pairs) :]

    used: Mask = np.zeros(len(matches), bool)
    gaps: Numbers = np.zeros(len(matches))
    if (solution := project.solution) is not None:
        used = solution.used
        gaps = abs(matches.gaps(solution.transforms)) / solution.quality.deformation.scale
    number = np.bincount(row_of_match[used], minlength=len(pairs))
    total = sum_by(row_of_match, gaps * used, len(pairs))

    state = _texts(["unchecked"] * len(pairs))
    figures = np.full((len(_SEAM_COLUMNS), len(pairs)), np.nan)
    if errors is not None:
        state[seen_rows] = list(map(str, errors.state))
        figures[:, seen_rows] = [
            _known(errors.median_px, errors.is_measured),
            _known(errors.worst_px, errors.is_measured),
            *errors.worst_at.T,
            errors.share_measured,
            errors.share_lost,
        ]
    return {
        "first": ids[pairs[:, 0]],
        "second": ids[pairs[:, 1]],
        "matches": np.bincount(row_of_match, minlength=len(pairs)),
        "used": number,
        "residual_px": _known(total / np.maximum(number, 1), number > 0),
        "state": state,
        **dict(zip(_SEAM_COLUMNS, figures, strict=True)),
    }


def _texts(values: Iterable[str]) -> NDArray[np.object_]:
    return np.array(list(values), object)


def _known(values: Floats, where: Mask) -> Floats:
    return np.where(where, values, np.nan)


def _errors(project: Project) -> SeamErrors | None:
    return None if project.solution is None else seam_errors(project, project.solution.transforms)


def _first_pixels(project: Project, transforms: Transforms) -> Floats:
    """Give the ``(N, 2)`` world position of each tile's first raw pixel."""
    maps, number = TileMaps(tiles=project.tiles, transforms=transforms), len(project.tiles)
    return maps.forward(np.arange(number), np.zeros((number, 2)), CoordinateFrame.RAW)


def _solved_columns(project: Project) -> Table:
    tiles, solution = project.tiles, project.solution
    if solution is None:
        return {name: np.full(len(tiles), np.nan) for name in _SOLVED_COLUMNS}
    along_x, _ = solution.transforms.axes(np.arange(len(tiles)), tiles.centres)
    is_matched = np.zeros(len(tiles), bool)
    is_matched[project.matches.pairs[project.matches.pair[solution.used]]] = True
    columns = (
        *_first_pixels(project, solution.transforms).T,
        np.degrees(np.angle(along_x)),
        solution.quality.deformation.area,
        solution.quality.deformation.shear,
        _known(solution.quality.tile_residual_px, is_matched),
    )
    present = ~project.controls.excluded
    return {n: _known(each, present) for n, each in zip(_SOLVED_COLUMNS, columns, strict=True)}


def _seam_of_each_tile(project: Project) -> Floats:
    """Give the median gap over all sites on the seams of each tile."""
    errors = _errors(project)
    return np.full(len(project.tiles), np.nan) if errors is None else errors.medians_by_tile()


def _kinds_of_each_tile(project: Project, problems: list[Problem]) -> NDArray[np.object_]:
    kinds: list[list[str]] = [[] for _ in project.tiles.ids]
    for problem in as_found(problems):
        for row in problem.tiles:
            kinds[row].append(problem.kind)
    return _texts("; ".join(dict.fromkeys(each)) for each in kinds)
