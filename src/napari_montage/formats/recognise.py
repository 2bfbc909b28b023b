"""Tell what a file is from its content, and read it as that."""

from __future__ import annotations

import re
from pathlib import Path

from napari_montage.core.errors import MontageError
from napari_montage.core.records.settings import Reading
from napari_montage.formats.base.files import cause, read_utf8
from napari_montage.formats.base.listing import MatchList, TileList
from napari_montage.formats.base.table import HEAD_LINES, join_quoted
from napari_montage.formats.folders.names import natural
from napari_montage.formats.positions.temca import read_temca
from napari_montage.formats.renderws.tile_specs import read_render_tiles
from napari_montage.images.files.header import TIFF_MARKS, is_mrc

from .folders import folder
from .matches import point_matches
from .positions import fiji, imod, karsh_layout, ome, serialem, tables
from .project import settings_file

MATCH_FORMATS = ("render matches", "match table")
MANIFEST = "volume.json"
_HEAD_BYTES = 2**18
_JSON_KEYS = {
    "render tiles": r'"(tileId|tileSpecs|\w+IdToSpecMap|mipmapLevels)"',
    "render matches": r'"(pId|qId|matches)"',
    "temca": r'"(img_path|temca_id|camera_info)"',
    "settings": f'"{settings_file.FORMAT}"',
}
_RENDER_KEY = re.compile(r'"(tileId|pId|qId)"\s*:')


def recognise(path: Path) -> str | None:
    """Name the format of a file, or give None. A file that cannot be read is an error."""
    try:
        if path.is_dir():
            return "folder"
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise MontageError(f"{path}: cannot be read: {cause(error)}.") from None
    if start == b"PK\x03\x04":
        return "project"
    if start in TIFF_MARKS:
        return "serialem stack" if _has_montage_mdoc(path) else "ome"
    if is_mrc(path):
        if _has_montage_mdoc(path):
            return "serialem stack"
        return "mrc montage" if imod.has_pieces(path) else None
    return "piece list" if imod.stack_of(path) else _kind_of_text(path)


def _kind_of_text(path: Path) -> str | None:
    head = read_utf8(path, _HEAD_BYTES).decode(errors="replace")
    if not head.strip():
        raise MontageError(f"{path}: the file is empty.")
    # Keys show JSON even under a comment or a title, which its reader can then name as the fault.
    if re.match(r'\s*(\[\s*([\[\]{]|$)|\{\s*("|\}|$))', head) or _RENDER_KEY.search(head):
        hits = [
            (found.start(), kind)
            for kind, key in _JSON_KEYS.items()
            if (found := re.search(key, head))
        ]
        return min(hits, default=(0, "json"))[1]
    if re.match(r"\s*<", head) and "<OME" in head:
        return "ome"
    return _text_format(head) or ("json" if path.suffix.lower() == ".json" else None)


def _has_montage_mdoc(stack: Path) -> bool:
    """Say whether an ``.mdoc`` describes a stack as a montage; single images have one too."""
    mdoc = serialem.mdoc_of(stack)
    return mdoc is not None and b"piececoordinates" in read_utf8(mdoc, _HEAD_BYTES).lower()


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
    lines = [line for line in re.split(r"\r*\n|\r", head)[:HEAD_LINES] if len(line) < 4096]
    join_quoted(lines)
    tests = {
        "match table": lambda: point_matches.COLUMNS.header(lines),
        "serialem": lambda: any(map(serialem.BLOCK.match, lines)),
        "fiji": lambda: any(map(fiji.TILE_LINE.match, lines)),
        "layout": lambda: karsh_layout.first_tile_line(lines),
        "position table": lambda: tables.COLUMNS.header(lines),
        "feabas": lambda: any(
            tables.FEABAS_HEADER.match(n) or tables.coordinate_row(n) for n in lines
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
        "layout": lambda: karsh_layout.read_layout(path),
        "folder": lambda: _read_folder(path, reading),
        "fiji": lambda: fiji.read_tile_configuration(path),
        "serialem": lambda: serialem.read_serialem(path),
        "serialem stack": lambda: serialem.read_serialem(serialem.mdoc_of(path) or path, path),
        "mrc montage": lambda: imod.read_stack(path, reading.columns),
        "piece list": lambda: imod.read_stack(imod.stack_of(path) or path, reading.columns),
        "temca": lambda: read_temca(path),
        "feabas": lambda: tables.read_feabas(path, reading.pixel_size),
        "position table": lambda: tables.read_position_table(path, reading.pixel_size),
        "ome": lambda: ome.read_ome(path, [path], reading.pixel_size),
    }
    if kind is None and is_mrc(path):
        return imod.read_stack(path, reading.columns)
    if kind not in readers:
        raise MontageError(
            f"{path}: this is no tile file that napari-montage knows. "
            "A table of tiles needs a header row with the columns file, x, y."
        )
    return readers[kind]()


def _read_folder(path: Path, reading: Reading) -> TileList:
    """Prefer the stage positions in the images to a grid, unless one is asked for."""
    contents = folder.contents_of(path)
    first = path / contents.tiles[0]
    if reading.columns or not ome.has_positions(first):
        return folder.read_folder(path, contents)
    # With positions, a name unlike the others' does not matter.
    fellows = [name for name in contents.unlike if ome.are_alike(first, path / name)]
    files = [path / name for name in contents.tiles + fellows]
    listing = ome.read_ome(path, files, reading.pixel_size)
    contents.enter_others(listing, path)
    return listing


def read_matches(path: Path) -> MatchList:
    """Read point matches in either format, from a file or from all such files in a folder."""
    kind = recognise(path)
    if kind == "folder":
        listing = MatchList(path)
        listing.files = _match_files(path)
        for file in listing.files:
            part = read_matches(file)
            part.values()  # A fault is named with its own file.
            listing.extend(part)
        return listing
    if kind in ("render matches", "json"):
        return point_matches.read_render_matches(path)
    if kind in ("match table", None):
        return point_matches.read_match_table(path)
    if kind == "layout":  # Any rows of many numbers look like one.
        raise MontageError(
            f"{path}: this is a layout of tiles, or a table of matches without the header row "
            f"{', '.join(point_matches.COLUMNS.required)}."
        )
    content = {"settings": "settings", "project": "a project"}.get(kind or "", "tiles")
    raise MontageError(f"{path}: this file holds {content}, not matches.")


def _match_files(path: Path) -> list[Path]:
    """List the files of matches, and unknown ones that end like them: they may be damaged."""
    try:
        files = [p for p in path.iterdir() if p.is_file() and not p.name.startswith(".")]
    except OSError as error:
        raise MontageError(f"{path}: cannot be read: {cause(error)}.") from None
    kinds = {}
    for file in sorted(files, key=lambda file: natural(file.name)):
        if not file.name.lower().endswith(folder.IMAGE_SUFFIXES):
            kinds[file] = _kind_among_matches(file)
    suffixes = {file.suffix for file, kind in kinds.items() if kind in MATCH_FORMATS}
    if not suffixes:
        raise MontageError(f"{path}: the folder holds no files of point matches.")
    return [
        file
        for file, kind in kinds.items()
        if kind in MATCH_FORMATS or (kind in (None, "json") and file.suffix in suffixes)
    ]


def _kind_among_matches(file: Path) -> str | None:
    try:
        kind = recognise(file)
        if kind in ("render matches", "json"):
            head = read_utf8(file, _HEAD_BYTES)
            if head.lstrip().startswith(b"{") and b'"pId"' not in head:
                return "report"
    except MontageError:
        return None
    return kind
