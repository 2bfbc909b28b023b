"""What the scanning microscopes of FEI (Thermo Fisher) and Zeiss note in their TIFF files."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .header import open_image
from .tiff import open_tiff

_NM_IN = {"pm": 1e-3, "nm": 1.0, "µm": 1e3, "um": 1e3, "mm": 1e6, "m": 1e9}
_ZEISS_REFERENCE_WIDTH = 1024
"""Zeiss's ``ap_pixel_size`` is that of an image of so many columns, whatever the file has."""
_FEI_XML_TAG = 34683


@dataclass(frozen=True, kw_only=True)
class SemTags:
    """The tags of one image. What they do not state is None.

    Attributes
    ----------
    stage_nm
        The stage's x and y. FEI's y points up, and is negated here; Zeiss's are as written.
    scan_degrees
        How far the scan is turned against the stage.
    bar_px
        The rows of the data bar, at the bottom. Zeiss draws one over the picture, and is silent.
    """

    maker: str
    pixel_nm: float | None
    stage_nm: tuple[float, float] | None
    scan_degrees: float = 0.0
    bar_px: int | None = None


def sem_tags(path: str) -> SemTags | None:
    """Read the tags of a TIFF file, or give None. This never raises."""
    if not path.lower().endswith((".tif", ".tiff")):
        return None
    # A file that cannot be read is named when its pixels are.
    with suppress(Exception), open_image(path) as (file, _), open_tiff(file) as tiff:
        page = tiff.pages.first
        if tiff.sem_metadata:
            return _zeiss(tiff.sem_metadata, page.imagewidth)
        if tiff.fei_metadata and "Scan" in tiff.fei_metadata:
            return _fei(tiff.fei_metadata, page.imagewidth, page.imagelength)
        if _FEI_XML_TAG in page.tags:
            return _fei_xml(str(page.tags[_FEI_XML_TAG].value))
    return None


def _scaled(value: Any, factor: float) -> float | None:
    """Multiply a value, unless it is blank, a word or not finite."""
    try:
        product = float(value) * factor
    except (TypeError, ValueError):
        return None
    return product if math.isfinite(product) else None


def _point(x: float | None, y: float | None) -> tuple[float, float] | None:
    return None if x is None or y is None else (x, y)


def _positive(value: float | None) -> float | None:
    return value if value and value > 0 else None


def _fei(groups: Mapping[str, Any], width: int, height: int) -> SemTags:
    def number(group: str, key: str, factor: float = 1.0) -> float | None:
        return _scaled(groups.get(group, {}).get(key), factor)

    # An image that was resized or cut keeps its tags, which then no longer describe it.
    as_scanned = number("Image", "ResolutionX") in (None, width)
    rows = number("Image", "ResolutionY")
    turn = number("Beam", "ScanRotation") or number("EBeam", "ScanRotation") or 0.0
    return SemTags(
        maker="FEI",
        pixel_nm=_positive(number("Scan", "PixelWidth", 1e9)) if as_scanned else None,
        stage_nm=_point(number("Stage", "StageX", 1e9), number("Stage", "StageY", -1e9)),
        scan_degrees=math.degrees(turn),
        bar_px=height - int(rows) if as_scanned and rows and height / 2 < rows <= height else None,
    )


def _fei_xml(text: str) -> SemTags:
    def nanometres(parent: str, axis: str, sign: int = 1) -> float | None:
        inside = re.search(rf"<{parent}\b.*?</{parent}>", text, re.DOTALL)
        value = inside and re.search(rf"<{axis}\b[^>]*>([^<]*)", inside[0])
        return _scaled(value[1], sign * 1e9) if value else None

    return SemTags(
        maker="FEI",
        pixel_nm=_positive(nanometres("PixelSize", "X")),
        stage_nm=_point(nanometres("StagePosition", "X"), nanometres("StagePosition", "Y", -1)),
    )


def _zeiss(entries: Mapping[str, Any], width: int) -> SemTags:
    """Interpret entries of a label, a value and perhaps a unit."""

    def nanometres(key: str, factor: float = 1.0) -> float | None:
        _, value, unit = (*entries.get(key, ()), None, None, None)[:3]
        return _scaled(value, _NM_IN[unit] * factor) if unit in _NM_IN else None

    pixel = (
        nanometres("ap_image_pixel_size")
        or nanometres("ap_width", 1 / width)
        or nanometres("ap_pixel_size", _ZEISS_REFERENCE_WIDTH / width)
    )
    is_turned = entries.get("dp_scan_rot", ("", True))[1] not in (False, "Off")
    turn = _scaled(entries.get("ap_scanrotation", ("", 0))[1], 1.0)
    return SemTags(
        maker="Zeiss",
        pixel_nm=_positive(pixel),
        stage_nm=_point(nanometres("ap_stage_at_x"), nanometres("ap_stage_at_y")),
        scan_degrees=turn if turn and is_turned else 0.0,
    )
