"""Carry matches between the frame of their file and the frame that the solver works in.

The frames of a file are those of the tiles as they were read. So ``last`` lies before an estimated
lens and an elastic field, and a file of matches fits its tile file whatever was corrected since.
"""

from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Floats, Indices, at_most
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
_CORRECTING_STEPS, _SOLVED_PX = 2, 0.2
"""Corrected tile specs have up to two more steps than their input, and leave gaps this small."""
_SAMPLE = 2000
"""So many matches tell the median gap well enough."""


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
        for lens in (each.uncorrected for each in tiles.lenses)
    ]
    if not (number := int(np.array(differs)[tiles.lens_index].sum())):
        return []
    return [
        f"For {number:,} of {count(len(tiles), 'tile')}, Render does not take matches to lie "
        f"{FRAMES[frame]}. {_ADVICE}"
    ]


def frame_doubts(project: Project) -> list[str]:
    """Say so if the tiles' own transforms bear out another frame than the chosen one."""
    if not len(project.matches) or not any(lens.uncorrected for lens in project.tiles.lenses):
        return []
    tiles, frame = project.tiles, project.provenance.reading.frame
    some = at_most(len(project.matches), _SAMPLE)
    rows = np.stack([project.matches.p_tile[some], project.matches.q_tile[some]])
    inside = np.stack([project.matches.p[some], project.matches.q[some]])
    try:
        in_file = _carry_points(tiles, rows, inside, CoordinateFrame(frame), inward=False)
        if frame_notes(tiles, frame):
            by_render = _carry_points(tiles, rows, in_file, CoordinateFrame.RENDER, inward=True)
        else:
            by_render = inside
    except MontageError:  # A transform between the two cannot be evaluated; the ledger has it.
        return []

    def gap_px(ends: Floats) -> float:
        p, q = project.stage.apply(rows, ends)
        return float(np.median(np.linalg.norm(p - q, axis=1)))

    chosen_px, render_px = gap_px(inside), gap_px(by_render)
    start = (
        f"The tiles' own transforms leave the matches {chosen_px:,.1f} px apart if they lie "
        f"{FRAMES[frame]}, but"
    )
    earlier_px = min(
        gap_px(to_tile_frame(_ending(tiles, steps), rows, in_file, CoordinateFrame.RAW))
        for steps in range(1, _CORRECTING_STEPS + 1)
    )
    if chosen_px > _FAR_BETTER * render_px + _NOISE_PX and render_px < 2 * earlier_px + _SOLVED_PX:
        return [f"{start} {render_px:,.1f} px in Render's frame. Try --frame render."]
    if chosen_px > _FAR_BETTER * earlier_px + _SOLVED_PX:
        return [
            f"{start} {earlier_px:,.1f} px if they lie before a correction that the tiles have. "
            "Use them with the tile file that they were made for, or try --frame raw."
        ]
    return []


def _ending(tiles: Tiles, steps: int) -> Tiles:
    """Keep only the last steps of the input's lenses, and whatever was estimated after them."""
    starts = [max(len(lens.uncorrected.steps) - steps, 0) for lens in tiles.lenses]
    ends = (Lens(steps=lens.steps[k:]) for lens, k in zip(tiles.lenses, starts, strict=True))
    return replace(tiles, lenses=tuple(ends))


def _length(lens: Lens, frame: CoordinateFrame) -> int:
    rest = rest_of_lens(lens, frame)
    return len(rest.steps) + len(rest.unknown) if rest else 0


def _carry(tiles: Tiles, matches: Matches, frame: CoordinateFrame, *, inward: bool) -> Matches:
    is_corrected = tiles.elastic or any(lens.correction for lens in tiles.lenses)
    if frame is CoordinateFrame.LAST and not is_corrected:
        return matches
    rows, ends = np.stack([matches.p_tile, matches.q_tile]), np.stack([matches.p, matches.q])
    p, q = _carry_points(tiles, rows, ends, frame, inward=inward)
    return replace(matches, p=p, q=q)


def _carry_points(
    tiles: Tiles, rows: Indices, points: Floats, frame: CoordinateFrame, *, inward: bool
) -> Floats:
    if frame is CoordinateFrame.LAST:
        tiles, frame = _ending(tiles, 0), CoordinateFrame.RAW
    _, first = np.unique(tiles.lens_index[rows], return_index=True)
    for row in rows.ravel()[first].tolist():
        if (rest := rest_of_lens(tiles.lens(row), frame)) is None:
            break  # Moving the points reports this.
        if rest.unknown:
            raise MontageError(
                f"Matches {FRAMES[frame]} would have to pass through {rest.unknown[0]} of tile "
                f"{tiles.ids[row]!r}, which cannot be evaluated."
            )
    return (to_tile_frame if inward else from_tile_frame)(tiles, rows, points, frame)
