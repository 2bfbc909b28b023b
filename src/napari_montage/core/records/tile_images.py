"""Where the pixels of each tile are, and how they are to be read."""

from __future__ import annotations

import os
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Protocol

import numpy as np

from napari_montage.core.arrays import Floats, Mask
from napari_montage.core.masks.regions import Region, Shape

from .layers import Choice, Frames, Layer, Layers

MASK_RECIPE = "mask://"
"""How one of Render's dynamic masks starts: boxes in a URL, and no file."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Cutout:
    """A rectangle of one plane of an HDF5 or N5 dataset. Without a size it reaches to the edge."""

    dataset: str
    x: int = 0
    y: int = 0
    z: int | None = None
    width: int | None = None
    height: int | None = None


class ArrayLike(Protocol):
    """An array of NumPy, dask, Zarr or the like: `numpy.asarray` of a slice gives its values."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the values."""

    def __getitem__(self, index: Any, /) -> Any: ...


@dataclass(frozen=True, eq=False, slots=True, weakref_slot=True, kw_only=True)
class HeldArray:
    """An array that takes the place of a file. It equals only itself, so records stay hashable.

    Attributes
    ----------
    values
        It is neither copied nor written to, and a lazy array is read only where it is needed.
    axes
        A letter for each of its axes: ``y``, ``x``, and any of ``t``, ``c`` and ``z``. Without
        them it is ``(rows, columns)`` or ``(rows, columns, channels)``, three being RGB.
    """

    values: ArrayLike
    axes: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class Part:
    """What is left to a tile of an image that has been cut.

    Attributes
    ----------
    whole
        The id that the tile had before its first cut. Its parts share it.
    region
        The raw pixels that belong to this part.
    """

    whole: str
    region: Region

    def __post_init__(self) -> None:
        if not self.region:
            raise ValueError("a part without a pixel")


@dataclass(frozen=True, slots=True, kw_only=True)
class TileImage:
    """Where the pixels of a tile are: in a file, in an array, or nowhere.

    Attributes
    ----------
    path
        The file on this machine if `found`, else the path as the tile file has it. It is empty
        if the tile is an `array`, or has no image.
    found
        Whether there are pixels to read: the file is there, or the tile is an `array`.
    mask
        A file that is zero where the tile has no data, or Render's ``mask://`` recipe for one.
    page
        The frame of a file that holds several, from 0, counted from the start of `series`.
    limits
        The intensity model: the grey values to show as black and white, where the tile file
        states them.
    replaced
        Whether the user chose it in place of the one that the tile file names.
    series
        Which of the separate images of a TIFF file, from 0, as Bio-Formats and Fiji count them.
        In a file of one series, such as a plain stack, it counts the frames.
    sliced
        Whether the tile file picks `page` by its number, and so leaves other planes out on purpose.
    cutout
        The place of the tile, if `path` is an HDF5 file or an N5 folder.
    mask_page, mask_cutout
        The same as `page` and `cutout`, for the mask.
    channel
        The one channel to read, from 0, among those of the frame or the array. None reads a
        colour image as RGB, and any other as its first channel.
    array
        The pixels, if they are in no file. `found` is then true, and `path` is empty.
    mask_array
        ``(rows, columns)`` values that span the tile, at any resolution, and are zero where it has
        no data. They take the place of `mask`, for a file as for an `array`.
    paint, part
        The raw pixels that the user has painted out, and what a cut has left to this tile. Both
        apply on top of the mask.
    frames
        Where its time points, channels and planes are, if the tiles have several.
    """

    path: str = ""
    found: bool = False
    mask: str = ""
    page: int = 0
    limits: tuple[float, float] | None = None
    replaced: bool = False
    series: int = 0
    sliced: bool = False
    cutout: Cutout | None = None
    mask_page: int = 0
    mask_cutout: Cutout | None = None
    _: KW_ONLY
    channel: int | None = None
    array: HeldArray | None = None
    mask_array: HeldArray | None = None
    paint: Region | None = None
    part: Part | None = None
    frames: Frames | None = None

    @property
    def files(self) -> tuple[str, ...]:
        """The paths of all that the tile is read from: its layers, and its mask."""
        runs = self.frames.runs if self.frames else ()
        layers = (self.beside(run.file) for run in runs if run.file)
        return tuple(filter(None, dict.fromkeys((self.path, *layers, self.mask))))

    def beside(self, file: str) -> str:
        """Complete a path that starts from the folder of the image."""
        return os.path.normpath(os.path.join(os.path.dirname(self.path), file))

    def at(self, layer: Layer) -> TileImage | None:
        """Give the image that is just one layer of this one, or None if the tile lacks it."""
        if self.frames is None:
            return None if any(layer) else self
        if (found := self.frames.find(layer)) is None:
            return None
        run, page, sample = found
        return replace(
            self,
            path=self.beside(run.file) if run.file else self.path,
            page=page if self.frames.runs else self.page + page,
            channel=sample if self.frames.samples > 1 else self.channel,
            frames=None,
        )

    @property
    def has_mask(self) -> bool:
        """Whether a file, a recipe or an array says where the tile has data."""
        return bool(self.mask) or self.mask_array is not None

    @property
    def is_masked_by_hand(self) -> bool:
        """Whether the tile is painted, or a part."""
        return self.paint is not None or self.part is not None

    def unmasked(self) -> TileImage:
        """Give the image as it was before it was painted or cut."""
        return replace(self, paint=None, part=None) if self.is_masked_by_hand else self

    def owns(self, points: Floats) -> Mask:
        """Mask the ``(..., 2)`` raw points that no cut has taken from the tile."""
        return self.part.region.holds(points) if self.part else np.ones(points.shape[:-1], bool)

    def shows(self, points: Floats) -> Mask:
        """Mask those that are not painted out either."""
        return self.owns(points) & ~self.paint.holds(points) if self.paint else self.owns(points)

    def shown(self, shape: Shape) -> Region:
        """Give what cuts and paint leave of a raster that spans the tile.

        At any resolution, no pixel with some paint in it is left, and a cut opens no crack.
        """
        own = self.part.region.resized(shape) if self.part else Region.whole(shape)
        return own - self.paint.touching(shape) if self.paint else own


@dataclass(frozen=True, kw_only=True)
class Imaging:
    """What holds for the images of all tiles.

    Attributes
    ----------
    crop
        Margins to leave out, in raw pixels: left, top, right, bottom.
    invert
        Whether to swap dark and bright.
    padding
        Whether black at the edge of an image is padding: ``"auto"``, ``"black"`` or ``"none"``.
    pixel_aspect
        The height of a tile's pixel over its width, which is `pixel_size_nm`.
    is_stretched
        Whether lenses stretch the tiles by that, so that the world's pixels are square.
        Otherwise those are as oblong as the tiles' own.
    layers
        The time points, channels and planes of the tiles.
    channel, plane
        Which of them, at the first time point, make the picture that is matched and shown.
    layer
        The one layer to read in place of that picture.
    """

    crop: tuple[int, int, int, int] = (0, 0, 0, 0)
    invert: bool = False
    pixel_size_nm: float | None = None
    padding: str = "auto"
    pixel_aspect: float = 1.0
    is_stretched: bool = False
    layers: Layers = Layers()
    channel: Choice = 0
    plane: Choice = 0
    layer: Layer | None = None
