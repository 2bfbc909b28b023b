"""Files of Render tile specs, as the registry of formats knows them."""

from __future__ import annotations

from pathlib import Path

from napari_montage.core.arrays import Indices
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.tiles import Tiles
from napari_montage.formats.base.json_text import first_member_as_written
from napari_montage.formats.base.listing import TileList
from napari_montage.formats.base.registry import Handlers, TileRequest
from napari_montage.formats.matches.point_matches import read_render_matches
from napari_montage.formats.positions.image_folder import remember_folder

from .images import image_path_in
from .tile_specs import read_render_tiles, write_render_tiles


def _read(request: TileRequest) -> TileList:
    return read_render_tiles(request.path, request.transforms)


def _write(path: Path, tiles: Tiles, transforms: Transforms, rows: Indices) -> list[str]:
    write_render_tiles(path, tiles, transforms, rows)
    if tiles.origin.format != "render":  # New specs have whole paths.
        return []
    return remember_folder(path, tiles, image_path_in)


def _is_ours(path: Path, head: bytes) -> bool:
    return {"tileId", "transforms"} <= first_member_as_written(head).keys()


TILE_SPECS = Handlers(
    json_keys=r'"(tileId|tileSpecs|\w+IdToSpecMap|mipmapLevels)"',
    read_tiles=_read,
    write_tiles=_write,
    is_ours=_is_ours,
)
OTHER_JSON = Handlers(read_tiles=_read, read_matches=read_render_matches)
