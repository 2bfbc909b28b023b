"""The attributes that make a Zarr group an OME-Zarr image. They are alike in 0.4 and 0.5."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_montage.core.records.layers import AXES
from napari_montage.images.canvas import Canvas

from .contents import WHITE, Axes, Place

_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}


def leading_axes(canvas: Canvas, axes: Axes) -> dict[str, int]:
    """Give the length of each axis before y and x. The colours of RGB lie along c."""
    lengths = axes.written | ({"c": canvas.channels[0]} if canvas.channels else {})
    return {axis: lengths[axis] for axis in AXES if axis in lengths}


def multiscale(canvas: Canvas, place: Place, axes: Axes) -> dict[str, Any]:
    """Describe the axes, and put each level where it lies in the world.

    Without a pixel size, x and y are in world pixels.
    """
    size, layers = canvas.pixel_size_nm, axes.layers
    spacings = {"t": layers.time_step_s, "c": None, "z": layers.plane_step_nm, "y": size, "x": size}
    leading = list(leading_axes(canvas, axes))
    described = [{"name": axis, "type": _TYPES[axis]} for axis in (*leading, "y", "x")]
    for axis in described:
        if spacings[axis["name"]]:
            axis["unit"] = "second" if axis["name"] == "t" else "nanometer"

    pitch = (size or place.step) * np.array([axes.pixel_aspect, 1.0])
    first = pitch * place.in_own_pixels
    datasets = []
    for level in range(len(canvas.shapes)):
        scale = [spacings[axis] or 1.0 for axis in leading] + (pitch * 2**level).tolist()
        translation = [0.0] * len(leading) + (first + pitch * (2**level - 1) / 2).tolist()
        steps = [
            {"type": "scale", "scale": scale},
            {"type": "translation", "translation": translation},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    return {"name": "mosaic", "axes": described, "datasets": datasets}


def omero(canvas: Canvas, axes: Axes, extremes: Mapping[int, list[float]]) -> dict[str, Any]:
    """Give the attribute with the channels' names and colours, if there is anything to say.

    Parameters
    ----------
    extremes
        By channel, values that its display range is to hold.
    """
    if not axes.has_channels or canvas.channels:
        return {}
    layers, channels = axes.layers, []
    for number, colour in enumerate(layers.colours or [WHITE] * layers.channels):
        values = extremes.get(number, [0.0])
        low, high = min(values), max(values)
        window = {"start": low, "end": high if high > low else low + 1}
        if canvas.dtype.kind == "f":
            window |= {"min": window["start"], "max": window["end"]}
        else:
            window |= {"min": np.iinfo(canvas.dtype).min, "max": np.iinfo(canvas.dtype).max}
        label = {"label": layers.names[number]} if layers.names else {}
        shown = {"color": bytes(colour).hex().upper(), "active": True, "window": window}
        channels.append(label | shown)
    return {"omero": {"channels": channels, "rdefs": {"model": "color"}}}
