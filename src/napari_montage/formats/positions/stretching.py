"""Keep the true proportions of tiles whose pixels are oblong, or unlike the others' in size."""

from __future__ import annotations

import numpy as np

from napari_montage.core.geometry.lenses import Lens, Polynomial
from napari_montage.formats.base.listing import TileList, at_position

_SAME_SIZE = 1e-3
"""Pixel sizes that differ by a smaller share differ by their rounding."""


def aspect_of(unit: float, side: float) -> float:
    """Give one length in units of another: 1 if either is unknown, or if they hardly differ."""
    return side / unit if side and unit and abs(side / unit - 1) > _SAME_SIZE else 1.0


def stretch_by_lenses(listing: TileList) -> None:
    """Move the tiles' scales, if they have any, out of their transforms and into lenses.

    A solve keeps each tile near its own shape, but leaves a lens alone.
    """
    if all(tile.coefficients[2:] == at_position(0, 0)[2:] for tile in listing.tiles):
        return
    lenses: dict[tuple[float, float], Lens] = {}
    for tile in listing.tiles:
        x, y, wide, _, _, high = tile.coefficients
        if (wide, high) not in lenses:
            stretch = Polynomial(np.array([[0.0, 0.0], [wide, 0.0], [0.0, high]]))
            lenses[wide, high] = Lens(steps=(stretch,), after_label=Lens())
        tile.coefficients, tile.lens = at_position(x, y), lenses[wide, high]
    if len(lenses) == 1:
        listing.pixel_aspect = high / wide
    listing.notes.append(
        "The pixels are oblong or unequal, so a lens stretches each tile to square ones of "
        f"{listing.pixel_size_nm:g} nm. Matches in a tile's own pixels need --frame raw."
    )
