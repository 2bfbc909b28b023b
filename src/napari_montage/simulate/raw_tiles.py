"""Image a section of raw tiles, which a lens, a scan and a warp of their own have bent."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.records.tile_images import HeldArray, TileImage
from napari_montage.formats.renderws.tile_specs import write_render_tiles

from .endless_tissue import tissue_window
from .raw_maps import RawRecipe, RawTruth, camera_numbers, plan_raw_section
from .section import exposed, write_image

_LANCZOS_REACH = 5
"""The interpolation reads less far than this. OpenCV's cubic would shift detail by 0.05 px."""
_THREADS = 4
"""Each holds about 100 bytes for every pixel of one tile."""
_NOISE = 3
"""The stream of random numbers for the exposure."""


def make_raw_section(
    recipe: RawRecipe, folder: Path | None = None, *, suffix: str = ".png"
) -> tuple[Project, RawTruth]:
    """Make a project of raw tiles at their stage positions, without matches, and its truth.

    The images are arrays, unless there is a ``folder``. That gets ``tiles.json`` and
    ``images/r0_c0.png`` and so on, and only a few images are in memory at a time.
    """
    project, truth = plan_raw_section(recipe)

    def image_of(row: int) -> TileImage:
        pixels = raw_image(truth, row)
        if folder is None:
            return TileImage(array=HeldArray(values=pixels), found=True)
        path = folder.absolute() / "images" / f"{truth.ids[row]}{suffix}"
        write_image(path, pixels)
        return TileImage(path=str(path), found=True)

    rows = np.arange(len(truth.ids))
    with ThreadPoolExecutor(_THREADS) as pool:
        images = tuple(pool.map(image_of, rows.tolist()))
    names = tuple(f"camera{number}" for number in camera_numbers(recipe))
    tiles = replace(project.tiles, images=images, cameras=names if recipe.cameras > 1 else ())
    if folder is not None:
        relative = tuple(TileImage(path=f"images/{name}{suffix}") for name in truth.ids)
        listed = replace(tiles, images=relative)
        write_render_tiles(folder / "tiles.json", listed, project.stage, rows)
    return replace(project, tiles=tiles, matches=Matches.none()), truth


def raw_image(truth: RawTruth, row: int) -> NDArray[np.uint8]:
    """Image one tile through its true map, with vignetting, a gain and noise."""
    recipe, optics = truth.recipe, truth.optics[row]
    width, height = recipe.grid.size
    x, y = np.arange(width, dtype=float)[None], np.arange(height, dtype=float)[:, None]
    places = truth.on_tissue(row, x, y)
    left, top = (int(np.floor(v.min())) - _LANCZOS_REACH for v in (places.real, places.imag))
    within = (places - complex(left, top)).astype(np.complex64)
    bottom, right = (int(v.max()) + _LANCZOS_REACH + 1 for v in (within.imag, within.real))
    scene = tissue_window(recipe.seed, left, top, (bottom, right))
    image = cv2.remap(scene, within.real, within.imag, cv2.INTER_LANCZOS4)
    off_axis = ((x - optics.axis.real) ** 2 + (y - optics.axis.imag) ** 2) / optics.radius_px**2
    rng = np.random.default_rng([recipe.seed, _NOISE, row])
    return exposed(image * (1 - recipe.vignette * off_axis), recipe.noise, rng)
