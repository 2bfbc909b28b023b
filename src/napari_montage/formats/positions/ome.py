"""Stage positions in OME-TIFF files, or in their companion file."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.listing import ListedTile, TileList, name_by_file
from napari_montage.formats.base.registry import Handlers
from napari_montage.formats.base.units import PIXEL, nanometres
from napari_montage.formats.folders.names import numbering, refuse_layers
from napari_montage.formats.probe import Probe
from napari_montage.formats.stacks.by_name import gather_listed
from napari_montage.formats.stacks.in_ome import ome_stack
from napari_montage.formats.stacks.stack import Stack

from .ome_files import FileSet
from .stretching import aspect_of

_NO_UNIT = "reference frame"


class NoPositions(MontageError):
    """All images state the same place, which is what software writes that knows none."""


@dataclass(frozen=True, kw_only=True)
class PlacedImage:
    """One OME image. ``x`` and ``y`` are in its own pixels, whose two sides are 0 if unknown."""

    name: str
    image: TileImage
    x: float
    y: float
    height_nm: float | None
    size: tuple[float, float]
    pixel_nm: tuple[float, float]
    unitless: bool
    stack: Stack


def _images_of(path: Path) -> list[Element]:
    try:
        is_tiff = path.suffix.lower() in (".tif", ".tiff")
        root = FileSet(path.parent).document(path) if is_tiff else None
    except MontageError:
        return []
    return [] if root is None else root.findall("{*}Image")


def has_positions(path: Path) -> bool:
    """Say whether a file is an OME-TIFF with stage positions."""
    return any(_place(image, "X") for image in _images_of(path))


def are_alike(first: Path, second: Path) -> bool:
    """Say whether two OME-TIFFs both have positions, for images of one size and pixel size."""
    keys = ("SizeX", "SizeY", "PhysicalSizeX")
    formats = [
        {
            tuple(map(pixels.get, keys))
            for image in _images_of(path)
            if _place(image, "X")
            for pixels in image.findall("{*}Pixels")
        }
        for path in (first, second)
    ]
    return bool(formats[0] & formats[1])


def _first(elements: list[Element], prefix: str) -> Element | None:
    """Pick the element about the first plane, channel and time, wherever it is listed."""
    return min(elements, key=lambda e: [e.get(prefix + a, "0") != "0" for a in "ZCT"], default=None)


def _place(image: Element, axis: str) -> tuple[str, str] | None:
    """Find a position and its unit, on the first plane or else on the stage label."""
    for element, key in (
        (_first(image.findall("{*}Pixels/{*}Plane"), "The"), f"Position{axis}"),
        (image.find("{*}StageLabel"), axis),
    ):
        if element is not None and key in element.attrib:
            return element.attrib[key], element.get(f"{key}Unit", _NO_UNIT)
    return None


def _length(unit: str) -> float:
    if (length := nanometres("µm" if unit.lower() == _NO_UNIT else unit)) is None:
        raise ValueError(f"the unit {unit!r} is unknown")
    return length


def read_ome(path: Path, files: Sequence[Path], pixel_size_nm: float) -> TileList:
    """Read a tile for each OME image of some files. Files of one set repeat the same XML."""
    listing, file_set = TileList(path=path, format="ome"), FileSet(files[0].parent)
    images: dict[TileImage, PlacedImage] = {}
    described: set[str] = set()
    for file in files:
        if file.name in described:
            continue
        if (root := file_set.document(file)) is None:
            if file == path:
                raise MontageError(
                    f"{file}: this is one image without stage positions. Open its folder instead."
                )
            raise MontageError(
                f"{file}: it has no stage position, unlike {files[0].name}. Move it away, or open "
                "the folder with a grid (--columns)."
            )
        names = file_set.files_of(root, file)
        described.update(names.values())
        for number, element in enumerate(root.findall("{*}Image")):
            try:
                image = _read_image(file, number, element, names, pixel_size_nm)
            except (ValueError, KeyError, ZeroDivisionError) as error:
                raise MontageError(
                    f"{file}, image {number}: its size, position or unit is unusable ({error})."
                ) from None
            images.setdefault(image.image, image)
    if not images:
        raise MontageError(f"{path}: its OME-XML describes no image.")
    add_placed(listing, list(images.values()))
    return name_by_file(listing)


def _read_image(
    file: Path, number: int, image: Element, names: dict[Element, str], pixel_size_nm: float
) -> PlacedImage:
    pixels, x, y = image.find("{*}Pixels"), _place(image, "X"), _place(image, "Y")
    if pixels is None or x is None or y is None:
        raise MontageError(
            f"{file}, image {number}: it has no stage position. "
            "Open the folder with a grid (--columns)."
        )
    wide, high = (
        float(pixels.get(f"PhysicalSize{a}", 0)) * _length(pixels.get(f"PhysicalSize{a}Unit", "µm"))
        for a in "XY"
    )
    wide, high = wide or high, high or wide
    sides = (pixel_size_nm or wide, (pixel_size_nm or wide) * (high / wide if wide else 1))
    at = []
    for (value, unit), side in zip((x, y), sides, strict=True):
        if (length := _length(unit)) != PIXEL and not side:
            raise MontageError(
                f"{file}, image {number}: it has no pixel size; give one (--pixel-size)."
            )
        at.append(float(value) * (1 if length == PIXEL else length / side))
    z = _place(image, "Z")
    height = float(z[0]) * (_length(z[1]) or 1.0) if z else None
    if not math.isfinite(sum(at) + wide + high + (height or 0)) or min(wide, high) < 0:
        raise ValueError("a number is NaN, infinite or negative")
    if (data := _first(pixels.findall("{*}TiffData"), "First")) is None:
        source = TileImage(path=file.name, page=number)
    else:
        source = TileImage(path=names[data], page=int(data.get("IFD", 0)))
    stack = ome_stack(pixels, names, source.path, number)
    source = replace(source, page=stack.page or source.page)
    size = float(pixels.attrib["SizeX"]), float(pixels.attrib["SizeY"])
    unitless = _NO_UNIT in (x[1].lower(), y[1].lower())
    return PlacedImage(
        name=image.get("Name", ""),
        image=source,
        x=at[0],
        y=at[1],
        height_nm=height,
        size=size,
        pixel_nm=(wide, high),
        unitless=unitless,
        stack=stack,
    )


def add_placed(listing: TileList, images: list[PlacedImage]) -> None:
    """Make tiles in a world of square pixels, as wide as most tiles' are."""
    unit = Counter(image.pixel_nm[0] for image in images).most_common(1)[0][0]
    listing.pixel_size_nm = unit or None
    for image in images:
        wide, high = (aspect_of(unit, side) for side in image.pixel_nm)
        place = (image.x * wide, image.y * high, wide, 0.0, 0.0, high)
        tile = ListedTile(id="", z=0.0, coefficients=place, image=image.image, size=image.size)
        listing.add(replace(tile, stack=image.stack))
    names = _names(images)
    if gather_listed(listing, names):
        rows = {image.image: row for row, image in enumerate(images)}
        kept = [rows[tile.image] for tile in listing.tiles]
        images, names = [images[row] for row in kept], [names[row] for row in kept]
    for tile, z in zip(listing.tiles, _z_values(listing, images, names), strict=True):
        tile.z = z
    if any(image.unitless for image in images):
        listing.notes.append("The stage positions have no unit, and are taken to be in µm.")


def _names(images: list[PlacedImage]) -> list[str]:
    files = [image.image.path for image in images]
    return files if len(set(files)) > 1 else [image.name + ".tif" for image in images]


def _z_values(listing: TileList, images: list[PlacedImage], names: list[str]) -> list[float]:
    """Take the section from the names, or else give the heights that may tell it."""
    places = {(image.x, image.y) for image in images}
    if len(places) < len(images):
        refuse_layers(listing.path, names)
    sections, heights = numbering(names).of("section"), [image.height_nm for image in images]
    # Names may also spell the focus height. Then each tile would be a section of its own.
    if sections is not None and (len(places) < len(images) or len(set(sections)) < len(images)):
        z: list[float] = sections.tolist()
    elif None not in heights and len(set(heights)) > 1:
        z, listing.z_is_height = [height or 0.0 for height in heights], True
    else:
        z = [0.0] * len(images)
    if len(places) == 1 and len(set(z)) < len(images):
        raise NoPositions(
            f"{listing.path}: all stage positions are equal. "
            "Save the tiles as a folder of images, which needs neither positions nor a grid."
        )
    return z


def _is_ome(probe: Probe) -> bool:
    """Take any TIFF: the reader can say what one without positions lacks."""
    is_xml = not probe.is_json and re.match(r"\s*<", probe.text) is not None
    return probe.is_tiff or (is_xml and "<OME" in probe.text)


OME = Handlers(
    recognises=_is_ome,
    is_montage=lambda path: has_positions(path) or path.suffix == ".ome",
    read_tiles=lambda request: read_ome(request.path, [request.path], request.reading.pixel_size),
)
