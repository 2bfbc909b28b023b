"""The layers that OME-XML describes, in one file or in several."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from napari_montage.core.records.layers import Colour, Frames
from napari_montage.formats.base.units import nanometres, seconds

from .stack import Facts, Stack, runs_of, stack_of

_RGB_SAMPLES = (3, 4)
"""A channel with so many samples is RGB, with or without alpha."""


def ome_stack(pixels: Element, files: Mapping[Element, str], own: str, number: int) -> Stack:
    """Read a ``Pixels`` element. Numbers that make no sense raise `ValueError`.

    Parameters
    ----------
    files
        The file that each ``TiffData`` element means.
    own
        The one among them that is the tile's own.
    number
        The place of the image in the document. It tells the pages if nothing else does.
    """
    channels = pixels.findall("{*}Channel")
    samples = int(channels[0].get("SamplesPerPixel", 1)) if channels else 1
    order = pixels.get("DimensionOrder", "XYZCT").upper()[:1:-1]
    if sorted(order) != sorted("TCZ") or samples < 1:
        raise ValueError("its DimensionOrder or SamplesPerPixel is none of OME's")
    sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in order}
    sizes["C"] = max(sizes["C"] // samples, 1)
    is_rgb = samples in _RGB_SAMPLES
    frames = Frames(
        axes=order.lower(), lengths=tuple(sizes.values()), samples=1 if is_rgb else samples
    )
    facts = Facts(
        names=[channel.get("Name") or channel.get("Fluor") for channel in channels],
        colours=[_colour(channel.get("Color", "")) for channel in channels],
        plane_step_nm=_length(pixels, "Z"),
        time_step_s=float(pixels.get("TimeIncrement", 0))
        * seconds(pixels.get("TimeIncrementUnit", "s")),
    )
    stack = stack_of(frames, facts, is_rgb=is_rgb)
    places = _places(pixels, files, sizes) or [
        (own, number * frames.number + frame) for frame in range(frames.number)
    ]
    runs = runs_of(place and ("" if place[0] == own else place[0], place[1]) for place in places)
    wide, high = _length(pixels, "X"), _length(pixels, "Y")
    return replace(
        stack,
        frames=replace(stack.frames, runs=runs),
        page=next((run.page for run in runs if run.file == ""), None),
        pixel_nm=(wide, high or wide) if wide else None,
    )


def _places(
    pixels: Element, files: Mapping[Element, str], sizes: dict[str, int]
) -> list[tuple[str, int] | None]:
    """Give the file and page of each frame; an empty list if no ``TiffData`` says any."""
    total, blocks = math.prod(sizes.values()), pixels.findall("{*}TiffData")
    places: list[tuple[str, int] | None] = [None] * total if blocks else []
    for data in blocks:
        index = [int(data.get(f"First{axis}", 0)) for axis in sizes]
        if any(at >= size for at, size in zip(index, sizes.values(), strict=True)):
            continue  # Some writers count each sample of RGB as a channel.
        first = int(np.ravel_multi_index(index, tuple(sizes.values())))
        stated = int(data.get("PlaneCount", 1 if "IFD" in data.attrib else total))
        for step in range(min(stated, total - first)):
            places[first + step] = files[data], int(data.get("IFD", 0)) + step
    return places


def _length(pixels: Element, axis: str) -> float | None:
    unit = nanometres(pixels.get(f"PhysicalSize{axis}Unit", "µm")) or 0.0
    length = float(pixels.get(f"PhysicalSize{axis}", 0)) * unit
    return length if 0 < length < math.inf else None


def _colour(text: str) -> Colour | None:
    """Unpack red, green, blue and alpha from a signed integer of 32 bits."""
    if not re.fullmatch(r"-?\d{1,10}", text):
        return None
    red, green, blue, _ = (int(text) % 2**32).to_bytes(4, "big")
    return red, green, blue
