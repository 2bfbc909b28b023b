"""Find the tiles that are blank, duplicated, saturated or defocused, by their looks.

Resin has no more detail than a blurred tile, and true black is as flat as a clipped one. So a tile
is held against its neighbours, in the overlaps, where they see the same specimen.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, sum_by
from napari_montage.core.geometry.overlaps import Overlaps
from napari_montage.core.layout import graph
from napari_montage.core.quality.problem_kinds import Problem, ProblemKind, Severity
from napari_montage.core.quality.seams import SeamState, seam_errors
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution

from .duplicates import duplicates
from .looks import CELLS, COARSE_SHRINK, FINE_SHRINK, LOOK_LENGTH, NO_DATA, Looks

_ALONG, _ACROSS = 12, 4
"""An overlap is sampled at so many points along its length and across it."""
_COARSE = 1
"""The row of coarse detail in the arrays of `_Views`."""

_STRUCTURE = 4
"""A cell shows something if its coarse detail is so many times that of the noise."""
_NOTHING = 0.5
"""An area shows nothing if its mean coarse detail is under this share of the noise's."""
_DATA_BAR = 0.2
"""A data bar takes at most this share of the cells. The neighbours judge the rest."""
_MISSED = 0.05
"""A tile misses what a neighbour shows if it has under this share of that coarse detail."""
_MOSTLY_MISSED = 0.6
"""The neighbours contradict a tile that misses this share of what they show."""

_CLIPPED, _MOSTLY_CLIPPED = 0.05, 0.25
"""A tile is saturated with this share of white, if it stands out; with the second, in any case."""
_WHITER, _BLACKER = 4, 20
"""White stands out at so many times the usual tile's share. Black may be true background, so it
must be so many times that of every neighbour."""

_UNCERTAIN = 0.05
"""Detail is known to within this share of the noise's. It is added to both sides of a ratio."""
_SOFT = 0.5
"""A defocused tile has under this share of its neighbours' fine detail. A blur of σ = 2 px leaves
a tenth, or up to 0.4 in strong noise. Sharp real tiles have 0.53 or more."""
_MILD_BLUR, _STRONG_BLUR = 0.62, 0.42
"""A weak exposure lowers all scales alike. But a mild blur leaves under the first share of fine
detail for the coarse, and a strong one under the second of either for the spread."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _Views:
    """What both tiles show in each overlap. Each is listed twice, once for either tile.

    Attributes
    ----------
    tile, other : (V,) arrays
        Rows of the tile that is judged, and of the neighbour.
    own, theirs : (3, V) arrays
        The mean fine detail, coarse detail and spread of each there.
    own_noise, their_noise : (3, V) arrays
        What their noise would amount to in these.
    shown, missed : (V,) arrays
        At how many points the neighbour shows something, and the tile does not.
    """

    tile: Indices
    other: Indices
    own: Floats
    theirs: Floats
    own_noise: Floats
    their_noise: Floats
    shown: Indices
    missed: Indices


def image_faults(
    project: Project, solution: Solution, overlaps: Overlaps, degree: Indices
) -> Iterator[Problem]:
    """Name at most one fault of each tile's image.

    ``degree`` is the ``(N,)`` number of pairs in use that each tile has.
    """
    tiles, stored = project.tiles, project.looks
    if stored is None or not stored.ids or stored.values.shape[1] != LOOK_LENGTH:
        return
    place = {name: row for row, name in enumerate(stored.ids)}
    order = np.array([place.get(name, -1) for name in tiles.ids])
    looks = Looks.of(stored.values if stored.ids == tiles.ids else stored.values[order])
    sound = (order >= 0) & ~project.controls.excluded
    views = _views(project, solution, overlaps, looks, sound)
    support = np.maximum(degree, _good_seams(project, solution))
    # Each finder is started after the last has struck its tiles off.
    finders: tuple[Callable[[], Iterator[Problem]], ...] = (
        lambda: duplicates(project, solution, sound & ~_shows_nothing(looks), support),
        lambda: _blank(project, looks, views, sound, support),
        lambda: _saturated(project, looks, views, sound),
        lambda: _defocused(views, sound, support),
    )
    for find in finders:
        found = list(find())
        sound[[problem.tiles[0] for problem in found]] = False
        yield from found


def _good_seams(project: Project, solution: Solution) -> Indices:
    """Count the seams of each tile in which the pixels agree."""
    errors = seam_errors(project, solution.transforms)
    if errors is None:
        return np.zeros(len(project.tiles), np.intp)
    is_good = np.array([state == SeamState.GOOD for state in errors.state], bool)
    return graph.degrees(len(project.tiles), errors.pairs[is_good])


def _views(
    project: Project, solution: Solution, overlaps: Overlaps, looks: Looks, seen: Mask
) -> _Views:
    """Look up both tiles' cells at a lattice of points in each overlap that runs along a side."""
    tiles, chosen = project.tiles, overlaps.is_seam & seen[overlaps.pairs].all(1)
    a, b = overlaps.pairs[chosen].T[..., None]
    low, extent = overlaps.low[chosen, None], (overlaps.high - overlaps.low)[chosen, None]
    lattice = (np.indices((_ALONG, _ACROSS)).reshape(2, -1).T + 0.5) / (_ALONG, _ACROSS)
    in_a = low + extent * np.where(extent[..., :1] > extent[..., 1:], lattice, lattice[:, ::-1])
    transforms = solution.transforms
    in_b = transforms.undo_tangent(b, transforms.apply(a, in_a), tiles.centres[b])

    def detail(rows: Indices, points: Floats) -> Floats:
        shares = ((points - tiles.centres[rows]) / tiles.halves[rows] + 1) / 2
        cell = (shares * CELLS).clip(0, CELLS - 1).astype(np.intp) @ (1, CELLS)
        return np.stack(
            [looks.fine[rows, cell], looks.coarse[rows, cell], looks.spread[rows, cell]]
        )

    both = np.stack([detail(a, in_a), detail(b, in_b)])  # (tile, scale, overlap, point)
    has_data = (both != NO_DATA).all((0, 1))
    of_a, of_b = (np.where(has_data, both, 0).sum(3) / has_data.sum(1).clip(1)).clip(0)
    tile, other = np.concatenate([a, b]).ravel(), np.concatenate([b, a]).ravel()
    noise = looks.noise / np.square([[FINE_SHRINK], [COARSE_SHRINK], [COARSE_SHRINK]])
    coarse = np.where(has_data, both[:, _COARSE], 0).reshape(len(tile), len(lattice))
    theirs = np.roll(coarse, len(a), axis=0)
    is_shown = theirs > _STRUCTURE * noise[_COARSE, other, None]
    is_missed = is_shown & (coarse < _MISSED * theirs + _NOTHING * noise[_COARSE, tile, None])
    return _Views(
        tile=tile,
        other=other,
        own=np.concatenate([of_a, of_b], axis=1),
        theirs=np.concatenate([of_b, of_a], axis=1),
        own_noise=noise[:, tile],
        their_noise=noise[:, other],
        shown=is_shown.sum(1),
        missed=is_missed.sum(1),
    )


def _shows_nothing(looks: Looks) -> Mask:
    has_data, noise = looks.coarse != NO_DATA, looks.noise / COARSE_SHRINK**2
    return looks.coarse.sum(1, where=has_data) < _NOTHING * noise * has_data.sum(1)


def _blank(
    project: Project, looks: Looks, views: _Views, among: Mask, support: Indices
) -> Iterator[Problem]:
    """Name the tiles that show nothing. Unless a neighbour shows more, noise may be bare resin."""
    tiles, length = project.tiles, len(among)
    cells, noise = (looks.coarse != NO_DATA).sum(1), looks.noise / COARSE_SHRINK**2
    showing = (looks.coarse > _STRUCTURE * noise[:, None]).sum(1) / cells.clip(1)
    shows_nothing = _shows_nothing(looks)
    shown, missed = (sum_by(views.tile, points, length) for points in (views.shown, views.missed))
    is_contradicted = missed > _MOSTLY_MISSED * shown
    is_masked = np.array([image.has_mask or image.is_masked_by_hand for image in tiles.images])
    is_constant = looks.brightest == 1
    is_empty = (looks.brightest == 0) & ~is_masked
    is_doubtful = (support == 0) & (shows_nothing | is_contradicted & (showing < _DATA_BAR))
    is_sure = is_constant | is_empty | shows_nothing & is_contradicted
    for tile in np.flatnonzero(among & (is_sure | is_doubtful)).tolist():
        severity = Severity.FAULT
        if is_constant[tile] or is_empty[tile]:
            text = "All its pixels have one value."
        elif is_contradicted[tile]:
            text = "It shows nothing where its neighbours show the specimen."
        else:
            severity, text = Severity.WARNING, "It shows only noise, as bare resin may."
        yield Problem(kind=ProblemKind.BLANK_TILE, severity=severity, tiles=(tile,), text=text)


def _saturated(project: Project, looks: Looks, views: _Views, among: Mask) -> Iterator[Problem]:
    """Name the tiles with much of their area at one end of the grey scale, as it was recorded."""
    if not among.any():
        return
    white, black = looks.brightest, looks.darkest
    if project.tiles.imaging.invert:
        white, black = black, white
    usual_white = np.quantile(white[among], 0.5, method="lower")
    is_white = (white > max(_CLIPPED, _WHITER * usual_white)) | (white > _MOSTLY_CLIPPED)
    black_beside = np.full(len(among), -np.inf)
    np.maximum.at(black_beside, views.tile, np.where(among, black, -np.inf)[views.other])
    is_black = (black > np.maximum(_CLIPPED, _BLACKER * black_beside)) & (black_beside >= 0)
    for tile in np.flatnonzero(among & (is_white | is_black)).tolist():
        share, end = (white[tile], "white") if is_white[tile] else (black[tile], "black")
        yield Problem(
            kind=ProblemKind.SATURATED_TILE,
            severity=Severity.WARNING,
            tiles=(tile,),
            text=f"{share:.0%} of its pixels are clipped to {end}.",
            size=100 * float(share),
            unit="%",
        )


def _defocused(views: _Views, among: Mask, support: Indices) -> Iterator[Problem]:
    """Name the tiles that have far less fine detail than their neighbours, in the same places."""
    # A neighbour whose place nothing confirms may show another place.
    counts = among[views.other] & ((support[views.other] > 0) | (support[views.tile] == 0))

    def total(values: Floats) -> Floats:
        return np.stack([sum_by(views.tile, row * counts, len(among)) for row in values])

    own, theirs = total(views.own), total(views.theirs)
    doubt = _UNCERTAIN * np.sqrt(total(np.maximum(views.own_noise, views.their_noise) ** 2))
    ratios = np.divide(own + doubt, theirs + doubt, out=np.ones_like(own), where=theirs > 0)
    fine, coarse, spread = ratios
    left = np.minimum(fine, coarse)
    is_blur = (fine < _MILD_BLUR * coarse) | (left < _STRONG_BLUR * spread)
    for tile in np.flatnonzero(among & (fine < _SOFT) & is_blur).tolist():
        lost = 1 - float(left[tile])
        yield Problem(
            kind=ProblemKind.DEFOCUSED_TILE,
            severity=Severity.WARNING,
            tiles=(tile,),
            text=f"It lacks {lost:.0%} of the fine detail that its neighbours show of the same "
            "places.",
            size=100 * lost,
            unit="%",
        )
