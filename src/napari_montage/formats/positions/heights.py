"""Tell sections from a z that may be the height of the focus.

Focus differs from tile to tile within a section. What marks a further section is that the same
ground is imaged again at another height.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask
from napari_montage.core.errors import MontageError, count
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.formats.base.listing import TileList

_SAME_PLACE = 0.1
"""As a share of a tile's side, as are the next two: a stage returns to a place within this."""
_SAME_GROUND = 0.45
"""Neighbours of one section lie further apart, even if they overlap by half."""
_TOUCHING = 1.0
"""Tiles within this distance overlap."""
_SMALL_TILE_PX = 512
"""Stands in for an unknown size; hardly any camera's tile is smaller."""
_HALF = 0.5
"""Heights are layers only if most sections, and most tiles, lie on others."""
_RETAKEN = 0.5
"""At most this share of a section's tiles are retaken ones, or their first takes."""


def settle_sections(listing: TileList, stage: Transforms, size: Floats | None) -> None:
    """Replace the heights of some tiles by their sections. ``size`` is a tile's, if it is known."""
    z, corners = np.array([tile.z for tile in listing.tiles]), stage.coefficients[:, 0]
    if size is None:  # Hardly a step of the stage is shorter, so only repeated places count.
        size = np.full(2, np.clip(np.ptp(corners, axis=0).max() / len(z), 1, _SMALL_TILE_PX))
    else:
        size = size * abs(stage.coefficients[0, 1:3].diagonal())
    if (section := sections_by_height(z, corners / size)) is None:
        raise MontageError(
            f"{listing.path}: tiles lie on one another at heights (z) that do not fall into "
            "sections. Number the sections, in a table's column 'section' or in the file names."
        )
    number, heights = int(section.max()) + 1, len(np.unique(z))
    # A height that a whole section shares may be its name. OME's is a length, and never one.
    if number < heights or listing.format == "ome":
        for tile, own in zip(listing.tiles, section.tolist(), strict=True):
            tile.z = float(own)
        listing.notes.append(
            f"z is taken for the height of the focus: its {heights:,} values make "
            f"{count(number, 'section')}."
        )


def sections_by_height(z: Floats, places: Floats) -> Indices | None:
    """Give each tile's section, from 0 upward. None means that the heights do not tell.

    Parameters
    ----------
    z : (N,) array
        The heights, in any unit.
    places : (N, 2) array
        The positions of the tiles, in units of a tile's width and height.
    """
    levels, level = np.unique(z, return_inverse=True)
    one = np.zeros(len(z), np.intp)
    if len(levels) == 1 or _lie_apart(level, places):
        return level
    if not (covered := _crowded(one, places, _SAME_GROUND)).any():
        return one
    cuts = (split[level] for split in _splits(levels))
    splits = [section for section in cuts if _are_layers(section, covered, places)]
    if (fewest := _fewest_sections([one, *splits], z, places)) is None:
        return None
    # Sections that are shifted against each other share ground, but no place.
    if _crowded(fewest, places, _SAME_GROUND).any():
        finer = (section for section in splits if section.max() > fewest.max())
        return next((section for section in finer if _are_tidy(section, places)), fewest)
    return fewest


def _fewest_sections(splits: list[Indices], z: Floats, places: Floats) -> Indices | None:
    """Pick the coarsest split in which no two tiles are at one place, or else only retaken ones."""
    least = _crowded(np.unique(z, return_inverse=True)[1], places, _SAME_PLACE).mean()
    shares = [_crowded(section, places, _SAME_PLACE).mean() for section in splits]
    ranks = _ranks_at_places(z, places)
    for allowed in (least, least + _RETAKEN):
        options = [split for split, share in zip(splits, shares, strict=True) if share <= allowed]
        options += [] if ranks is None else [ranks]
        if options:
            return min(options, key=np.max)
    return None


def _nearest(points: Floats, number: int, reach: float) -> Indices:
    """Find the ``(N, number)`` nearest points, itself among them. N stands for none in reach."""
    from scipy.spatial import KDTree

    return KDTree(points).query(points, number, p=np.inf, distance_upper_bound=reach)[1]


def _crowded(section: Indices, places: Floats, reach: float) -> Mask:
    """Mask the tiles that have another of their section within a distance."""
    return _nearest(np.column_stack([places, section]), 2, reach)[:, 1] < len(places)


def _are_tidy(section: Indices, places: Floats) -> bool:
    """Say whether sections look planned, unlike the pieces of one whose tiles overlap by half."""
    tiles = np.bincount(section)
    return not np.ptp(tiles) or (
        tiles.min() > 1 and not _crowded(section, places, _SAME_GROUND).any()
    )


def _lie_apart(level: Indices, places: Floats) -> bool:
    """Say whether each height has a patch of tiles of its own, as sections on a ribbon have."""
    near = _nearest(places, 9, _TOUCHING)
    found = near < len(level)
    other = level[np.where(found, near, 0)] != level[:, None]
    return bool(found[:, 1].all() and not (found & other).any())


def _splits(levels: Floats) -> Iterator[Indices]:
    """Cut ascending heights at the gaps that stand out: first at the widest, last at all."""
    gaps = np.diff(levels)
    widths = np.sort(gaps)[::-1]
    for width in (*widths[:-1][widths[:-1] > 2 * widths[1:]], widths[-1]):
        yield np.cumsum(np.append(False, gaps >= width))


def _are_layers(section: Indices, covered: Mask, places: Floats) -> bool:
    """Say whether each section lies largely on others, and is more than a stray tile."""
    tiles = np.bincount(section)
    on_others = np.bincount(section, covered)
    if np.median(tiles) < 2 and np.ptp(places, axis=0).max() > _SAME_GROUND:
        return False
    mostly = (2 * on_others >= tiles).mean() >= _HALF
    return bool(mostly and (on_others.all() or covered.mean() > _HALF))


def _ranks_at_places(z: Floats, places: Floats) -> Indices | None:
    """Rank the heights at each place, if all places were imaged equally often.

    This tells sections apart on a specimen that slopes by more than their distance.
    """
    _, place, visits = np.unique(
        np.round((places - places[0]) / _SAME_PLACE),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    if visits.min() < 2 or np.ptp(visits):
        return None
    order = np.lexsort((z, place.ravel())).reshape(len(visits), -1)
    if not np.diff(z[order]).all():
        return None
    ranks = np.empty(len(z), np.intp)
    ranks[order] = np.arange(order.shape[1])
    return ranks
