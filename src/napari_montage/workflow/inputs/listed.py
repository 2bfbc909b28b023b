"""Read one file or folder of tiles, find its images, and settle their sizes and sections."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_montage.core.errors import MontageError, Progress
from napari_montage.core.records.settings import Reading
from napari_montage.formats.base.listing import TileList
from napari_montage.formats.base.registry import Format, TileRequest
from napari_montage.formats.folders.tagged import place_by_tags
from napari_montage.formats.positions.heights import settle_sections
from napari_montage.formats.positions.image_folder import image_folders
from napari_montage.formats.positions.stretching import stretch_by_lenses
from napari_montage.formats.recognise import read_tiles
from napari_montage.images.files.locate import locate
from napari_montage.images.sources.opening import size_of

from .markings import tagged_pixel_size

_SIZES_PER_REPORT = 256
"""Progress is reported after so many images, since a report can cost more than a header."""


@dataclass(frozen=True, kw_only=True)
class Lister:
    """Reads listings as the user has asked.

    Attributes
    ----------
    images, transforms
        The folder of images and the file of shared transforms, if the user has named them.
    """

    reading: Reading
    images: Path | None
    transforms: Path | None
    progress: Progress

    def read(self, path: Path, found: Format | None, folders: Sequence[Path] = ()) -> TileList:
        """List tiles, and look for their images beside the file and then in some folders.

        Positions that are lengths need a pixel size, which the tags of the images may give.
        """

        def listed(pixel_size: float) -> TileList:
            reading = replace(self.reading, pixel_size=pixel_size)
            request = TileRequest(path=path, reading=reading, transforms=self.transforms)
            return self.located(read_tiles(found, request), folders)

        try:
            return listed(self.reading.pixel_size)
        except MontageError as error:
            if self.reading.pixel_size or "--pixel-size" not in str(error):
                raise
            images = [tile.image for tile in listed(1.0).tiles]  # Any size will do to name them.
            if (pixel_size := tagged_pixel_size(images)) is None:
                raise
        listing = listed(pixel_size)
        listing.notes.append(f"The pixel size is {pixel_size:.4g} nm, as the images' tags say.")
        return listing

    def located(self, listing: TileList, folders: Sequence[Path] = ()) -> TileList:
        """Check a listing, and give its tiles the paths that their images have now."""
        listing.stage()
        first = [] if self.images is None else [self.images]
        if isinstance(listing.path, Path):
            first.append(listing.path if listing.path.is_dir() else listing.path.parent)
            first += image_folders(listing.path)
        images = locate([tile.image for tile in listing.tiles], first)
        if folders and not any(image.found for image in images):
            images = locate(images, folders)
        for tile, image in zip(listing.tiles, images, strict=True):
            tile.image = image
        return listing

    def settled(self, listing: TileList) -> TileList:
        """Take what a listing lacks from the images, and tell heights from sections."""
        place_by_tags(listing, self.reading)
        faults = []
        for row, tile in enumerate(listing.tiles):
            if tile.size is None and tile.image.found:
                if row % _SIZES_PER_REPORT == 0:
                    self.progress("Reading image sizes", row / len(listing.tiles))
                try:
                    tile.size = size_of(tile.image)
                except MontageError as error:
                    faults.append(str(error))
        if faults:
            more = f" So do {len(faults) - 1:,} more." if len(faults) > 1 else ""
            listing.notes.append(f"An image fails. {faults[0]}{more}")
        if listing.z_is_height:
            known = [tile.size for tile in listing.tiles if tile.size]
            settle_sections(listing, listing.stage(), np.median(known, axis=0) if known else None)
        if listing.format == "ome":
            stretch_by_lenses(listing)
        return listing
