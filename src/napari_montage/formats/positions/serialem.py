"""SerialEM montages: an ``.mdoc`` beside a stack, or an ``.idoc`` beside TIFF files."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.files import existing_beside
from napari_montage.formats.base.listing import ListedTile, TileList, at_position, name_by_file
from napari_montage.formats.base.registry import Handlers
from napari_montage.formats.base.table import Numbers
from napari_montage.formats.base.text import read_lines, read_utf8
from napari_montage.formats.probe import HEAD_BYTES, Probe
from napari_montage.images.files.header import TIFF_MARKS
from napari_montage.images.files.locate import Finder

BLOCK = re.compile(r"^\s*\[\s*(ZValue|Image)\s*=\s*(.*?)\s*\]\s*$", re.IGNORECASE)
_PLACES = ("alignedpiececoordsvs", "alignedpiececoords", "piececoordinates")


@dataclass(kw_only=True)
class _Block:
    """The lines under one bracket: each key with its line number and its value."""

    kind: str
    name: str
    line: int
    keys: dict[str, tuple[int, str]] = field(default_factory=dict)


def _blocks(path: Path) -> list[_Block]:
    blocks = [_Block(kind="", name="", line=0)]
    for number, line in enumerate(read_lines(path), 1):
        if found := BLOCK.match(line):
            blocks.append(_Block(kind=found[1].lower(), name=found[2], line=number))
        elif line.lstrip().startswith("["):
            blocks.append(_Block(kind="other", name="", line=number))
        elif "=" in line:
            key, _, value = line.partition("=")
            blocks[-1].keys[key.strip().lower()] = number, value.strip()
    return blocks


def mdoc_of(stack: Path) -> Path | None:
    """Find the file that describes a stack of images."""
    return existing_beside(stack, stack.name, ".mdoc") or existing_beside(
        stack, stack.stem, ".mdoc"
    )


def _is_top_down(finder: Finder, name: str) -> bool:
    """Say whether an image has its top row first. Of a missing one, the suffix must tell."""
    if found := finder.find(name):
        with suppress(OSError), open(found[0], "rb") as file:
            return file.read(4).startswith((*TIFF_MARKS, b"\xff\xd8", b"\x89PNG"))
    return name.lower().endswith((".tif", ".tiff", ".jpg", ".jpeg", ".png"))


def read_serialem(path: Path, stack: Path | None = None) -> TileList:
    """Read the pieces, at SerialEM's own aligned positions if a whole section has them.

    SerialEM's y grows upward. MRC stores the bottom row first, so the two agree; TIFF stores
    the top row first, so for it y is negated.
    """
    head, *blocks = _blocks(path)
    pieces, numbers = [block for block in blocks if block.kind != "other"], Numbers(path)

    def read(block: _Block, key: str, length: int) -> list[float]:
        line, text = block.keys.get(key, (block.line, ""))
        if len(parts := text.split()) < length:
            raise MontageError(
                f"{path}, line {line}: {key} is missing or short; the file may be cut off."
            )
        return [numbers.read(part, line, key) for part in parts[:length]]

    if not any("piececoordinates" in piece.keys for piece in pieces):
        raise MontageError(f"{path}: no image has PieceCoordinates, so this is not a montage.")
    listing = TileList(path=path, format="serialem")
    sections = [read(piece, "piececoordinates", 3)[2] for piece in pieces]
    lacking = {
        (z, key)
        for z, piece in zip(sections, pieces, strict=True)
        for key in _PLACES
        if key not in piece.keys
    }
    size = None
    if "imagesize" in head.keys:
        width, height = read(head, "imagesize", 2)
        size = width, height
    beside = stack or path.with_suffix("")  # The stack keeps this name when both are renamed.
    stack_name = (
        beside.name
        if beside.is_file() or "imagefile" not in head.keys
        else head.keys["imagefile"][1]
    )
    first_image = pieces[0].name if pieces[0].kind == "image" else stack_name
    y_sign = -1 if _is_top_down(Finder([path.parent]), first_image) else 1
    for z, piece in zip(sections, pieces, strict=True):
        x, y = read(piece, next(key for key in _PLACES if (z, key) not in lacking), 2)
        if piece.kind == "image":
            image = TileImage(path=piece.name)
        elif (frame := numbers.read(piece.name, piece.line, "ZValue")) < 0 or frame % 1:
            raise MontageError(f"{path}, line {piece.line}: ZValue {piece.name} is no frame.")
        else:
            image = TileImage(path=stack_name, page=int(frame))
        listing.add(
            ListedTile(id="", z=z, coefficients=at_position(x, y_sign * y), image=image, size=size)
        )
    if owner := next((block for block in (head, *pieces) if "pixelspacing" in block.keys), None):
        listing.pixel_size_nm = read(owner, "pixelspacing", 1)[0] / 10
    return name_by_file(listing)


def _is_described_stack(probe: Probe) -> bool:
    """Say whether an ``.mdoc`` describes a stack as a montage; single images have one too."""
    if not (probe.is_tiff or probe.is_mrc) or (mdoc := mdoc_of(probe.path)) is None:
        return False
    return b"piececoordinates" in read_utf8(mdoc, HEAD_BYTES).lower()


MDOC = Handlers(
    recognises=lambda probe: any(map(BLOCK.match, probe.lines)),
    read_tiles=lambda request: read_serialem(request.path),
)
STACK = Handlers(
    recognises=_is_described_stack,
    read_tiles=lambda request: read_serialem(mdoc_of(request.path) or request.path, request.path),
)
