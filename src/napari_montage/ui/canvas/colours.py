"""What the colours on the canvas mean."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.utils import Colormap

from napari_montage.core.arrays import Floats
from napari_montage.core.quality.measures import Quality
from napari_montage.core.quality.seams import SeamState
from napari_montage.core.records.layers import Colour
from napari_montage.formats.mosaics.contents import WHITE
from napari_montage.workflow.outputs.tables import Table

from .updating import BLENDING

COLOUR_MAPS = {
    "area": ("#2f6bff", "#3fd0c9", "#9be15d", "#ffc533", "#ff3b30"),
    "shear": ("#3fd0c9", "#9be15d", "#ffc533", "#ff3b30"),
    "residual": ("#3fd0c9", "#9be15d", "#ffc533", "#ff3b30"),
}
SEAM_COLOURS = ("#1fc46b", "#ffd21f", "#ff3b30")
"""Of a seam without a gap, at the tolerance, and at twice that."""
TORN, UNMEASURED = (1.0, 0.3, 1.0, 1.0), (0.33, 0.38, 0.52, 1.0)
_CHANNELS = ((0, 255, 0), (255, 0, 255), (0, 255, 255), (255, 255, 0), (255, 0, 0), (0, 0, 255))
"""For channels whose files state no colours."""


def tile_values(quality: Quality, colour_by: str) -> Floats:
    """Give the value that colours each tile."""
    if colour_by == "residual":
        return quality.tile_residual_px
    shape = quality.deformation
    return shape.area if colour_by == "area" else 100 * np.minimum(shape.shear - 1, 10)


def colour_range(values: Floats, colour_by: str) -> tuple[float, float]:
    """Choose round limits that hold nearly all values."""
    centre, least = (1.0, 0.002) if colour_by == "area" else (0.0, 0.5)
    reach = max(float(np.quantile(abs(values - centre), 0.99, method="higher")), least)
    steps = 10.0 ** np.floor(np.log10(reach)) * np.array([1, 2, 5, 10])
    reach = float(steps[np.searchsorted(steps, reach * (1 - 1e-9))])
    return centre - reach * (colour_by == "area"), centre + reach


def seam_colours(table: Table, tolerance_px: float) -> Floats:
    """Colour the P rows of a table of seams by their worst stretch, as ``(P, 4)``."""
    worst = table["worst_px"]
    colours = Colormap(list(SEAM_COLOURS)).map(np.nan_to_num(worst) / (2 * tolerance_px))
    colours[np.isnan(worst)] = UNMEASURED
    colours[table["state"] == SeamState.TORN.value] = TORN
    return colours


def channel_styles(
    title: str, number: int, names: Sequence[str] | None, colours: Sequence[Colour] | None
) -> list[dict[str, Any]]:
    """Give the name, the colormap and the blending of the layer of each of so many channels."""
    if number == 1:
        return [{"name": title, "colormap": "gray", "blending": BLENDING}]
    if not colours or set(colours) == {WHITE}:
        colours = [_CHANNELS[k % len(_CHANNELS)] for k in range(number)]
    return [
        {
            "name": f"{title} {names[k] if names and names[k] else k}",
            "colormap": Colormap(
                np.array([(0, 0, 0), colour]) / 255, name=f"#{bytes(colour).hex()}"
            ),
            "blending": "additive" if k else BLENDING,
        }
        for k, colour in enumerate(colours)
    ]
