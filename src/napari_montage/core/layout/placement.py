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
    sum_by,
    unit,
)
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.tiles import Tiles

from . import graph


def has_position(tiles: Tiles, transforms: Transforms) -> Mask:
    """Mask the tiles of sections whose input does not pile all tiles on one spot."""
    _, section = np.unique(tiles.z, return_inverse=True)
    sections = section.max() + 1
    piled = np.zeros(sections, bool)
    for points in (tiles.centres, tiles.corners[:, 0]):
        at = as_complex(transforms.apply_each(points))
        off = abs(at - mean_by(section, at, sections)[section]) / tiles.halves.min(1)
        piled |= np.bincount(section, off > 0.01) == 0
    return ~(piled & (np.bincount(section) > 1))[section]


def into_frame(
    labels: Indices,
    held: Mask,
    pose: tuple[Complexes, Complexes],
    target: tuple[Complexes, Complexes],
) -> tuple[Complexes, Complexes]:
    """Give each group that has no held tile the mean rotation and the centroid of the target."""
    (turn, centre), groups = pose, labels.max() + 1
    back = unit(sum_by(labels, target[0] * turn.conj(), groups))[labels]
    about = centre - mean_by(labels, centre, groups)[labels]
    moved = back * about + mean_by(labels, target[1], groups)[labels]
    stays = (np.bincount(labels, held) > 0)[labels]
    return np.where(stays, turn, turn * back), np.where(stays, centre, moved)


def side_by_side(
    tiles: Tiles, transforms: Transforms, labels: Indices, movable: Mask
) -> Transforms:
    """Move groups that have no position out of each other's way, in rows beside the others.

    Groups that share no section, directly or through others, may lie on top of each other.
    """
    groups = labels.max() + 1
    loose = np.bincount(labels, ~movable) == 0
    if groups == 1 or not loose.any():
        return transforms
    corners = transforms.apply_each(tiles.corners)
    low, high = np.full((groups, 2), np.inf), np.full((groups, 2), -np.inf)
    np.minimum.at(low, labels, corners.min(1))
    np.maximum.at(high, labels, corners.max(1))
    _, section = np.unique(tiles.z, return_inverse=True)
    links = np.column_stack([labels, groups + section])
    table = graph.components(groups + section.max() + 1, links)[:groups]
    margin = 0.2 * float(np.median(tiles.halves))
    shift = np.zeros((groups, 2))
    for members in (np.flatnonzero(table == t) for t in np.flatnonzero(np.bincount(table) > 1)):
        staying = members[~loose[members]] if not loose[members].all() else members[:1]
        moving = np.setdiff1d(members, staying)
        start = np.array([high[staying, 0].max() + margin, low[staying, 1].min()])
        shift[moving] = start + _shelves(high[moving] - low[moving] + margin) - low[moving]
    return transforms.moved(1.0, as_complex(shift)[labels])


def _shelves(sizes: Floats) -> Floats:
    """Pack ``(G, 2)`` boxes in rows, into a roughly square area."""
    width = np.sqrt(sizes.prod(1).sum())
    places, x, y, tallest = np.zeros_like(sizes), 0.0, 0.0, 0.0
    for k, (w, h) in enumerate(sizes):
        if x >= width:
            x, y, tallest = 0.0, y + tallest, 0.0
        places[k] = x, y
        x, tallest = x + w, max(tallest, h)
    return places


@dataclass(frozen=True, eq=False)
class Followers:
    """Tiles without matches, which take on the mean correction of their nearest solved tiles."""

    _tiles: Tiles
    _stage: Transforms
    _mix: sparse.csr_array

    @classmethod
    def find(cls, tiles: Tiles, stage: Transforms, loose: Mask, solved: Mask) -> Followers | None:
        """Choose the neighbours of the loose tiles. None means that no tile follows."""
        if not (loose.any() and solved.any()):
            return None
        from scipy.spatial import KDTree  # Slow to import, and seldom needed.

        at = stage.apply_each(tiles.centres)
        apart = 4 * np.ptp(at, axis=0).max() + 1
        at = np.column_stack([at, np.unique(tiles.z, return_inverse=True)[1] * apart])
        rows, leaders = np.flatnonzero(loose), np.flatnonzero(solved)
        distance, nearest = KDTree(at[leaders]).query(
            at[rows], k=range(1, min(len(leaders), 8) + 1)
        )
        near = (distance <= 1.35 * distance[:, :1]) & (distance < apart / 2)
        shares = near / np.maximum(near.sum(1, keepdims=True), 1)
        where = (rows.repeat(near.shape[1]), leaders[nearest.ravel()])
        return cls(tiles, stage, sparse.csr_array((shares.ravel(), where), (len(at), len(at))))

    def follow(self, transforms: Transforms) -> Transforms:
        """Turn and shift the followers from their stage position as their neighbours were."""
        centres = self._tiles.centres
        old, new = (as_complex(t.apply_each(centres)) for t in (self._stage, transforms))
        old_turn, new_turn = self._stage.pose(centres)[0], transforms.pose(centres)[0]
        back = unit(self._mix @ (new_turn * old_turn.conj()))
        target = self._mix @ new + back * (old - self._mix @ old)
        turn = back * old_turn * new_turn.conj()
        return transforms.where(
            self._mix.sum(axis=1) > 0, transforms.moved(turn, target - turn * new)
        )
