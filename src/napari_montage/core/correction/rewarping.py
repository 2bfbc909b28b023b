"""Put corrections on tiles and take them off, and carry the matches along."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Complexes, Indices
from napari_montage.core.geometry.frames import from_frame, to_frame
from napari_montage.core.geometry.lenses import Lens, Warp
from napari_montage.core.geometry.local_warps import DisplacementGrid
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_maps import CoordinateFrame
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.tiles import Tiles


def with_lenses(tiles: Tiles, camera: Indices, warps: Mapping[int, Warp]) -> Tiles:
    """Follow the input's lenses by the warps of their cameras, in place of earlier corrections.

    ``camera`` numbers each tile's camera. One without a warp is left as the input has it.
    """
    made: dict[tuple[Lens, Warp | None], int] = {}
    index = [
        made.setdefault((tiles.lenses[lens].uncorrected, warps.get(number)), len(made))
        for lens, number in zip(tiles.lens_index.tolist(), camera.tolist(), strict=True)
    ]
    lenses = tuple(lens if warp is None else lens.corrected(warp) for lens, warp in made)
    return replace(tiles, lenses=lenses, lens_index=np.array(index, np.intp))


def with_fields(tiles: Tiles, fields: Mapping[int, DisplacementGrid | None]) -> Tiles:
    """Give the tiles of some rows these elastic fields, and the others none."""
    elastic = tuple(fields.get(row) for row in range(len(tiles)))
    return replace(tiles, elastic=elastic if any(elastic) else ())


def uncorrected(tiles: Tiles) -> Tiles:
    """Take off all that was estimated."""
    return with_fields(with_lenses(tiles, np.zeros(len(tiles), np.intp), {}), {})


def without_corrections(tiles: Tiles, matches: Matches) -> Matches:
    """Carry matches from the frames of some tiles back to those of the `uncorrected` ones."""
    return to_frame(tiles, matches, CoordinateFrame.LAST)


def with_corrections(tiles: Tiles, matches: Matches) -> Matches:
    """Undo `without_corrections`."""
    return from_frame(tiles, matches, CoordinateFrame.LAST)


def gaps_under(tiles: Tiles, transforms: Transforms, matches: Matches) -> Complexes:
    """Give the ``(M,)`` world gaps that corrected tiles leave at matches of the uncorrected."""
    return with_corrections(tiles, matches).gaps(transforms)
