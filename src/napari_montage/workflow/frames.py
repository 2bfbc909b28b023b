"""Carry matches between the frame of their file and the frame that the solver works in."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.arrays import Floats
from ..core.errors import MontageError
from ..core.lens import Lens, invert
from ..core.matches import Matches
from ..core.settings import FRAMES
from ..core.tiles import Tiles


def from_frame(tiles: Tiles, matches: Matches, frame: str) -> Matches:
    """Bring matches that were read into the tile frame."""
    return _carry(tiles, matches, frame, lambda warp, points, size: warp(points))


def to_frame(tiles: Tiles, matches: Matches, frame: str) -> Matches:
    """Undo `from_frame`."""
    return _carry(tiles, matches, frame, invert)


def _carry(
    tiles: Tiles, matches: Matches, frame: str, move: Callable[[Lens, Floats, Floats], Floats]
) -> Matches:
    if frame == "last":
        return matches
    points = np.concatenate([matches.p, matches.q])
    tile = np.concatenate([matches.p_tile, matches.q_tile])
    order = np.argsort(tiles.lens_index[tile], kind="stable")
    bounds = np.flatnonzero(np.diff(tiles.lens_index[tile[order]])) + 1
    for rows in np.split(order, bounds) if len(order) else []:
        lens, name = tiles.lens(tile[rows[0]]), tiles.ids[tile[rows[0]]]
        rest = lens if frame == "raw" else lens.after_label
        if rest is None:
            raise MontageError(
                f"Tile {name!r} has no transform labelled 'lens'; choose another frame."
            )
        if rest.unknown:
            raise MontageError(
                f"Matches {FRAMES[frame]} would have to pass through {rest.unknown[0]} of tile "
                f"{name!r}, which cannot be evaluated."
            )
        points[rows] = move(rest, points[rows], tiles.size[tile[rows]].max(0))
    return replace(matches, p=points[: len(matches)], q=points[len(matches) :])
