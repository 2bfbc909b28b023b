"""Put solved groups, and tiles without matches, where the user expects them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    as_complex,
    mean_by,
    renumbered,
    sum_by,
    unit,
)
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.masks.parts import once_each
from napari_montage.core.records.tiles import Tiles

from . import graph

_SAME_SPOT = 0.01
"""Tiles within this share of half a side of their section's mean lie on one spot."""
_MARGIN = 0.2
"""The room between groups that are laid side by side, as a share of half a tile's side."""
_MOST_LEADERS = 8
"""A tile without matches follows at most so many: as many as surround it in a grid."""
_NEARLY_AS_NEAR = 1.35
"""It follows those within this factor of the nearest. That leaves out diagonal ones, at √2."""

Pose = tuple[Complexes, Complexes]
"""The ``(N,)`` turns of tiles, and their ``(N,)`` centres in world pixels."""


def has_position(tiles: Tiles, transforms: Transforms) -> Mask:
    """Mask the tiles of sections whose input does not pile all tiles on one spot.

    Tiles of unequal size may be piled by their centres or by their first corners.
    """
    section = renumbered(tiles.z)
    sections = section.max() + 1
    piled = np.zeros(sections, bool)
    for points in (tiles.centres, tiles.corners[:, 0]):
        at = as_complex(transforms.apply_each(points))
        off = abs(at - mean_by(section, at, sections)[section]) / tiles.halves.min(1)
        piled |= np.bincount(section, off > _SAME_SPOT) == 0
    has_several = np.bincount(section, once_each(tiles)) > 1
    return ~(piled & has_several)[section]


def into_frame(labels: Indices, held: Mask, pose: Pose, target: Pose) -> Pose:
    """Give each group that has no held tile the mean rotation and the centroid of the target.

    ``labels`` are the ``(N,)`` connected groups. Each is moved as a rigid whole.
    """
    turn, centre = pose
    target_turn, target_centre = target
    groups = labels.max() + 1
    back = unit(sum_by(labels, target_turn * turn.conj(), groups))[labels]
    from_centroid = centre - mean_by(labels, centre, groups)[labels]
    moved = back * from_centroid + mean_by(labels, target_centre, groups)[labels]
    stays = graph.any_in_group(labels, held)
    return np.where(stays, turn, turn * back), np.where(stays, centre, moved)


def side_by_side(
    tiles: Tiles, transforms: Transforms, labels: Indices, movable: Mask, *, gap_px: float = 0.0
) -> Transforms:
    """Move groups that have no position out of each other's way, in rows beside the others.

    Groups that share no section, directly or through others, may lie on top of each other.

    Parameters
    ----------
    labels : (N,) array
        The connected groups, largest first.
    movable : (N,) array
        The tiles without a position. A group moves only if all its tiles may.
    gap_px
        Room to leave between groups, on top of a tenth of a tile.
    """
    groups = labels.max() + 1
    loose = np.bincount(labels, ~movable) == 0
    if groups == 1 or not loose.any():
        return transforms
    corners = transforms.apply_each(tiles.corners)
    low, high = np.full((groups, 2), np.inf), np.full((groups, 2), -np.inf)
    np.minimum.at(low, labels, corners.min(1))
    np.maximum.at(high, labels, corners.max(1))
    margin = gap_px + _MARGIN * float(np.median(tiles.halves))
    shift = np.zeros((groups, 2))
    for members in _sharing_sections(labels, renumbered(tiles.z)):
        staying = members[:1] if loose[members].all() else members[~loose[members]]
        moving = np.setdiff1d(members, staying)
        beside = np.array([high[staying, 0].max() + margin, low[staying, 1].min()])
        sizes = high[moving] - low[moving] + margin
        shift[moving] = beside + _packed_in_rows(sizes) - low[moving]
    return transforms.moved(1.0, as_complex(shift)[labels])


def _sharing_sections(labels: Indices, section: Indices) -> list[Indices]:
    """List the sets of two or more groups that share sections, directly or through others."""
    groups, sections = labels.max() + 1, section.max() + 1
    group_to_section = np.column_stack([labels, groups + section])
    cluster = graph.components(groups + sections, group_to_section)[:groups]
    crowded = np.flatnonzero(np.bincount(cluster) > 1)
    return [np.flatnonzero(cluster == each) for each in crowded]


def _packed_in_rows(sizes: Floats) -> Floats:
    """Pack boxes of ``(G, 2)`` sizes into a roughly square area, and give their least corners."""
    row_width = np.sqrt(sizes.prod(1).sum())
    places = np.zeros_like(sizes)
    x = y = tallest = 0.0
    for box, (width, height) in enumerate(sizes):
        if x >= row_width:
            x, y, tallest = 0.0, y + tallest, 0.0
        places[box] = x, y
        x, tallest = x + width, max(tallest, height)
    return places


@dataclass(frozen=True, eq=False, kw_only=True)
class Followers:
    """Tiles without matches, which take on the mean correction of their nearest solved tiles."""

    _tiles: Tiles
    _stage: Transforms
    _mean_of_leaders: sparse.csr_array
    """``(N, N)``. A follower's row averages the tiles that it follows; other rows are empty."""

    @classmethod
    def find(cls, tiles: Tiles, stage: Transforms, loose: Mask, solved: Mask) -> Followers | None:
        """Let the ``loose`` tiles follow the ``solved`` ones of their section that are nearest.

        None means that no tile follows.
        """
        if not (loose.any() and solved.any()):
            return None
        from scipy.spatial import KDTree  # Slow to import, and seldom needed.

        at = stage.apply_each(tiles.centres)
        # One tree serves all sections, which are stacked over twice their diagonal apart.
        apart = 4 * np.ptp(at, axis=0).max() + 1
        at = np.column_stack([at, renumbered(tiles.z) * apart])
        followers, leaders = np.flatnonzero(loose), np.flatnonzero(solved)
        ranks = range(1, min(len(leaders), _MOST_LEADERS) + 1)
        distance, nearest = KDTree(at[leaders]).query(at[followers], k=ranks)
        in_section = distance < apart / 2
        near = in_section & (distance <= _NEARLY_AS_NEAR * distance[:, :1])
        shares = near / np.maximum(near.sum(1, keepdims=True), 1)
        entries = (followers.repeat(len(ranks)), leaders[nearest.ravel()])
        return cls(
            _tiles=tiles,
            _stage=stage,
            _mean_of_leaders=sparse.csr_array((shares.ravel(), entries), (len(at), len(at))),
        )

    def follow(self, transforms: Transforms) -> Transforms:
        """Turn and shift the followers from their stage position as their neighbours were."""
        centres, mean = self._tiles.centres, self._mean_of_leaders
        old = as_complex(self._stage.apply_each(centres))
        new = as_complex(transforms.apply_each(centres))
        old_turn, new_turn = self._stage.pose(centres)[0], transforms.pose(centres)[0]
        correction = unit(mean @ (new_turn * old_turn.conj()))
        target = mean @ new + correction * (old - mean @ old)
        turn = correction * old_turn * new_turn.conj()
        follows = mean.sum(axis=1) > 0
        return transforms.where(follows, transforms.moved(turn, target - turn * new))
