"""The columns of a tile's look, as ``matching.seams.looks.look_of`` fills them.

*Detail* is the mean square of the image's Laplacian, less what the pixel noise adds to it. It is
in squared grey levels, at a scale where white noise of variance 1 would have a detail of 1 / 4 at
half size, and 1 / 64 at an eighth. Where there is only noise it scatters around 0.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from napari_montage.core.arrays import Floats

CELLS = 16
"""An image is cut into so many cells a side. An overlap of a tenth then holds a row of them."""
PRINT_SIDE = CELLS - 2
"""The fingerprint compares each cell with those around it, so the outermost have no entry."""
FINE_SHRINK, COARSE_SHRINK = 2, 8
"""Fine and coarse detail are measured in the image shrunk by so much: at periods of about 4 to
8 px, and 16 to 32 px."""
NO_DATA = -(2.0**127)
"""The value of a cell that is mostly masked."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Looks:
    """The looks of L tiles, by name. The columns of `TileLooks.values` are in this order.

    Attributes
    ----------
    noise : (L,) array
        The variance of the pixel noise, in squared grey levels.
    brightest, darkest : (L,) arrays
        The shares of the valid pixels that have the image's highest value, and its lowest.
    fine, coarse : (L, CELLS²) arrays
        The detail in each cell, row by row.
    spread : (L, CELLS²) array
        The variance within each cell at the coarse scale, less the noise's. A blur leaves most.
    fingerprint : (L, PRINT_SIDE²) array
        Of length 1, or else 0. The product of two is their correlation.
    """

    noise: Floats
    brightest: Floats
    darkest: Floats
    fine: Floats
    coarse: Floats
    spread: Floats
    fingerprint: Floats

    @classmethod
    def of(cls, values: Floats) -> Looks:
        """Name the columns of ``(L, LOOK_LENGTH)`` values, without copying them."""
        noise, brightest, darkest = values[:, :3].T
        fine, coarse, spread, fingerprint = np.split(values[:, 3:], CELLS**2 * np.arange(1, 4), 1)
        return cls(
            noise=noise,
            brightest=brightest,
            darkest=darkest,
            fine=fine,
            coarse=coarse,
            spread=spread,
            fingerprint=fingerprint,
        )

    def values(self) -> Floats:
        """Undo `of`."""
        return np.column_stack([getattr(self, field.name) for field in fields(self)])


LOOK_LENGTH = 3 + 3 * CELLS**2 + PRINT_SIDE**2
