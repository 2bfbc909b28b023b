"""Read the mask of a tile: a file, an array or one of Render's recipes."""

from __future__ import annotations

import os
from urllib.parse import parse_qsl

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import MASK_RECIPE, TileImage
from napari_montage.images.sources.opening import MAX_SIDE, array_source, source_of


def read_mask(image: TileImage, size: tuple[float, float]) -> NDArray[np.bool_]:
    """Give a ``(rows, columns)`` array that spans the tile and is true on data.

    ``size`` is the tile's width and height in raw pixels. A mask that cannot be read raises
    `MontageError`.
    """
    if image.mask_array is not None:
        source = array_source("The mask array", image.mask_array.values)
    elif image.mask.startswith(MASK_RECIPE):
        return _from_recipe(image.mask, size)
    elif os.path.exists(image.mask):
        file = TileImage(path=image.mask, page=image.mask_page, cutout=image.mask_cutout)
        source = source_of(file)
    else:
        raise MontageError(f"{image.mask}: the mask was not found.")
    pixels = source.read(grey=True)
    return pixels > (pixels.max() // 2 if source.lossy else 0)  # JPEG leaves ripples in the black.


def check_mask(mask: str) -> bool:
    """Say whether a mask's file is there, or its recipe is understood. No pixel is read."""
    return _parse(mask) is not None if mask.startswith(MASK_RECIPE) else os.path.exists(mask)


def _from_recipe(recipe: str, size: tuple[float, float]) -> NDArray[np.bool_]:
    if (parsed := _parse(recipe)) is None:
        raise MontageError(
            f"{recipe:.200}: this is not a dynamic mask of the form {MASK_RECIPE}outside-box?minX=0"
            f"&minY=0&maxX={size[0]:g}&maxY={size[1]:g}&width={size[0]:g}&height={size[1]:g}."
        )
    shape, boxes = parsed
    mask = np.zeros(shape, bool)
    for left, top, width, height in boxes:
        mask[top : top + height, left : left + width] = True
    return mask


def _parse(recipe: str) -> tuple[tuple[int, int], list[list[int]]] | None:
    """Give the mask's rows and columns, and each box of data as left, top, width and height."""
    kind, _, query = recipe.removeprefix(MASK_RECIPE).partition("?")
    values = dict(parse_qsl(query))
    try:
        shape = int(values["height"]), int(values["width"])
        if kind == "outside-box":
            left, top, right, bottom = (int(values[k]) for k in ("minX", "minY", "maxX", "maxY"))
            numbers = [left, top, right - left, bottom - top]
        elif kind == "outside-boxes":
            numbers = [int(text) for text in values["boxes"].split(",")]
        else:
            return None
    except (KeyError, ValueError):
        return None
    if len(numbers) % 4 or min(numbers) < 0 or not 0 < min(shape) <= max(shape) <= MAX_SIDE:
        return None
    return shape, [numbers[k : k + 4] for k in range(0, len(numbers), 4)]
