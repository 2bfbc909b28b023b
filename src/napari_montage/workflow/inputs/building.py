"""Make a project of a listing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Floats, as_complex
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls, Project, Provenance
from napari_montage.core.records.settings import Reading, Recipe
from napari_montage.core.records.tile_images import Imaging
from napari_montage.core.records.tiles import Origin, Tiles
from napari_montage.formats.base.listing import TileList, index_lenses
from napari_montage.formats.base.units import MAX_PIXEL_NM
from napari_montage.formats.folders.grid import gap_notes, grid_positions, layout_of
from napari_montage.formats.positions.stretching import aspect_of
from napari_montage.images.files.contents import unused_contents

from .layering import Layered, layers_in
from .markings import NO_CROP, crop_note, data_bar, tagged_pixel_size
from .options import recipe_of, with_recipe
from .picture import asked_picture

UNKNOWN_SIZE = 1024.0
"""The side, in pixels, of a tile of which nothing tells the size."""
_FILES_INSPECTED = 32
"""Opening looks for unused planes and channels in so many files; an export looks in all."""


def project_of(listing: TileList, recipe: Recipe) -> tuple[Project, Floats]:
    """Make a project of a settled listing. Also give the ``(N, 2)`` sizes, NaN where unknown."""
    size = np.array([tile.size or (np.nan, np.nan) for tile in listing.tiles], float)
    layered = layers_in(listing)
    tiles, stage, reading = _tiles_of(listing, layered, size), listing.stage(), recipe.reading
    grid = Reading(columns=reading.columns, overlap=reading.overlap, order=reading.order)
    layout, notes = "given", listing.notes
    if listing.format == "folder":
        names = tiles.origin.records
        layout = layout_of(names, tiles.z, grid)
        stage = stage.moved(1, as_complex(grid_positions(names, tiles.z, tiles.size, grid)))
        notes += gap_notes(names, tiles.z, grid)
    if not layered.layers.is_single:
        notes.append(f"The tiles have {layered.layers}.")
    unused = unused_contents(tiles.images, _FILES_INSPECTED)
    provenance = Provenance(
        reading=grid,
        layout=layout,
        pixel_size_nm=tiles.imaging.pixel_size_nm,
        notes=tuple(notes),
        omissions=(*listing.omissions, *layered.omissions, *unused),
        other_inputs=tuple(listing.other_inputs),
    )
    project = Project(tiles, stage, Matches.none(), Controls.free(stage), provenance=provenance)
    return _without_data_bar(with_recipe(project, recipe), listing, reading), size


def _tiles_of(listing: TileList, layered: Layered, size: Floats) -> Tiles:
    known = size[~np.isnan(size[:, 0])]
    lenses, lens_index = index_lenses([tile.lens for tile in listing.tiles])
    cameras = tuple(tile.camera for tile in listing.tiles)
    return Tiles(
        ids=tuple(tile.id for tile in listing.tiles),
        z=np.array([tile.z for tile in listing.tiles]),
        size=np.where(
            np.isnan(size), np.median(known, axis=0) if len(known) else UNKNOWN_SIZE, size
        ),
        groups=tuple(tile.group or str(tile.z) for tile in listing.tiles),
        images=layered.images,
        lenses=lenses,
        lens_index=lens_index,
        origin=Origin(
            format=listing.format,
            records=tuple(t.record for t in listing.tiles),
            shared=listing.shared,
            envelope=listing.envelope,
        ),
        imaging=_imaging_of(listing, layered),
        cameras=cameras if any(cameras) else (),
    )


def _imaging_of(listing: TileList, layered: Layered) -> Imaging:
    wide, high = layered.pixel_nm or (0.0, 0.0)
    pixel_size = listing.pixel_size_nm or tagged_pixel_size(layered.images) or wide
    aspect, is_stretched = listing.pixel_aspect, listing.pixel_aspect != 1
    if wide and not any(tile.lens for tile in listing.tiles):
        aspect = aspect_of(wide, high)
    imaging = Imaging(
        pixel_size_nm=pixel_size if 0 < pixel_size < MAX_PIXEL_NM else None,
        pixel_aspect=aspect,
        is_stretched=is_stretched,
        layers=layered.layers,
    )
    return asked_picture(imaging, Reading())


def _without_data_bar(project: Project, listing: TileList, reading: Reading) -> Project:
    """Crop a data bar, unless the user has given a crop. Render's tiles have masks for that."""
    # Even margins of 0 are a new tuple, once the user has given them.
    if reading.crop is not Reading.crop or listing.format == "render":
        return project
    crop, witness = (listing.crop, "the metadata") if any(listing.crop) else data_bar(project.tiles)
    if crop == NO_CROP:
        return project
    recipe = recipe_of(project)
    project = with_recipe(project, replace(recipe, reading=replace(reading, crop=crop)))
    notes = (*project.provenance.notes, crop_note(crop, witness))
    return replace(project, provenance=replace(project.provenance, notes=notes))
