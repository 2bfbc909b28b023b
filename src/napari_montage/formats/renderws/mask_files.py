"""The masks of painted and cut tiles, as the PNG files that tile specs name.

Render sees one mask for a tile. A text chunk of the file tells the paint, the part and the input's
own mask apart again, and a checksum in its name tells whether the pixels still go with that text.
"""

from __future__ import annotations

import hashlib
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from napari_montage.core.arrays import Mask
from napari_montage.core.errors import MontageError
from napari_montage.core.masks.regions import Region
from napari_montage.core.records.tile_images import Part

ENDING = ".mask.png"
_KEY = "napari-montage mask"
_CHECKSUM_DIGITS, _MOST_NAME_LETTERS = 12, 80
_UNREADABLE = (OSError, SyntaxError, ValueError, KeyError, MontageError)


@dataclass(frozen=True, kw_only=True)
class MaskLayers:
    """What a mask was combined from.

    Attributes
    ----------
    has_own
        Whether the input had a mask for the tile.
    own_keys
        For each channel of the tile's spec, the keys that named that mask.
    """

    paint: Region | None
    part: Part | None
    has_own: bool
    own_keys: tuple[dict[str, Any], ...]


def mask_file(tile: str, shown: Mask, layers: MaskLayers) -> tuple[str, bytes]:
    """Give the name and the content of the file for a boolean ``(rows, columns)`` mask."""
    from PIL import Image, PngImagePlugin  # Few runs need it.

    chunks, buffer = PngImagePlugin.PngInfo(), io.BytesIO()
    chunks.add_text(_KEY, msgspec.json.encode(layers).decode())
    Image.fromarray(shown * np.uint8(255)).save(buffer, "PNG", pnginfo=chunks)
    stem = re.sub(r"[^\w-]", "_", tile, flags=re.ASCII)[:_MOST_NAME_LETTERS]
    return stem + _ending(buffer.getvalue()), buffer.getvalue()


def read_layers(path: Path, tile: str) -> MaskLayers | None:
    """Read what a tile's mask was combined from. None means that it is a mask like any other.

    A file that has been changed since it was written counts by its pixels alone. They are a part
    if the id is that of one.
    """
    from PIL.PngImagePlugin import PngImageFile

    try:
        content = path.read_bytes()
        with PngImageFile(io.BytesIO(content)) as image:
            if path.name.endswith(_ending(content)):
                return msgspec.json.decode(image.info[_KEY], type=MaskLayers)
            if not (named := re.fullmatch(r"(.+)#\d+", tile)):
                return None
            part = Part(whole=named[1], region=Region.of(np.asarray(image.convert("L")) > 0))
    except _UNREADABLE:  # A broken mask is named when its tile is read.
        return None
    return MaskLayers(paint=None, part=part, has_own=True, own_keys=())


def _ending(content: bytes) -> str:
    return f"-{hashlib.sha256(content).hexdigest()[:_CHECKSUM_DIGITS]}{ENDING}"
