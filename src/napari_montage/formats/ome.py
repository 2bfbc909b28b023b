"""Stage positions in OME-TIFF files, or in their companion file."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ..core.errors import MontageError
from ..core.tiles import TileImage
from ..images.header import TIFF_MARKS
from .files import read_utf8
from .listing import NANOMETRES, ListedTile, TileList, at_position, name_by_file


def _document(path: Path) -> Element | None:
    """Parse a file's OME-XML, following it to the companion file if it says so."""
    import tifffile

    try:
        with path.open("rb") as file:
            is_tiff = file.read(4) in TIFF_MARKS
        if is_tiff:
            with tifffile.TiffFile(path) as tiff:
                text = tiff.ome_metadata
        else:
            text = read_utf8(path).decode()
        if text and "<!ENTITY" in text:
            raise ValueError
        root = ElementTree.fromstring(text) if text else None
    except (OSError, ValueError, ElementTree.ParseError):
        raise MontageError(f"{path}: the file or its OME-XML is damaged.") from None
    companion = root.find("{*}BinaryOnly") if root is not None and is_tiff else None
    return (
        root
        if companion is None
        else _document(path.with_name(Path(companion.get("MetadataFile", "-")).name))
    )


def has_positions(path: Path) -> bool:
    """Say whether a file is an OME-TIFF with stage positions."""
    try:
        root = _document(path) if path.suffix.lower() in (".tif", ".tiff") else None
    except MontageError:
        return False
    return root is not None and any(_place(image, "X") for image in root.findall("{*}Image"))


def _place(image: Element, axis: str) -> tuple[str, str] | None:
    """Find a position and its unit, on the first plane or else on the stage label."""
    for element, key in (
        (image.find("{*}Pixels/{*}Plane"), f"Position{axis}"),
        (image.find("{*}StageLabel"), axis),
    ):
        if element is not None and key in element.attrib:
            return element.attrib[key], element.get(f"{key}Unit", "reference frame")
    return None


def read_ome(path: Path, files: Sequence[Path], pixel_size_nm: float) -> TileList:
    """Read a tile for each OME image of some files. Files of one set repeat the same XML."""
    listing, seen = TileList(path, "ome"), set()
    for file in files:
        if (file.name, 0) in seen:
            continue
        if (root := _document(file)) is None:
            raise MontageError(
                f"{file}: this is one image without stage positions. Open its folder instead."
            )
        for number, image in enumerate(root.findall("{*}Image")):
            try:
                tile = _tile(listing, file, number, image, pixel_size_nm)
            except (ValueError, KeyError, ZeroDivisionError) as error:
                raise MontageError(
                    f"{file}, image {number}: its size, position or unit is unusable ({error})."
                ) from None
            if (key := (tile.image.path, tile.image.page)) not in seen:
                seen.add(key)
                listing.add(tile)
    if len(listing.tiles) > 1 and len({tile.coefficients for tile in listing.tiles}) == 1:
        raise MontageError(
            f"{path}: all stage positions are equal. Open the folder with a grid (--columns)."
        )
    return name_by_file(listing)


def _tile(
    listing: TileList, file: Path, number: int, image: Element, pixel_size_nm: float
) -> ListedTile:
    pixels, data = image.find("{*}Pixels"), image.find("{*}Pixels/{*}TiffData")
    at = []
    for axis in "XY":
        if pixels is None or (place := _place(image, axis)) is None:
            raise MontageError(
                f"{file}, image {number}: it has no stage position. "
                "Open the folder with a grid (--columns)."
            )
        stated = (
            float(pixels.get(f"PhysicalSize{axis}", 0))
            * NANOMETRES[pixels.get(f"PhysicalSize{axis}Unit", "µm").lower()]
        )
        listing.pixel_size_nm = stated or None
        value, unit = float(place[0]), place[1].lower()
        if unit != "pixel" and not (pixel_size_nm or stated):
            raise MontageError(
                f"{file}, image {number}: it has no pixel size; give one (--pixel-size)."
            )
        if unit == "reference frame":
            listing.notes[:], unit = (
                ["The stage positions have no unit, and are taken to be in µm."],
                "µm",
            )
        at.append(
            value if unit == "pixel" else value * NANOMETRES[unit] / (pixel_size_nm or stated)
        )
    assert pixels is not None
    if not math.isfinite(sum(at)):
        raise ValueError("NaN")
    other = None if data is None else data.find("{*}UUID")
    name = other.get("FileName", file.name) if other is not None else file.name
    # A file that was renamed still calls itself by its old name.
    name = name if file.with_name(Path(name).name).exists() or len(listing.tiles) else file.name
    page = number if data is None else int(data.get("IFD", 0))
    size = float(pixels.attrib["SizeX"]), float(pixels.attrib["SizeY"])
    return ListedTile("", 0.0, at_position(*at), TileImage(name, page=page), size)
