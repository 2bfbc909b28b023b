"""The eight ways in which a stage's axes can lie to an image's."""

import numpy as np

from napari_montage.core.arrays import Floats, as_complex
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.tiles import Tiles


def matrix_of(axes: str) -> Floats:
    """Give the ``(2, 2)`` matrix that rearranges a position for a choice of axes."""
    flipped = axes.partition("flip-")[2]
    signs = np.diag([-1.0 if axis in flipped else 1.0 for axis in "xy"])
    return signs[:, ::-1] if axes.startswith("swap") else signs


def reoriented(tiles: Tiles, stage: Transforms, old: str, new: str) -> Transforms:
    """Rearrange the positions of tiles, within the same corner. The images do not turn.

    The positions of a folder's tiles stand for rows and columns, so they swap in units of tiles.
    """
    if old == new:
        return stage
    unit = tiles.size.max(0) if tiles.origin.format == "folder" else 1.0
    at = stage.apply_each(tiles.corners[:, 0])
    turned = (at / unit) @ (matrix_of(new) @ matrix_of(old).T).T * unit
    return stage.moved(1.0, as_complex(turned - turned.min(0) + at.min(0) - at))
