"""Make a project of images that a viewer has placed in its own world, and place them anew."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError, count
from napari_montage.core.geometry.lenses import Lens, Polynomial
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.core.records.brightness import image_id
from napari_montage.core.records.layers import Colour
from napari_montage.core.records.project import Project
from napari_montage.core.records.tile_images import ArrayLike
from napari_montage.formats.positions.stretching import aspect_of
from napari_montage.workflow.inputs.arrays import from_arrays
from napari_montage.workflow.inputs.options import restaged

_PLACE_DECIMALS = 3
"""Images whose corners agree to so many decimals of a pixel share a place."""
_HELD_PX = 0.1
"""An affine that misses a tile's map by less is said to hold it."""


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


@dataclass(frozen=True, eq=False, kw_only=True)
class Assembled:
    """A project, and how it was made of some images.

    Attributes
    ----------
    members
        For each tile, the numbers of the images that are its channels.
    pitch
        The size of the project's world pixel in the images' world.
    """

    project: Project
    members: list[list[int]]
    pitch: float


def project_of_images(images: Sequence[PlacedImage]) -> Assembled:
    """Make a tile of each place, whose channels are the images there. No pixel is read.

    If all images lie on one spot, each is a tile, and the layout is unknown.
    """
    if len(images) < 2:
        raise MontageError("Select at least two image layers in the layer list.")
    affines, pitch, aspect = _in_pixels(images)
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
        pixel_size=pitch if images[0].is_in_nm else None,
        channel_axis=0 if has_channels else images[0].channel_axis,
    )
    tiles = project.tiles
    imaging = replace(tiles.imaging, pixel_aspect=aspect, is_stretched=aspect != 1)
    if aspect != 1:  # A solve would undo the stretch in a transform, but leaves a lens alone.
        stretch = Polynomial(np.array([[0.0, 0.0], [1.0, 0.0], [0.0, aspect]]))
        tiles = replace(tiles, lenses=(Lens(steps=(stretch,), after_label=Lens()),))
        stage[:, 2] /= aspect
    if has_channels:
        colours = tuple(image.colour for image in groups[0])
        imaging = replace(imaging, layers=replace(imaging.layers, colours=colours))
    project = replace(project, tiles=replace(tiles, imaging=imaging))
    project = project if is_unknown else restaged(project, Transforms(stage))
    return Assembled(project=project, members=members, pitch=pitch)


def solved_affines(project: Project) -> tuple[dict[int, Floats], list[str]]:
    """Give the affine nearest to each image's map, and sentences on what affines cannot hold.

    Returns
    -------
    affines : dict of (3, 2) arrays
        From raw pixels to the world, by the row of a tile. A cut image has its largest part's.
    """
    if project.solution is None:
        raise MontageError("There is no result to write back yet. Stitch the tiles first.")
    tiles, excluded = project.tiles, project.controls.excluded
    nearest = TileMaps(tiles=tiles, transforms=project.solution.transforms).nearest
    parts = defaultdict(list)
    for row in np.flatnonzero(~excluded).tolist():
        part = tiles.images[row].part
        parts[image_id(tiles, row)].append((part.region.area if part else 0, row))
    rows = [max(own)[1] for own in parts.values()]
    losses = []
    if (miss := float(nearest.bend_px[rows].max(initial=0))) > _HELD_PX:
        losses.append(
            f"An affine cannot hold a lens or a bend, so pixels lie up to {miss:.1f} px from "
            "where the mosaic has them."
        )
    if cut := sum(len(own) > 1 for own in parts.values()):
        losses.append(f"It cannot hold a cut: the largest part places {count(cut, 'cut tile')}.")
    if painted := sum(tiles.images[row].paint is not None for row in rows):
        losses.append(f"The layers do not show the masks painted on {count(painted, 'tile')}.")
    if excluded.any():
        losses.append(f"Left as they were: {count(int(excluded.sum()), 'excluded tile')}.")
    return {row: nearest.affines[row] for row in rows}, losses


def _in_pixels(images: Sequence[PlacedImage]) -> tuple[Floats, float, float]:
    """Give the ``(n, 3, 2)`` affines in widths of a usual pixel, that width, and its aspect."""
    first = images[0]
    for image in images:
        if image.is_in_nm != first.is_in_nm:
            raise MontageError(f"Of {first.name} and {image.name}, only one has a unit of length.")
        if image.channel_axis != first.channel_axis:
            raise MontageError(f"{first.name} and {image.name} differ in their axis of channels.")
        if not np.isfinite(image.affine).all() or not np.linalg.det(image.affine[1:]):
            raise MontageError(f"{image.name}: its scale or affine leaves it no area.")
    affines = np.array([image.affine for image in images])
    wide, high = np.median(np.linalg.norm(affines[:, 1:], axis=2), axis=0).tolist()
    return affines / wide, wide, aspect_of(wide, high)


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
