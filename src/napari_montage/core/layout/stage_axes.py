"""The eight ways in which a stage's axes can lie to an image's."""

import numpy as np

from napari_montage.core.arrays import Floats, as_complex
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.tiles import Tiles


def matrix_of(axes: str) -> Floats:
    """Give the ``(2, 2)`` matrix that rearranges a position for one of `AXES`.

    It acts on a column ``(x, y)``, and swaps before it flips.
    """
    flipped = axes.partition("flip-")[2]
    signs = np.diag([-1.0 if axis in flipped else 1.0 for axis in "xy"])
    return signs[:, ::-1] if axes.startswith("swap") else signs


def reoriented(tiles: Tiles, stage: Transforms, old: str, new: str) -> Transforms:
    """Rearrange the positions of tiles, within the same corner. The images do not turn.

    The positions of a folder's tiles stand for rows and columns, so they swap in units of tiles.

    Parameters
    ----------
    old, new
        The choice of `AXES` that ``stage`` already has, and the one that it is to have.
    """
    if old == new:
        return stage
    unit = tiles.size.max(0) if tiles.origin.format == "folder" else 1.0
    at = stage.apply_each(tiles.corners[:, 0])
    old_to_new = matrix_of(new) @ matrix_of(old).T
    rearranged = (at / unit) @ old_to_new.T * unit
    in_same_corner = rearranged - rearranged.min(0) + at.min(0)
    return stage.moved(1.0, as_complex(in_same_corner - at))
