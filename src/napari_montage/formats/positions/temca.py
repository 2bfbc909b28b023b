"""The metadata that a TEMCA writes beside the images of a section."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import msgspec

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.camera_names import camera_name
from napari_montage.formats.base.json_text import decode, json_items
from napari_montage.formats.base.listing import ListedTile, TileList, at_position, name_by_file
from napari_montage.formats.base.registry import Handlers


class _Place(msgspec.Struct):
    stage_pos: tuple[float, float]
    pixel_size_x_move: float
    pixel_size_y_move: float
    angle: float = 0.0


class _Tile(msgspec.Struct):
    img_path: str
    img_meta: _Place


class _Camera(msgspec.Struct):
    width: float
    height: float
    camera_id: Any = None


class _Metadata(msgspec.Struct):
    camera_info: _Camera | None = None
    temca_id: Any = None


class _File(msgspec.Struct):
    data: list[_Tile]
    metadata: _Metadata = msgspec.field(default_factory=_Metadata)


def read_temca(path: Path) -> TileList:
    """Read the tiles. The angle turns their positions, not their images."""
    items = json_items(path)
    try:
        parts = (
            [decode(item) for item in items]
            if isinstance(items, list)
            else [{k: decode(v) for k, v in items.items()}]
        )
        joined = {
            key: value for part in parts if isinstance(part, dict) for key, value in part.items()
        }
        content = msgspec.convert(joined, _File, strict=False)
    except (msgspec.ValidationError, UnicodeError, RecursionError) as error:
        raise MontageError(f"{path}: this is not TEMCA metadata ({error}).") from None
    places = []
    for tile in content.data:
        meta = tile.img_meta
        if not (
            meta.pixel_size_x_move > 0
            and meta.pixel_size_y_move > 0
            and math.isfinite(meta.angle + sum(meta.stage_pos))
        ):
            raise MontageError(
                f"{path}, tile {tile.img_path!r}: its position or pixel size is unusable."
            )
        u, v = (
            meta.stage_pos[0] / meta.pixel_size_x_move,
            meta.stage_pos[1] / meta.pixel_size_y_move,
        )
        cos, sin = math.cos(math.radians(meta.angle)), math.sin(math.radians(meta.angle))
        places.append((u * cos + v * sin, v * cos - u * sin))
    listing, camera = TileList(path=path, format="temca"), content.metadata.camera_info
    name = camera_name(content.metadata.temca_id, camera.camera_id if camera else None)
    left, top = (min((place[k] for place in places), default=0.0) for k in (0, 1))
    for tile, (x, y) in zip(content.data, places, strict=True):
        size = (camera.width, camera.height) if camera else None
        listing.add(
            ListedTile(
                id="",
                z=0.0,
                coefficients=at_position(x - left, y - top),
                image=TileImage(path=tile.img_path),
                size=size,
                camera=name,
            )
        )
        listing.pixel_size_nm = tile.img_meta.pixel_size_x_move
    return name_by_file(listing)


TEMCA = Handlers(
    json_keys=r'"(img_path|temca_id|camera_info)"',
    read_tiles=lambda request: read_temca(request.path),
)
