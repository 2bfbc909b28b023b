"""Keep the true proportions of tiles whose pixels are oblong, or unlike the others' in size."""

from __future__ import annotations

import json
from collections.abc import Sequence

from napari_montage.core.records.tile_images import TileImage
from napari_montage.core.records.tiles import Origin
from napari_montage.formats.base.listing import TileList, at_position
from napari_montage.formats.renderws.images import image_fields
from napari_montage.formats.renderws.resolution import layout_with
from napari_montage.formats.renderws.tile_specs import lenses_of
from napari_montage.formats.renderws.transforms import leaf_of


def stretch_by_lenses(listing: TileList, images: Sequence[TileImage]) -> None:
    """Move the tiles' scales, if they have any, out of their transforms and into lenses.

    A solve keeps each tile near its own shape, but leaves a lens alone. Only Render's tile specs
    can store a lens, so the tiles become such.
    """
    if all(tile.coefficients[2:] == at_position(0, 0)[2:] for tile in listing.tiles):
        return
    for tile, image in zip(listing.tiles, images, strict=True):
        x, y, wide, _, _, high = tile.coefficients
        lens = leaf_of([[0.0, 0.0], [wide, 0.0], [0.0, high]]) | {"metaData": {"labels": ["lens"]}}
        place = leaf_of([[x, y], [1.0, 0.0], [0.0, 1.0]])
        spec = {
            "tileId": tile.id,
            "z": tile.z,
            **dict(zip(("width", "height"), tile.size or (), strict=False)),
            "layout": {"sectionId": str(tile.z), **layout_with(listing.pixel_size_nm)},
            **image_fields(image),
            "transforms": {"type": "list", "specList": [lens, place]},
        }
        tile.coefficients, tile.record = at_position(x, y), json.dumps(spec)
    listing.format = "render"
    lenses = lenses_of(Origin(listing.format, tuple(tile.record for tile in listing.tiles)))
    for tile, own in zip(listing.tiles, lenses, strict=True):
        tile.lens = own
    listing.notes.append(
        "The pixels are oblong or unequal, so a lens stretches each tile to square ones of "
        f"{listing.pixel_size_nm:g} nm. Matches in a tile's own pixels need --frame raw."
    )
