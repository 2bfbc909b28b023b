"""Carry matches between the frame of their file and the frame that the solver works in."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError, count
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import FRAMES
from napari_montage.core.records.tiles import Tiles

from .lenses import Lens, invert

_ADVICE = "If Render made the matches, or is to use them, choose --frame render."
_FAR_BETTER, _NOISE_PX = 3.0, 2.0
"""A frame is suspect if it leaves gaps of so many times those of Render's, plus so many pixels."""


def from_frame(tiles: Tiles, matches: Matches, frame: str) -> Matches:
    """Bring matches that were read into the tile frame."""
    return _carry(tiles, matches, frame, lambda warp, points, size: warp(points))


def to_frame(tiles: Tiles, matches: Matches, frame: str) -> Matches:
    """Undo `from_frame`."""
    return _carry(tiles, matches, frame, _undo)


def frame_notes(tiles: Tiles, frame: str) -> list[str]:
    """Say so if Render would take the matches of some tiles to lie in another frame."""
    differs = [_length(lens, frame) != _length(lens, "render") for lens in tiles.lenses]
    if not (number := int(np.array(differs)[tiles.lens_index].sum())):
        return []
    return [
        f"For {number:,} of {count(len(tiles), 'tile')}, Render does not take matches to lie "
        f"{FRAMES[frame]}. {_ADVICE}"
    ]


def frame_doubts(project: Project) -> list[str]:
    """Say so if the tiles' own transforms bear out Render's frame, and not the chosen one."""
    tiles, frame = project.tiles, project.provenance.reading.frame
    if not len(project.matches) or not frame_notes(tiles, frame):
        return []
    try:
        other = from_frame(tiles, to_frame(tiles, project.matches, frame), "render")
    except MontageError:  # A transform between the two cannot be evaluated; the ledger has it.
        return []

    def gap_px(m: Matches) -> float:
        gaps = project.stage.apply(m.p_tile, m.p) - project.stage.apply(m.q_tile, m.q)
        return float(np.median(np.linalg.norm(gaps, axis=1)))

    chosen_px, render_px = gap_px(project.matches), gap_px(other)
    if not chosen_px > _FAR_BETTER * render_px + _NOISE_PX:
        return []
    return [
        f"The tiles' own transforms leave the matches {chosen_px:,.1f} px apart if they lie "
        f"{FRAMES[frame]}, but {render_px:,.1f} px in Render's frame. Try --frame render."
    ]


def _rest(lens: Lens, frame: str) -> Lens | None:
    """Give the steps from a frame to the tile frame, or None if the tile has no such frame."""
    if frame == "raw":
        return lens
    if frame == "lens":
        return lens.after_label
    return (lens.after_render if frame == "render" else None) or Lens()


def _length(lens: Lens, frame: str) -> int:
    rest = _rest(lens, frame)
    return len(rest.steps) + len(rest.unknown) if rest else 0


def _undo(warp: Lens, targets: Floats, size: Floats) -> Floats:
    """Invert a warp whose input need not be raw pixels: it may lie anywhere in the world."""
    corner, points = np.zeros(2), invert(warp, targets, size)

    def from_corner(offsets: Floats) -> Floats:
        return warp(corner + offsets)

    for _ in range(4):
        if abs(warp(points) - targets).max() < 1e-3:
            break
        corner = points.min(0)
        points = corner + invert(from_corner, targets, np.maximum(np.ptp(points, axis=0), size))
    return points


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
        rest, name = _rest(tiles.lens(tile[rows[0]]), frame), tiles.ids[tile[rows[0]]]
        if rest is None:
            raise MontageError(
                f"Tile {name!r} has no transform labelled 'lens'; choose another frame."
            )
        if rest.unknown:
            raise MontageError(
                f"Matches {FRAMES[frame]} would have to pass through {rest.unknown[0]} of tile "
                f"{name!r}, which cannot be evaluated."
            )
        if rest:
            points[rows] = move(rest, points[rows], tiles.size[tile[rows]].max(0))
    return replace(matches, p=points[: len(matches)], q=points[len(matches) :])
