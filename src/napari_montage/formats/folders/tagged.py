"""Place the images of a folder by the stage positions in their FEI or Zeiss tags."""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError
from napari_montage.core.layout.stage_axes import matrix_of
from napari_montage.core.records.settings import AXES, Reading
from napari_montage.formats.base.listing import TileList, at_position
from napari_montage.images.files.sem_tags import SemTags, sem_tags
from napari_montage.images.sources.opening import size_of

from .grid import are_tile_steps, grid_cells

_SAME_SIZE = 0.01
"""Pixel sizes that differ by a greater share are of different magnifications."""
_SQUARE_DEGREES = 3.0
"""Matching tries right angles between stage and scan, and its search absorbs this much more."""


def place_by_tags(listing: TileList, reading: Reading) -> None:
    """Move tiles that await a grid to their stage positions, unless the user describes the grid.

    The images must have been located.
    """
    if listing.format != "folder" or reading.columns or reading.overlap != Reading.overlap:
        return
    tags: list[SemTags | None] = []
    for tile in listing.tiles:
        if (own := sem_tags(tile.image.path)) is None and not tags:
            return
        tags.append(own)
    z = np.array([tile.z for tile in listing.tiles])
    if len(np.unique(z)) == len(z):
        return
    try:
        size = size_of(listing.tiles[0].image)
        at = _positions(tags, z, size, reading.pixel_size)
    except MontageError as error:
        listing.notes.append(f"The stage positions in the tags are not used: {error}")
        return
    cells = grid_cells([tile.record for tile in listing.tiles], z, Reading())
    if cells is not None:
        at = _along(at, cells, z)
    for tile, (x, y) in zip(listing.tiles, (at - at.min(0)).tolist(), strict=True):
        tile.coefficients, tile.record = at_position(x, y), ""
    listing.format = "tags"
    listing.notes.append("The tiles are placed by the stage positions in their TIFF tags.")


def _positions(
    tags: list[SemTags | None], z: Floats, size: tuple[int, int], pixel_size_nm: float
) -> Floats:
    """Give the ``(N, 2)`` stage positions in pixels, or raise the reason why they are useless."""
    whole = [own for own in tags if own and own.stage_nm and (own.pixel_nm or pixel_size_nm)]
    if len(whole) < len(tags):
        raise MontageError("some images state no position, or no pixel size.")
    pixel = np.array([pixel_size_nm or own.pixel_nm for own in whole])
    if np.ptp(pixel) > _SAME_SIZE * pixel.min():
        raise MontageError("the images differ in magnification.")
    turns = [own.scan_degrees for own in whole]
    if any(abs((turn + 45) % 90 - 45) > _SQUARE_DEGREES for turn in turns):
        raise MontageError(f"the scan is turned by {max(turns, key=abs):.0f}° against the stage.")
    at = np.array([own.stage_nm for own in whole]) / np.median(pixel)
    if not are_tile_steps(at, z, size):
        raise MontageError("they put the tiles on one another, or far apart.")
    return at


def _along(at: Floats, cells: Floats, z: Floats) -> Floats:
    """Swap and flip the stage's axes, so that they run as the columns and rows in the names do."""
    same_section = np.diff(z) == 0
    agreement = np.diff(cells, axis=0)[same_section].T @ np.diff(at, axis=0)[same_section]
    return at @ max(map(matrix_of, AXES), key=lambda matrix: (matrix * agreement).sum()).T
