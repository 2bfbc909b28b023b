"""Prepare a section for the fit: the poses of its tiles, and the part that decides its lenses."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, as_complex, renumbered, sum_by, unit
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_maps import boxes_around
from napari_montage.core.layout import graph
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.tiles import Tiles

_TURNED = np.radians(2.0)
"""A tile that is turned against its stage pose by more than the others really is turned."""
_TILES, _TILES_A_CAMERA, _MOST_TILES = 64, 12, 600
"""Lenses and stiffness come from so many tiles, so that their cost does not grow."""
_TILES_A_PATCH = 16
"""With several sections or groups, the sample takes at least so many tiles from one."""
_BLOCK_TILES, _HALO_TILES = 14, 2
"""Fields are fitted in squares of so many tiles a side, with so many rings of tiles around them."""
_OUTLINE = 8
"""Points along each side, for the box of a tile."""


def boxes_of(tiles: Tiles) -> Floats:
    """Give the ``(N, 2, 2)`` least and greatest corner of each tile in its frame."""
    return boxes_around(tiles.outline(_OUTLINE))


def poses(tiles: Tiles, prior: Transforms, stage: Transforms, group: Indices) -> Transforms:
    """Straighten the rigid prior: a lens bows it, while a stage moves tiles without turning them.

    ``group`` is as in `Solution`.
    """
    against_stage = prior.pose(tiles.centres)[0] / stage.pose(tiles.centres)[0]
    label = renumbered(group)
    common = unit(sum_by(label, against_stage, label.max() + 1))[label]
    is_slight = abs(np.angle(against_stage / common)) < _TURNED
    turn = np.where(is_slight, common / against_stage, 1)
    centres = as_complex(prior.apply_each(tiles.centres))
    return prior.linearised(tiles.centres).moved(turn, centres * (1 - turn))


def some_matches(matches: Matches, keep: Mask) -> Matches:
    """Keep the matches of an ``(M,)`` mask, in their order."""
    ends = matches.p_tile[keep], matches.q_tile[keep], matches.p[keep], matches.q[keep]
    return Matches.grouped(*ends, matches.weight[keep], status=matches.status[keep])


def sample_of(matches: Matches, camera: Indices) -> Mask:
    """Mask the matches of a few compact, well measured patches of tiles that show every camera."""
    present = np.unique(matches.pairs)
    cameras = len(np.unique(camera[present]))
    wanted = min(max(_TILES, _TILES_A_CAMERA * cameras), _MOST_TILES)
    if len(present) <= wanted:
        return np.ones(len(matches), bool)
    number = np.bincount(matches.pair, minlength=len(matches.pairs))
    worth = sum_by(matches.pairs, number.repeat(2), len(camera))
    group = graph.components(len(camera), matches.pairs)
    labels, sizes = np.unique(group[present], return_counts=True)
    patches = max(wanted // max(_TILES_A_PATCH, cameras), 1)
    labels = labels[np.argsort(-sizes, kind="stable")]
    chosen = np.zeros(len(camera), bool)
    for k, label in enumerate(labels):
        share = (wanted - chosen.sum()) // max(min(patches, len(labels)) - k, 1)
        _grow(chosen, int((worth * (group == label)).argmax()), share, matches.pairs, number)
    return chosen[matches.p_tile] & chosen[matches.q_tile]


def _grow(chosen: Mask, seed: int, size: int, pairs: Indices, number: Indices) -> None:
    """Add tiles from a seed, always the one with the most matches to those already chosen."""
    ties, row = np.zeros(len(chosen)), seed
    for _ in range(size):
        chosen[row] = True
        touching = (pairs == row).any(1)
        ties[pairs[touching].sum(1) - row] += number[touching]
        row = int((ties * ~chosen).argmax())
        if chosen[row] or not ties[row]:
            return


def blocks(tiles: Tiles, pose: Transforms, matches: Matches) -> Iterator[tuple[Mask, Mask]]:
    """Split sections into squares, so that time and memory grow no faster than the tiles.

    A field hardly depends on tiles beyond the next but one.

    Yields
    ------
    own : (N,) array
        The tiles of a square.
    around : (M,) array
        The matches among them and the rings around them.
    """
    at = pose.apply_each(tiles.centres)
    side = _BLOCK_TILES * np.median(np.ptp(pose.apply_each(tiles.corners), axis=1).mean(1))
    keys = np.column_stack([tiles.z, (at - at.min(0)) // side])
    block = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    for label in np.unique(block[matches.pairs]):
        near = block == label
        for _ in range(_HALO_TILES):
            near[matches.pairs[near[matches.pairs].any(1)]] = True
        yield block == label, near[matches.pairs].all(1)[matches.pair]
