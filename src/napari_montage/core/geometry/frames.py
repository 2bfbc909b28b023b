"""Carry matches between the frame of their file and the frame that the solver works in."""

from dataclasses import replace

import numpy as np

from napari_montage.core.errors import MontageError, count
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import FRAMES
from napari_montage.core.records.tiles import Tiles

from .lenses import Lens
from .tile_maps import CoordinateFrame, from_tile_frame, rest_of_lens, to_tile_frame

_ADVICE = "If Render made the matches, or is to use them, choose --frame render."
_FAR_BETTER, _NOISE_PX = 3.0, 2.0
"""A frame is suspect if it leaves gaps of so many times those of Render's, plus so many pixels."""


def from_frame(tiles: Tiles, matches: Matches, frame: str) -> Matches:
    """Bring matches from the frame that `Reading.frame` names into the tile frame."""
    return _carry(tiles, matches, CoordinateFrame(frame), inward=True)


def to_frame(tiles: Tiles, matches: Matches, frame: str) -> Matches:
    """Undo `from_frame`."""
    return _carry(tiles, matches, CoordinateFrame(frame), inward=False)


def frame_notes(tiles: Tiles, frame: str) -> list[str]:
    """Say so if Render would take the matches of some tiles to lie in another frame."""
    differs = [
        _length(lens, CoordinateFrame(frame)) != _length(lens, CoordinateFrame.RENDER)
        for lens in tiles.lenses
    ]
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
        other = from_frame(tiles, to_frame(tiles, project.matches, frame), CoordinateFrame.RENDER)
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


def _length(lens: Lens, frame: CoordinateFrame) -> int:
    rest = rest_of_lens(lens, frame)
    return len(rest.steps) + len(rest.unknown) if rest else 0


def _carry(tiles: Tiles, matches: Matches, frame: CoordinateFrame, *, inward: bool) -> Matches:
    if frame is CoordinateFrame.LAST:
        return matches
    rows = np.concatenate([matches.p_tile, matches.q_tile])
    _, first = np.unique(tiles.lens_index[rows], return_index=True)
    for row in rows[first].tolist():
        if (rest := rest_of_lens(tiles.lens(row), frame)) is None:
            break  # Moving the points reports this.
        if rest.unknown:
            raise MontageError(
                f"Matches {FRAMES[frame]} would have to pass through {rest.unknown[0]} of tile "
                f"{tiles.ids[row]!r}, which cannot be evaluated."
            )
    move = to_tile_frame if inward else from_tile_frame
    points = move(tiles, rows, np.concatenate([matches.p, matches.q]), frame)
    return replace(matches, p=points[: len(matches)], q=points[len(matches) :])
