"""Shaded tiles, and ways to draw them and to measure their seams."""

from dataclasses import replace

import cv2
import numpy as np

from napari_montage.core.errors import silent
from napari_montage.drawing.mosaic import Mosaic, whole_window
from napari_montage.drawing.scene import Scene
from napari_montage.simulate.tissue import tissue
from napari_montage.workflow.inputs.arrays import from_arrays

SIDE, STEP = 256, 208
SPECIMEN = 0.8 * tissue((1100, 1100), np.random.default_rng(0)).clip(20, 255)
Y, X = (np.indices((SIDE, SIDE)) + 0.5) / SIDE - 0.5
VIGNETTE = 1 - 0.3 * 2 * ((X - 0.05) ** 2 + Y**2)
BOTH = {"flat_field": True, "match_brightness": True}


def in_bytes(values):
    return values.round().clip(1, 255).astype(np.uint8)


def imaged(side, develop, specimen=SPECIMEN):
    """Cut a square grid, and pass each tile and its number through a function."""
    places = STEP * np.array(list(np.ndindex(side, side)))[:, ::-1]
    tiles = [specimen[y : y + SIDE, x : x + SIDE] for x, y in places]
    return from_arrays([develop(tile, k) for k, tile in enumerate(tiles)], places)


def shaded(side, record=lambda tile, k: in_bytes(tile), specimen=SPECIMEN):
    """Image with 30% vignetting and gains of ±10%."""
    gains = np.random.default_rng(side).uniform(0.9, 1.1, side**2)
    return imaged(side, lambda tile, k: record(tile * VIGNETTE * gains[k], k), specimen)


def asking(project, **options):
    return replace(project, rendering=replace(project.rendering, **options))


def scene_of(project):
    transforms = project.solution.transforms if project.solution else project.stage
    return Scene.of(project, transforms, np.arange(len(project.tiles)))


def mosaic_of(project, **options):
    scene = scene_of(project)
    return Mosaic(scene, whole_window(scene), replace(project.rendering, **options), silent)


def drawn(project, **options):
    return mosaic_of(project, **options).draw(whole_window(scene_of(project))).astype(np.float32)


def worst_step(project, box=32):
    """Give the greatest local difference of two tiles in any overlap, as a share of the range."""
    ids = project.tiles.ids
    first, last = (drawn(replace(project, winners=order)) for order in (ids, ids[::-1]))
    low, high = np.percentile(first[first != 0], [0.5, 99.5])
    return abs(cv2.blur(first - last, (box, box))).max() / (high - low)
