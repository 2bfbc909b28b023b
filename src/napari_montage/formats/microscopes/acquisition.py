"""What the readers of acquisitions share: rows, numbers, names, and what they leave out."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from napari_montage.core.errors import MontageError, count
from napari_montage.core.records.ledger import Kind, Omission, some_names
from napari_montage.formats.base.files import MAX_COORDINATE, cause
from napari_montage.formats.base.listing import TileList
from napari_montage.formats.base.table import is_blank, is_number, splits
from napari_montage.formats.base.text import read_lines
from napari_montage.formats.base.units import MAX_PIXEL_NM
from napari_montage.formats.folders.names import natural

Row = TypeVar("Row")
IMAGE_ENDING = r"(?:\.ome)?\.(?:tiff?|png|bmp|jpe?g)"
"""A pattern for the suffixes of the images that microscopes write."""
_IMAGE = re.compile(IMAGE_ENDING + r"\b", re.IGNORECASE)
_SECTION = re.compile(r"(?<![^\W\d_])(?:s|z|sec|section|slice)[-_ ]?(\d{1,9})(?!\d)", re.IGNORECASE)
_MIN_PIXEL_NM = 1e-6
"""No microscope has smaller pixels, and positions that are divided by less would overflow."""


def last_part(path: str) -> str:
    """Give the name in a path with either kind of slash."""
    return path.replace("\\", "/").rpartition("/")[2]


def bare_name(path: str) -> str:
    """Give the name of an image without its folders and its suffixes."""
    return re.sub(IMAGE_ENDING + "$", "", last_part(path), flags=re.IGNORECASE)


def folder_of(file: Path) -> Path:
    """Give a file's folder, spelled so that it has a name and parents."""
    return Path(os.path.abspath(file)).parent


def names_in(folder: Path) -> list[str]:
    """List a folder in natural order, without hidden files."""
    try:
        return sorted((name for name in os.listdir(folder) if name[0] != "."), key=natural)
    except OSError as error:
        raise MontageError(f"{folder}: cannot be read: {cause(error)}.") from None


def child(folder: Path, name: str) -> Path | None:
    """Find a file or folder by its name, in any letter case."""
    alike = (own for own in names_in(folder) if own.casefold() == name.casefold())
    return next((folder / own for own in alike), None)


def section_in(*names: str) -> int | None:
    """Find the section in the first name that states one, as ``S012`` and ``Section 12`` do."""
    return next((int(found[-1]) for name in names if (found := _SECTION.findall(name))), None)


def image_row(line: str, image: re.Pattern[str], numbers: int) -> list[str] | None:
    """Split a line into a path that ends in a pattern, and so many numbers after it."""
    if not _IMAGE.search(line):
        return None
    for delimiter, fields in splits(line):
        path, rest = " ".join(fields[:-numbers]), fields[-numbers:]
        is_one_path = len(fields) == numbers + 1 or delimiter == " "
        if is_one_path and all(map(is_number, rest)) and image.search(path):
            return [path, *rest]
    return None


def rows_of(
    listing: TileList, path: Path, parse: Callable[[str], Row | None], what: str
) -> Iterator[tuple[int, Row]]:
    """Yield the number of each line that lists a tile, and what ``parse`` makes of it.

    Titles above the first tile are passed over. Any other line is refused for not being ``what``.
    """
    has_begun, commented = False, []
    for number, line in enumerate(read_lines(path), 1):
        if is_blank(line):
            if parse(line.lstrip("# \t")) is not None:
                commented.append(f"{path.name}, line {number}")
        elif (row := parse(line)) is not None:
            has_begun = True
            yield number, row
        elif has_begun or _IMAGE.search(line):
            raise MontageError(f"{path}, line {number}: this is not {what}.")
    listing.add_commented(commented)


def number_in(text: str | None, place: str) -> float:
    """Read a number of a document, with a decimal point or comma. ``place`` names it."""
    if text is None or not text.strip():
        raise MontageError(f"{place} is missing.")
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not abs(value) <= MAX_COORDINATE:
        raise MontageError(f"{place} {text.strip()[:40]!r} is not a usable number.")
    return value


def checked_pixel_size(size_nm: float, path: Path) -> float:
    """Give back the pixel size that a file states, unless no microscope can have it."""
    if not _MIN_PIXEL_NM < size_nm < MAX_PIXEL_NM:
        raise MontageError(f"{path}: a pixel size of {size_nm:g} nm cannot be right.")
    return size_nm


def leave_out(
    listing: TileList,
    names: Sequence[str],
    noun: str,
    why: str,
    *,
    asked: bool,
    kind: Kind = "file",
    remedy: str = "",
) -> None:
    """Enter some parts of an acquisition into the ledger. ``why`` follows their number and noun.

    What nobody wants in a montage, such as an overview or a failed take, counts as ``asked``.
    """
    if names:
        shown = tuple(name.encode(errors="backslashreplace").decode() for name in names)
        text = f"Left out {count(len(shown), noun)} {why}: {some_names(shown)}. {remedy}".strip()
        listing.omissions.append(
            Omission(kind=kind, number=len(shown), text=text, names=shown, asked=asked)
        )


def leave_out_retaken(listing: TileList, names: Sequence[str]) -> None:
    """Enter the images that a later one of the same place replaces."""
    leave_out(listing, names, "earlier take", "of retaken tiles", asked=True, kind="tile")


def add_inputs(listing: TileList, files: Iterable[Path]) -> None:
    """Record further files of the acquisition, so that no output replaces them."""
    listing.other_inputs += map(os.path.abspath, files)


def move_to_corner(listing: TileList) -> None:
    """Move each section to the origin. Its place on the wafer says nothing of the tissue's."""
    corners: dict[float, tuple[float, float]] = {}
    for tile in listing.tiles:
        left, top = corners.get(tile.z, (math.inf, math.inf))
        corners[tile.z] = min(left, tile.coefficients[0]), min(top, tile.coefficients[1])
    for tile in listing.tiles:
        (x, y, *linear), (left, top) = tile.coefficients, corners[tile.z]
        tile.coefficients = (x - left, y - top, *linear)
