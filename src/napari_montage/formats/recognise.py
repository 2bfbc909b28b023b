"""Tell what a file is from its content, and read it as that."""

from __future__ import annotations

import re
from pathlib import Path

from ..core.errors import MontageError
from ..core.settings import Reading
from ..images.header import TIFF_MARKS
from . import fiji, folder, layout, ome, point_matches, positions, serialem, settings_file
from .files import cause, read_utf8
from .listing import MatchList, TileList
from .render_tiles import read_render_tiles
from .temca import read_temca

MATCH_FORMATS = ("render matches", "match table")
MANIFEST = "volume.json"
_HEAD_BYTES = 2**18
_JSON_KEYS = {
    "render tiles": r'"(tileId|tileSpecs|\w+IdToSpecMap|mipmapLevels)"',
    "render matches": r'"(pId|qId|matches)"',
    "temca": r'"(img_path|temca_id|camera_info)"',
    "settings": f'"{settings_file.FORMAT}"',
}


def recognise(path: Path) -> str | None:
    """Name the format of a file, or give None. A file that cannot be read is an error."""
    try:
        if path.is_dir():
            return "folder"
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise MontageError(f"{path}: cannot be read: {cause(error)}.") from None
    if start == b"PK\x03\x04" or start in TIFF_MARKS:
        return "project" if start.startswith(b"PK") else "ome"
    if path.with_name(path.name + ".mdoc").is_file():
        return "serialem stack"
    head = read_utf8(path, _HEAD_BYTES).decode(errors="replace")
    if not head.strip():
        raise MontageError(f"{path}: the file is empty.")
    if re.match(r'\s*(\[\s*([\[\]{]|$)|\{\s*("|\}|$))', head):
        hits = [
            (found.start(), kind)
            for kind, key in _JSON_KEYS.items()
            if (found := re.search(key, head))
        ]
        return min(hits, default=(0, "json"))[1]
    if re.match(r"\s*<", head) and "<OME" in head:
        return "ome"
    return _text_format(head) or ("json" if path.suffix.lower() == ".json" else None)


def aligned_folder(path: Path) -> Path | None:
    """Give the folder that ``align`` wrote, if a path is that folder or its manifest."""
    folder = path.parent if path.name == MANIFEST else path
    try:
        with (folder / MANIFEST).open("rb") as file:
            ours = b"napari-montage volume" in file.read(200)
    except OSError:
        return None
    return folder if ours or (folder / "work" / "done").is_dir() else None


def _text_format(head: str) -> str | None:
    lines = [line for line in re.split(r"\r*\n|\r", head)[:400] if len(line) < 4096]
    tests = {
        "match table": lambda: point_matches.COLUMNS.header(lines),
        "serialem": lambda: any(map(serialem.BLOCK.match, lines)),
        "fiji": lambda: any(map(fiji.TILE_LINE.match, lines)),
        "layout": lambda: layout.first_tile_line(lines),
        "position table": lambda: positions.COLUMNS.header(lines),
        "feabas": lambda: any(
            positions.FEABAS_HEADER.match(n) or positions.coordinate_row(n) for n in lines
        ),
    }
    return next((kind for kind, test in tests.items() if test()), None)  # type: ignore[no-untyped-call]


def read_tiles(path: Path, kind: str | None, transforms: Path | None, reading: Reading) -> TileList:
    """Read a file that `recognise` has named."""
    if aligned_folder(path) is not None:
        raise MontageError(f"{path}: this is an aligned volume; name its tiles.json instead.")
    if kind in MATCH_FORMATS:
        raise MontageError(f"{path}: this file holds point matches; the tiles come first.")
    readers = {
        "render tiles": lambda: read_render_tiles(path, transforms),
        "json": lambda: read_render_tiles(path, transforms),
        "layout": lambda: layout.read_layout(path),
        "folder": lambda: _read_folder(path, reading),
        "fiji": lambda: fiji.read_tile_configuration(path),
        "serialem": lambda: serialem.read_serialem(path),
        "serialem stack": lambda: serialem.read_serialem(path.with_name(path.name + ".mdoc")),
        "temca": lambda: read_temca(path),
        "feabas": lambda: positions.read_feabas(path),
        "position table": lambda: positions.read_position_table(path, reading.pixel_size),
        "ome": lambda: ome.read_ome(path, [path], reading.pixel_size),
    }
    if kind not in readers:
        raise MontageError(
            f"{path}: this is no tile file that napari-montage knows. "
            "A table of tiles needs a header row with the columns file, x, y."
        )
    return readers[kind]()


def _read_folder(path: Path, reading: Reading) -> TileList:
    """Prefer the stage positions in the images to a grid, unless one is asked for."""
    files = [path / name for name in folder.image_names(path)[0]]
    if not reading.columns and ome.has_positions(files[0]):
        return ome.read_ome(path, files, reading.pixel_size)
    return folder.read_folder(path)


def read_matches(path: Path) -> MatchList:
    """Read point matches in either format."""
    kind = recognise(path)
    if kind in ("render matches", "json"):
        return point_matches.read_render_matches(path)
    if kind in ("match table", None):
        return point_matches.read_match_table(path)
    raise MontageError(
        f"{path}: this file holds {'settings' if kind == 'settings' else 'tiles'}, not matches."
    )
