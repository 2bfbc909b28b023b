"""Files of Render tile specs, as the registry of formats knows them."""

from __future__ import annotations

from pathlib import Path

from napari_montage.formats.base.json_text import first_member_as_written
from napari_montage.formats.base.listing import TileList
from napari_montage.formats.base.registry import Handlers, TileRequest
from napari_montage.formats.matches.point_matches import read_render_matches

from .tile_specs import read_render_tiles, write_render_tiles


def _read(request: TileRequest) -> TileList:
    return read_render_tiles(request.path, request.transforms)


def _is_ours(path: Path, head: bytes) -> bool:
    return {"tileId", "transforms"} <= first_member_as_written(head).keys()


TILE_SPECS = Handlers(
    json_keys=r'"(tileId|tileSpecs|\w+IdToSpecMap|mipmapLevels)"',
    read_tiles=_read,
    write_tiles=write_render_tiles,
    is_ours=_is_ours,
)
OTHER_JSON = Handlers(read_tiles=_read, read_matches=read_render_matches)
