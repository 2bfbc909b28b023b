"""Sections with folds, dirt and bad tiles, on which to practise repairs."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.masks.regions import Region
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.formats.renderws.tile_specs import write_render_tiles
from napari_montage.images.pixels import Pixels

from .section import Grid, make_section, photograph, specimen, with_images, write_image

TEAR = np.array([15.0, 20.0])
"""The tissue that a fold hides, as ``(x, y)`` in pixels: 25 px in all."""
FOLD = [(-1, 200), (513, 300), (513, 513), (-1, 513)]
"""The part of a tile of `spoilt` that lies beyond its fold, in raw pixels."""


def torn(
    folder: Path,
    sides: Mapping[str, Sequence[tuple[float, float]]],
    rows: int = 3,
    columns: int = 3,
    seed: int = 0,
) -> tuple[Project, Transforms]:
    """Photograph a section in which a polygon of some tiles shows what lies `TEAR` further on."""
    project, truth = make_section(Grid(rows=rows, columns=columns), np.random.default_rng(seed))
    rng = np.random.default_rng(seed)
    scene = specimen(project, rng)
    project = with_images(project, truth, scene, folder, rng)
    tiles, moved = project.tiles, truth.moved(1, complex(*TEAR))
    for name, polygon in sides.items():
        row = tiles.row_of[name]
        still, shifted = (photograph(scene, t, row, tiles.size[row], rng) for t in (truth, moved))
        side = Region.within(still.shape, np.array(polygon, float)).pixels()
        write_image(folder / f"{name}.png", np.where(side, shifted, still))
    return replace(project, matches=Matches.none()), truth


def changed_image(project: Project, name: str, change: Callable[[Pixels], Pixels]) -> None:
    """Rewrite the file of a simulated tile."""
    path = project.tiles.images[project.tiles.row_of[name]].path
    write_image(Path(path), change(np.asarray(cv2.imread(path, cv2.IMREAD_UNCHANGED))))


def spoilt(folder: Path) -> tuple[Project, Transforms]:
    """Write ``tiles.json`` and 3 × 5 images: one folded, one blank, one defocused, one dirty."""
    project, truth = torn(folder, {"r1_c1": FOLD}, rows=3, columns=5)
    changed_image(project, "r0_c0", lambda image: np.full_like(image, 128))
    changed_image(project, "r2_c4", lambda image: cv2.GaussianBlur(image, (0, 0), 2.5))
    dirt = np.random.default_rng(0).integers(0, 120, (34, 10), np.uint8)

    def soiled(image: Pixels) -> Pixels:
        image[140:412, 432:] = cv2.resize(dirt, (80, 272), interpolation=cv2.INTER_CUBIC)
        return image

    changed_image(project, "r2_c0", soiled)
    write_render_tiles(folder / "tiles.json", project.tiles, project.stage, np.arange(len(truth)))
    return project, truth


if __name__ == "__main__":
    spoilt(Path(sys.argv[1]).absolute())
