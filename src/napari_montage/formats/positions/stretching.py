"""Keep the true proportions of tiles whose pixels are oblong, or unlike the others' in size."""

from __future__ import annotations

import numpy as np

from napari_montage.core.geometry.lenses import Lens, Polynomial
from napari_montage.formats.base.listing import TileList, at_position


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
    listing.notes.append(
        "The pixels are oblong or unequal, so a lens stretches each tile to square ones of "
        f"{listing.pixel_size_nm:g} nm. Matches in a tile's own pixels need --frame raw."
    )
