"""An MRC stack of pieces without an ``.mdoc``: placed by a piece list, its header, or a grid."""

from __future__ import annotations

import os
import re
import struct
from pathlib import Path

import numpy as np

from napari_montage.core.errors import MontageError, count
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.files import existing_beside
from napari_montage.formats.base.listing import ListedTile, TileList, at_position, name_by_file
from napari_montage.formats.base.registry import Handlers, TileRequest
from napari_montage.formats.base.table import is_blank
from napari_montage.formats.base.text import read_lines
from napari_montage.formats.probe import Probe
from napari_montage.images.files.header import is_mrc, naming_faults, open_image
from napari_montage.images.files.mrc import Stack

Piece = tuple[int, int, int]
"""The x and y of a frame's first pixel, and its section."""

_FIELD_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)
"""What each flag adds to a frame's record in SerialEM's extended header, from the lowest bit."""
_TILT_FLAG, _PIECE_FLAG = 1, 2
_RECORD_OFFSET = 128
"""Where the header gives the bytes of a frame's record, and the flags."""
_RAW = (".st", ".mrc")
"""The suffixes of a stack as it was acquired."""
_PIECE_LINE = re.compile(r"\s*(-?\d{1,9})[\s,;]+(-?\d{1,9})[\s,;]+(-?\d{1,9})[\s,;]*")


def _is_list_of(piece_list: Path, stack: Path) -> bool:
    """Say whether a file is named ``NAME.pl`` or ``NAME.mrc.pl`` after a stack, in any case."""
    names = (f"{stack.stem}.pl".casefold(), f"{stack.name}.pl".casefold())
    return piece_list.name.casefold() in names


def stack_of(piece_list: Path) -> Path | None:
    """Find the MRC file of a piece list: the one with its name, or else the folder's only one."""
    if piece_list.suffix.lower() != ".pl":
        return None
    # IMOD gives the blended and the aligned stack the same stem, so the raw one comes first.
    files = sorted(piece_list.parent.iterdir(), key=lambda f: (f.suffix.lower() not in _RAW, f))
    if named := next((f for f in files if _is_list_of(piece_list, f) and is_mrc(f)), None):
        return named
    stacks = [file for file in files if file.suffix.lower() in _RAW]
    is_only = len(stacks) == 1 and is_mrc(stacks[0]) and not _list_of(stacks[0])
    return stacks[0] if is_only and _lists_pieces(Probe(piece_list)) else None


def _list_of(stack: Path) -> Path | None:
    return existing_beside(stack, stack.stem, ".pl") or existing_beside(stack, stack.name, ".pl")


def _lists_pieces(probe: Probe) -> bool:
    """Tell a piece list from a Perl script, which has the same suffix."""
    rows = [line for line in probe.lines if not is_blank(line)]
    return probe.path.suffix.lower() == ".pl" and bool(rows and _PIECE_LINE.fullmatch(rows[0]))


def has_pieces(stack: Path) -> bool:
    """Say whether an MRC file comes with the places of its frames."""
    return bool(_list_of(stack)) or bool(_header(stack)[2])


def _header(path: Path) -> tuple[Stack, float, list[Piece]]:
    """Read the layout, the pixel size in nm (0 if unknown), and the pieces that the file holds."""
    from mrcfile.dtypes import HEADER_DTYPE

    with naming_faults(str(path), "it is damaged"), open_image(str(path)) as (file, stack):
        if not isinstance(stack, Stack):
            raise ValueError
        data = file.read(min(stack.start, os.path.getsize(path)))
    order = "<" if int.from_bytes(data[8:12], "little") == stack.frames else ">"
    header = np.frombuffer(data, HEADER_DTYPE.newbyteorder(order), 1)[0]
    # The cell is in ångströms. A spacing of exactly 1 is what is written for an unknown one.
    spacing = float(header["cella"]["x"]) / max(int(header["mx"]), 1)
    length, flags = np.frombuffer(data, order + "i2", 2, _RECORD_OFFSET).tolist()
    # Other programs count integers and reals in these two fields; then they do not add up.
    by_flags = length == sum(size for bit, size in enumerate(_FIELD_BYTES) if flags >> bit & 1)
    records, pieces = data[HEADER_DTYPE.itemsize :], []
    if by_flags and flags & _PIECE_FLAG and len(records) >= length * stack.frames:
        start = 2 * (flags & _TILT_FLAG)
        pieces = [
            struct.unpack_from(order + "HHh", records, start + frame * length)
            for frame in range(stack.frames)
        ]
    return stack, spacing / 10 if spacing != 1 else 0.0, pieces


def _piece_list(path: Path, frames: int) -> list[Piece]:
    pieces = []
    for number, line in enumerate(read_lines(path), 1):
        if found := _PIECE_LINE.fullmatch(line):
            pieces.append((int(found[1]), int(found[2]), int(found[3])))
        elif not is_blank(line):
            raise MontageError(f"{path}, line {number}: this is not three whole numbers, x y z.")
    if len(pieces) != frames:
        raise MontageError(
            f"{path}: {count(len(pieces), 'piece')}, for a stack of {count(frames, 'frame')}."
        )
    return pieces


def read_stack(path: Path, piece_list: Path | None = None) -> TileList:
    """Make a tile of each frame. Without piece coordinates, they go on a grid like a folder's."""
    stack, pixel_size_nm, pieces = _header(path)
    listing = TileList(path=path, format="serialem", pixel_size_nm=pixel_size_nm)
    if piece_list := piece_list or _list_of(path):
        pieces = _piece_list(piece_list, stack.frames)
        listing.other_inputs.append(os.path.abspath(piece_list))
    if not pieces:
        if stack.frames == 1:
            raise MontageError(f"{path}: this is one image. Open its folder instead.")
        if stack.start + stack.frames * stack.height * stack.row_length > 2 * path.stat().st_size:
            raise MontageError(f"{path}: the file is cut short or damaged.")
        listing.format, pieces = "folder", [(0, 0, 0)] * stack.frames
    for frame, (x, y, z) in enumerate(pieces):
        image, size = TileImage(path=path.name, page=frame), (stack.width, stack.height)
        record = f"frame {frame}" if listing.format == "folder" else ""
        listing.add(
            ListedTile(
                id="",
                z=float(z),
                coefficients=at_position(x, y),
                image=image,
                size=size,
                record=record,
            )
        )
    return name_by_file(listing)


def _read_piece_list(request: TileRequest) -> TileList:
    if (stack := stack_of(request.path)) is None:
        raise MontageError(
            f"{request.path}: a piece list names no images. Put its MRC stack beside it, as "
            f"{request.path.stem}.st or {request.path.stem}.mrc."
        )
    return read_stack(stack, request.path)


MONTAGE = Handlers(
    recognises=lambda probe: probe.is_mrc and has_pieces(probe.path),
    read_tiles=lambda request: read_stack(request.path),
)
PIECE_LIST = Handlers(
    recognises=lambda probe: _lists_pieces(probe) or stack_of(probe.path) is not None,
    read_tiles=_read_piece_list,
)
