"""The two XML files of Thermo Fisher MAPS: the project, and each tile set's stitching data."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

from napari_montage.formats.base.xml_text import read_xml

from .acquisition import checked_pixel_size, last_part, number_in

PROJECT_FILE, STITCHING_FILE = "MapsProject.xml", "StitchingData.xml"
_NM_IN_METRE = 1e9


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A tile set as the project describes it. What the project does not state is None or empty.

    Attributes
    ----------
    folder, metadata_folder
        Where its tiles and its stitching data are, as Windows paths from the project's folder.
    width, height
        Of a tile's picture in pixels, without a data bar.
    overlap_x, overlap_y
        Shares of a tile.
    """

    folder: str = ""
    metadata_folder: str = ""
    pixel_nm: float | None = None
    width: float | None = None
    height: float | None = None
    overlap_x: float | None = None
    overlap_y: float | None = None


@dataclass(frozen=True, kw_only=True)
class Stitching:
    """The folder of a tile set as it was on the microscope, and each image's corner in pixels."""

    folder: str
    places: dict[str, tuple[float, float]]


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _value(parent: Element, name: str, place: str) -> float | None:
    """Read a number from the attribute ``Value`` of a child, or else from its first text."""
    element = parent.find("/".join(f"{{*}}{part}" for part in name.split("/")))
    if element is None:
        return None
    attributes = [text for key, text in element.items() if key.rpartition("}")[2] == "Value"]
    text = next((text for text in (*attributes, *element.itertext()) if text.strip()), None)
    return None if text is None else number_in(text, f"{place}: {name}")


def _plan(path: Path, element: Element) -> Plan:
    folder = _text(element, "{*}displayName")
    place = f"{path}, tile set {last_part(folder)!r}"
    tile_m, total_m, pixel_m, columns, across, down, width, height = (
        _value(element, name, place)
        for name in (
            *("tileHfw", "totalHfw", "pixelSize", "columns", "overlapHorizontal"),
            *("overlapVertical", "scanResolution/width", "scanResolution/height"),
        )
    )
    if tile_m and width and not pixel_m:
        pixel_m = tile_m / width
    overlap_x = None if across is None else across / 100
    if tile_m and total_m and columns and columns > 1:  # The percentage may have been rounded.
        overlap_x = 1 - (total_m - tile_m) / (columns - 1) / tile_m
    return Plan(
        folder=folder,
        metadata_folder=_text(element, "{*}metaDataLocation"),
        pixel_nm=checked_pixel_size(pixel_m * _NM_IN_METRE, path) if pixel_m else None,
        width=width,
        height=height,
        overlap_x=overlap_x,
        overlap_y=None if down is None else down / 100,
    )


def read_plans(path: Path) -> list[Plan]:
    """List the tile sets of a project: the elements with a name, columns and rows."""
    return [
        _plan(path, element)
        for element in read_xml(path).iter()
        if all(_text(element, f"{{*}}{name}") for name in ("displayName", "columns", "rows"))
    ]


def read_stitching(path: Path) -> Stitching:
    """Read where the stage put the tiles, or else, if it is not said, where MAPS moved them."""
    root = read_xml(path)
    tiles = {
        last_part(name): element
        for element in root.iter()
        if (name := _text(element, "{*}ImageFileName"))
    }
    kind = "UnalignedPosition"
    if any(tile.find(f"{{*}}PositioningDetails/{{*}}{kind}/*") is None for tile in tiles.values()):
        kind = "CalculatedPosition"
    places = {}
    for name, tile in tiles.items():
        at = f"{{*}}PositioningDetails/{{*}}{kind}/{{*}}"
        x, y = (
            number_in(
                _text(tile, at + axis) or _text(tile, at + axis.upper()),
                f"{path}, tile {name!r}: the {axis} of {kind}",
            )
            for axis in "xy"
        )
        places[name] = x, y
    return Stitching(folder=_text(root, ".//{*}TileImageFolder"), places=places)
