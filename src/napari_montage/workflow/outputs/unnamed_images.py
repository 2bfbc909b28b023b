"""Say what a file of transforms cannot tell about the images of its tiles."""

from __future__ import annotations

import numpy as np

from napari_montage.core.errors import count
from napari_montage.core.records.ledger import some_names
from napari_montage.core.records.project import Project
from napari_montage.core.records.tile_images import TileImage


def unnamed_images(project: Project) -> list[str]:
    """Give a sentence each for the arrays and the chosen channels of the tiles that are saved.

    Tile specs, layouts and Fiji's files name whole files, and nothing else.
    """
    tiles, rows = project.tiles, np.flatnonzero(~project.controls.excluded).tolist()
    images = {tiles.ids[row]: tiles.images[row] for row in rows}
    arrays = [name for name, image in images.items() if image.array is not None]
    masks = [name for name, image in images.items() if _has_unnamed_mask(image)]
    channels = [name for name, image in images.items() if image.channel is not None]
    causes = (
        ("image", arrays, "The pixels are in memory, and in no file."),
        ("mask", masks, "The masks are in memory, and in no file."),
        ("channel", channels, "The format cannot pick one out of an image."),
    )
    notes = [
        f"The result names no {noun} for {count(len(ids), 'tile')}: {some_names(ids)}. {cause}"
        for noun, ids, cause in causes
        if ids
    ]
    if not (layers := tiles.imaging.layers).is_single and not arrays:
        notes.append(
            f"The tiles have {layers}, but the result names only the first image of each. The "
            "transforms hold for all. A project (.montage) keeps them together."
        )
    return notes


def _has_unnamed_mask(image: TileImage) -> bool:
    """Tell whether a mask is lost. One is written for a painted or cut tile that has a file."""
    return not image.path if image.is_masked_by_hand else image.mask_array is not None
