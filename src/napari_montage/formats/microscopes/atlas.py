"""Zeiss Atlas: a ``.ve-mif`` for each section, beside its tiles."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.listing import ListedTile, TileList, at_position
from napari_montage.formats.base.registry import Handlers
from napari_montage.formats.base.units import nanometres
from napari_montage.formats.base.xml_text import read_xml, root_name
from napari_montage.formats.probe import Probe

from .acquisition import (
    IMAGE_ENDING,
    add_inputs,
    bare_name,
    checked_pixel_size,
    folder_of,
    last_part,
    leave_out,
    leave_out_retaken,
    move_to_corner,
    names_in,
    number_in,
    section_in,
)

_NAME = re.compile(
    r"Tile_r(?P<row>\d{1,9})-c(?P<column>\d{1,9})_(?P<mosaic>.*?)(?:(?<=\d)_\d+)?" + IMAGE_ENDING,
    re.IGNORECASE,
)
_RESULTS = (".ve-updates", ".ve-tie")
"""Atlas's own stitching, which is not read: the seams are measured anew."""
_USUAL_AXES = np.array([[1.0, 0.0], [0.0, -1.0]])
"""The stage's y points up."""
_TURNED_DEGREES = 0.5
"""A smaller angle between the grid and the stage is not worth a note."""


@dataclass(frozen=True, kw_only=True)
class _Take:
    """One image. ``cell`` is its column and row, and ``stage_nm`` its centre if that is known."""

    name: str
    cell: tuple[float, float]
    stage_nm: tuple[float, float] | None


def _length_nm(parent: Element, path: str, usual_unit: str, place: str) -> float | None:
    """Read a length, if it is there. Only direct children count: the autofocus has its own."""
    element = parent.find("/".join(f"{{*}}{name}" for name in path.split("/")))
    if element is None or not (element.text or "").strip():
        return None
    unit = element.get("unit") or element.get("units") or usual_unit
    if not (length := nanometres(unit)):
        raise MontageError(f"{place}: {path} has the unknown unit {unit[:20]!r}.")
    return number_in(element.text, f"{place}: {path}") * length


def _size(root: Element, path: Path) -> tuple[float, float] | None:
    """Read the width and the height of the tiles in pixels, if they are stated."""
    sides = [root.findtext(f"{{*}}TileInfo/{{*}}Tile{side}") for side in ("Width", "Height")]
    if not all(sides):
        return None
    width, height = (number_in(side, f"{path}: the size of the tiles") for side in sides)
    return width, height


def _pixel_size(root: Element, path: Path) -> float:
    stated = _length_nm(root, "PixelSize", "nm", str(path))
    field, size = _length_nm(root, "TileInfo/FOV", "µm", str(path)), _size(root, path)
    if not stated and field and size and size[0]:
        stated = field / size[0]
    if not stated:
        raise MontageError(f"{path}: it states no pixel size; give one (--pixel-size).")
    return checked_pixel_size(stated, path)


def _take(tile: Element, place: str) -> _Take:
    column, row = (number_in(tile.get(key), f"{place}: {key}") for key in ("col", "row"))
    stage = None
    for kind in ("Stage", "TargetStage"):  # The target wins, as it is free of the stage's noise.
        x, y = (_length_nm(tile, kind + axis, "µm", place) for axis in "XY")
        stage = stage if x is None or y is None else (x, y)
    name = last_part((tile.findtext("{*}Filename") or "").strip())
    return _Take(name=name, cell=(column, row), stage_nm=stage)


def _image_axes(cells: Floats, stage: Floats) -> Floats:
    """Find how the images lie on the stage, since columns run along their x and rows along y.

    Parameters
    ----------
    cells, stage : (N, 2) array
        The column and row of each tile, and its place on the stage.

    Returns
    -------
    axes : (2, 2) array
        The images' x and y as rows of unit length. They may be turned and mirrored.
    """
    cells, stage = cells - cells.mean(0), stage - stage.mean(0)
    steps, _, rank, _ = np.linalg.lstsq(cells, stage)
    if rank < 2:
        # One line of tiles does not show a mirror, so the usual axes are only turned.
        turn = np.vdot((cells @ _USUAL_AXES) @ (1, 1j), stage @ (1, 1j))
        cos, sin = np.cos(np.angle(turn)), np.sin(np.angle(turn))
        return _USUAL_AXES @ np.array([[cos, sin], [-sin, cos]])
    left, _, right = np.linalg.svd(steps)
    return left @ right  # The nearest matrix that neither stretches nor shears.


def _corners(listing: TileList, root: Element, takes: list[_Take], pixel_nm: float) -> Floats:
    """Give the ``(N, 2)`` places in pixels: by the stage, or else by the planned overlap."""
    path, cells = Path(listing.path), np.array([take.cell for take in takes])
    places = [take.stage_nm for take in takes]
    if None not in places and len(set(places)) == len(places):
        axes = _image_axes(cells, np.array(places))
        angle = (np.degrees(np.arctan2(axes[0, 1], axes[0, 0])) + 90) % 180 - 90
        if abs(angle) > _TURNED_DEGREES:
            listing.notes.append(f"The mosaic is turned by {abs(angle):.1f}° against the stage.")
        return np.array(places) @ axes.T / pixel_nm
    overlap = [_length_nm(root, f"TileInfo/TileOverlap{axis}um", "µm", str(path)) for axis in "XY"]
    if (size := _size(root, path)) is None or None in overlap:
        raise MontageError(f"{path}: it has neither a stage position for each tile nor an overlap.")
    listing.notes.append("Not every tile has a stage position of its own, so they are on a grid.")
    return cells * (np.array(size) - np.array(overlap) / pixel_nm)


def read_atlas(path: Path, pixel_size_nm: float) -> TileList:
    """Read one mosaic, in the axes of its images."""
    root, listing = read_xml(path), TileList(path=path, format="atlas")
    listing.pixel_size_nm = pixel_nm = pixel_size_nm or _pixel_size(root, path)
    planned = [
        _take(tile, f"{path}, tile {number}")
        for number, tile in enumerate(root.findall("{*}Tiles/{*}Tile"), 1)
    ]
    latest = {take.cell: take for take in planned if take.name}
    if not (takes := list(latest.values())):
        raise MontageError(f"{path}: the mosaic has no tile with a Filename.")

    size = _size(root, path)
    for take, (x, y) in zip(takes, _corners(listing, root, takes, pixel_nm).tolist(), strict=True):
        name, section = bare_name(take.name), section_in(take.name)
        if section is None and (section := section_in(path.stem, folder_of(path).name)) is not None:
            name = f"{name}.{section}"
        image, z = TileImage(path=take.name), float(section or 0)
        listing.add(
            ListedTile(id=name, z=z, coefficients=at_position(x, y), image=image, size=size)
        )
    move_to_corner(listing)

    skipped = [f"r{t.cell[1]:g}-c{t.cell[0]:g}" for t in planned if t.cell not in latest]
    leave_out(listing, skipped, "planned tile", "without an image", asked=True, kind="tile")
    _account_for_others(listing, path, latest, planned)
    return listing


def _account_for_others(
    listing: TileList, path: Path, latest: dict[tuple[float, float], _Take], planned: list[_Take]
) -> None:
    """Enter the images of this mosaic that are no tiles. Others in the folder are not its own."""
    used = {take.name.casefold() for take in latest.values()}
    mosaics = {found["mosaic"] for name in used if (found := _NAME.fullmatch(name))}
    earlier = [take.name for take in planned if take.name and take is not latest[take.cell]]
    known, unlisted = used | {name.casefold() for name in earlier}, []
    for name in names_in(path.parent):
        found = _NAME.fullmatch(name.casefold())
        if found and found["mosaic"] in mosaics and name.casefold() not in known:
            if (int(found["column"]), int(found["row"])) in latest:
                earlier.append(name)
            else:
                unlisted.append(path.with_name(name))
    leave_out_retaken(listing, earlier)
    listing.add_unused(unlisted, f"that {path.name} does not list")
    results = [file for suffix in _RESULTS if (file := path.with_suffix(suffix)).is_file()]
    names = [file.name for file in results]
    leave_out(listing, names, "file", "with Atlas's own stitching", asked=True)
    add_inputs(listing, results)


def _is_mosaic(probe: Probe) -> bool:
    return root_name(probe.text) == "MosaicInfo" and probe.path.suffix.lower() not in _RESULTS


MOSAIC = Handlers(
    recognises=_is_mosaic,
    read_tiles=lambda request: read_atlas(request.path, request.reading.pixel_size),
)
