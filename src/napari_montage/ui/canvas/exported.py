"""The layer for an exported pyramid, whose levels all lie on the live mosaic."""

from __future__ import annotations

import napari.layers
import numpy as np

from napari_montage.core.arrays import Floats


class Image(napari.layers.Image):
    """A pyramid whose levels halve exactly. napari tells a layer's kind by its class's name."""

    @property
    def downsample_factors(self) -> Floats:
        """The size of each level's pixels, along each axis.

        napari takes it from the shapes. Those are rounded up, so a coarse level would end up to
        one of its pixels short.
        """
        factors = np.ones((len(self.level_shapes), self.ndim))
        factors[:, -2:] = 2.0 ** np.arange(len(factors))[:, None]
        return factors
