"""Which tiles share a lens, and what has been corrected."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Indices

from .tiles import Tiles


@dataclass(frozen=True, order=True, kw_only=True)
class Camera:
    """A camera or a beam, at one size of image in raw pixels. Most inputs give it no name."""

    name: str
    width: float
    height: float


def cameras_of(tiles: Tiles) -> tuple[list[Camera], Indices]:
    """List the distinct cameras, and number each tile's."""
    keys = list(zip(tiles.cameras or [""] * len(tiles), *tiles.size.T.tolist(), strict=True))
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    cameras = [Camera(name=name, width=width, height=height) for name, width, height in numbers]
    return cameras, np.array([numbers[key] for key in keys], np.intp)


@dataclass(frozen=True, kw_only=True)
class Correction:
    """What has been done about the distortion of the tiles.

    Attributes
    ----------
    asked
        The settings that it answers, as `Settings.correcting` spells them. A solve under other
        settings corrects anew, and so does any solve if it is empty.
    lens
        ``"none"``, ``"estimated"`` from these tiles, or ``"given"`` in a lens file.
    field
        What each tile has of its own: ``"none"``, ``"polynomial2"``, ``"polynomial3"`` or
        ``"elastic"``. It is held in `Tiles.elastic` in each case.
    stiffness
        That of the elastic fields or, if none were needed, the one that they would have had.
    held_out_px
        The models that were tried, each with the median gap of the sites that it had not seen.
    notes
        What the user should know, such as that too little was measured to fix a lens.
    """

    asked: str = "none"
    lens: str = "none"
    field: str = "none"
    stiffness: float | None = None
    held_out_px: tuple[tuple[str, float], ...] = ()
    notes: tuple[str, ...] = ()
