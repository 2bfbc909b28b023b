"""What an export will look like, and how large it will be, before it is written."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import Progress
from napari_montage.core.records.project import Project
from napari_montage.drawing.scene import Window
from napari_montage.images.canvas import CHUNK
from napari_montage.images.contrast import limits_of, to_bytes
from napari_montage.images.plane import Plane

from .drawn import Drawn
from .exporting import with_rendering
from .planning import Plan, chosen_tiles, plan_of
from .stacking import mosaics_of, write_plan

_OVERVIEW_PX = 640
"""The longer side of an overview."""
_TILES_A_STRIP = 200
"""An overview is drawn in strips of about so many tiles, between which it can be cancelled."""
_PYRAMID = 4 / 3
"""All levels of a pyramid together, over the finest."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Overview:
    """The export of a whole section, made small.

    Attributes
    ----------
    picture : (rows, columns) or (rows, columns, 3) array
        The channel and plane that are matched. It is 0 where no tile is.
    plan
        That of the whole section at full scale. Regions count in the pixels of its window.
    """

    picture: NDArray[np.uint8]
    plan: Plan

    def region_around(self, low: Floats, high: Floats) -> list[int]:
        """Give x, y, width and height of what a box of the world holds of the mosaic."""
        whole = self.plan.window
        corners = np.array([low, high]) / (1, self.plan.squeeze) - (whole.x, whole.y) + 0.5
        first, last = np.clip(corners.round(), 0, (whole.width, whole.height)).astype(int)
        return [*first.tolist(), *np.maximum(last - first, 1).tolist()]

    def share_covered(self, region: Sequence[float]) -> float:
        """Estimate how much of a region holds tiles. The rest takes no room in a file."""
        x, y, width, height = np.array(region) * self.picture.shape[1] / self.plan.window.width
        part = self.picture[int(y) : int(y + height) + 1, int(x) : int(x + width) + 1]
        return float(np.atleast_3d(part).any(2).mean()) if part.size else 0.0


def overview_of(project: Project, z: float, progress: Progress) -> Overview:
    """Draw a section as an export would, with its seams and brightness."""
    chosen = chosen_tiles(project, z, several=False)
    whole = plan_of(with_rendering(project, {"scale": 1.0}), chosen, None, None, progress)
    scale = min(_OVERVIEW_PX / max(whole.window.width, whole.window.height), 1.0)
    plan = plan_of(with_rendering(project, {"scale": scale}), chosen, None, None, progress)
    _, mosaic = next(mosaics_of(plan.as_one_picture(), Drawn(), progress))
    window, canvas = plan.window, mosaic.canvas
    pixels = np.zeros((window.height, window.width, *canvas.channels), canvas.dtype)
    strip = max(window.height * _TILES_A_STRIP // int(chosen.sum()), 1)
    for top in range(0, window.height, strip):
        progress("Drawing the preview", top / window.height)
        part = window.part(0, top, window.width, min(strip, window.height - top))
        if (drawn := mosaic.draw(part)) is not None:
            pixels[top : top + strip] = drawn
    covered = np.asarray(np.atleast_3d(pixels).any(2) * 255, np.uint8)
    limits = limits_of(project.tiles, [Plane(pixels=pixels, valid=covered, step=(1.0, 1.0))])
    return Overview(picture=to_bytes(pixels, limits), plan=whole)


def size_of(
    project: Project,
    z: float,
    region: Sequence[float],
    *,
    suffix: str,
    covered: float,
    progress: Progress,
) -> tuple[Window, int]:
    """Give the window of an export, and estimate its bytes on disk.

    One chunk, around the tile nearest to its middle, is really written to learn how well it packs.

    Parameters
    ----------
    region
        x, y, width and height, in pixels of the whole mosaic at full scale.
    suffix
        Of the file, such as ``".ome.tif"``.
    covered
        The share of the region that holds tiles.
    """
    plan = plan_of(project, chosen_tiles(project, z, several=False), region, None, progress)
    window, scene = plan.window, plan.sections[0].scene()
    size = np.array([window.width, window.height])
    sides = np.minimum(size, CHUNK)
    centres = (scene.boxes[scene.rows].mean(1) - (window.x, window.y)) / window.step
    nearest = centres[np.linalg.norm(centres - size / 2, axis=1).argmin()]
    corner = np.clip(nearest - sides / 2, 0, size - sides).astype(int)
    sample = window.part(*corner.tolist(), *sides.tolist())
    with tempfile.TemporaryDirectory() as folder:
        write_plan(Path(folder, f"sample{suffix}"), replace(plan, window=sample), progress)
        written = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
    if (sides == size).all():
        return window, written
    levels = 1 if suffix == ".png" else _PYRAMID
    return window, round(written * levels * covered * float((size / sides).prod()))
