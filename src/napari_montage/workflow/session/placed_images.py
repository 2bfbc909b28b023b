"""Make a project of images that a viewer has placed in its own world."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError, count
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.layers import Colour
from napari_montage.core.records.project import Project
from napari_montage.core.records.tile_images import ArrayLike
from napari_montage.workflow.inputs.arrays import from_arrays
from napari_montage.workflow.inputs.options import restaged

_PLACE_DECIMALS = 3
"""Images whose corners agree to so many decimals of a pixel share a place."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PlacedImage:
    """One image layer of a viewer.

    Attributes
    ----------
    values
        Apart from its channels, ``(y, x)``, ``(z, y, x)`` or ``(t, z, y, x)``; or plain RGB.
    affine : (3, 2) array
        From its pixels to the viewer's world: the terms 1, x and y, for x and y.
    channel_axis
        The axis that counts its own channels, if it has one and is not plain RGB.
    is_in_nm
        Whether that world is in nanometres, and not in a unit without a length.
    colour
        What its brightest value is shown in.
    """

    name: str
    values: ArrayLike
    affine: Floats
    is_rgb: bool = False
    channel_axis: int | None = None
    is_in_nm: bool = False
    colour: Colour = (255, 255, 255)


class _Channels:
    """Arrays of one shape, as one with a first axis of channels. No pixel is copied to make it."""

    def __init__(self, arrays: Sequence[ArrayLike]) -> None:
        self._arrays = arrays
        self.shape = (len(arrays), *arrays[0].shape)
        self.dtype = np.result_type(*(array.dtype for array in arrays))

    def __getitem__(self, key: Any) -> Any:
        first, *rest = (slice(None),) if key is Ellipsis else key
        if isinstance(first, slice):
            return np.stack([self[(k, *rest)] for k in range(len(self._arrays))[first]])
        return np.asarray(self._arrays[first][tuple(rest)], self.dtype)


def project_of_images(images: Sequence[PlacedImage]) -> Project:
    """Make a tile of each place, whose channels are the images there. No pixel is read.

    If all images lie on one spot, each is a tile, and the layout is unknown.
    """
    if len(images) < 2:
        raise MontageError("Select at least two image layers in the layer list.")
    affines, pitch = _in_pixels(images)
    places = defaultdict(list)
    for number, affine in enumerate(affines):
        places[tuple(affine.round(_PLACE_DECIMALS).ravel())].append(number)
    is_unknown = len(places) == 1
    members = [[k] for k in range(len(images))] if is_unknown else list(places.values())
    groups = [[images[k] for k in numbers] for numbers in members]
    _refuse_unlike(groups)
    stage = affines[[numbers[0] for numbers in members]]
    has_channels = len(groups[0]) > 1
    project = from_arrays(
        [_Channels([i.values for i in g]) if has_channels else g[0].values for g in groups],
        None if is_unknown else stage[:, 0],
        ids=[group[0].name for group in groups],
        pixel_size=float(pitch[0]) if images[0].is_in_nm else None,
        channel_axis=0 if has_channels else images[0].channel_axis,
    )
    tiles = project.tiles
    imaging = replace(tiles.imaging, pixel_aspect=float(pitch[1] / pitch[0]))
    if has_channels:
        colours = tuple(image.colour for image in groups[0])
        imaging = replace(imaging, layers=replace(imaging.layers, colours=colours))
    project = replace(project, tiles=replace(tiles, imaging=imaging))
    return project if is_unknown else restaged(project, Transforms(stage))


def _in_pixels(images: Sequence[PlacedImage]) -> tuple[Floats, Floats]:
    """Give the ``(n, 3, 2)`` affines in usual pixels, and their width and height in the world."""
    first = images[0]
    for image in images:
        if image.is_in_nm != first.is_in_nm:
            raise MontageError(f"Of {first.name} and {image.name}, only one has a unit of length.")
        if image.channel_axis != first.channel_axis:
            raise MontageError(f"{first.name} and {image.name} differ in their axis of channels.")
        if not np.isfinite(image.affine).all() or not np.linalg.det(image.affine[1:]):
            raise MontageError(f"{image.name}: its scale or affine leaves it no area.")
    affines = np.array([image.affine for image in images])
    pitch = np.median(np.linalg.norm(affines[:, 1:], axis=2), axis=0)
    return affines / pitch, pitch


def _refuse_unlike(groups: list[list[PlacedImage]]) -> None:
    """Refuse places whose images do not make the same channels."""
    ((usual, _),) = Counter(map(len, groups)).most_common(1)
    for group in groups:
        names = ", ".join(image.name for image in group)
        if len(group) != usual:
            raise MontageError(
                f"{names}: this place has {count(len(group), 'layer')}, and others have {usual}. "
                "Layers that share a place are the channels of one tile."
            )
        shapes = {tuple(image.values.shape) for image in group}
        are_grey = all(not image.is_rgb and image.channel_axis is None for image in group)
        if usual > 1 and (len(shapes) > 1 or not are_grey):
            raise MontageError(
                f"{names} share a place, so they are channels: they must be grey, and of one size."
            )
