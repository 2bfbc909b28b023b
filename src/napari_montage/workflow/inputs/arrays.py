"""Make a project of tiles that are arrays in memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import numpy.typing as npt

from napari_montage.core.arrays import Floats, as_complex
from napari_montage.core.errors import MontageError, count
from napari_montage.core.geometry.lenses import Lens
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.layers import Frames
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls, Project, Provenance
from napari_montage.core.records.settings import Reading, Recipe
from napari_montage.core.records.tile_images import ArrayLike, HeldArray, Imaging, TileImage
from napari_montage.core.records.tiles import Origin, Tiles
from napari_montage.formats.base.files import MAX_COORDINATE
from napari_montage.formats.base.units import MAX_PIXEL_NM
from napari_montage.formats.folders.grid import grid_positions
from napari_montage.formats.positions.stretching import aspect_of
from napari_montage.formats.stacks.stack import Facts, Stack, stack_of
from napari_montage.images.sources.opening import array_source

from .layering import shared_layers
from .options import with_recipe
from .picture import asked_picture

_AXES = "tzyx"
_LEAST_SIDE = 16
"""An axis that is shorter, beside a longer one, counts channels rather than pixels."""


def from_arrays(
    images: Iterable[ArrayLike],
    positions: npt.ArrayLike | None,
    *,
    ids: Iterable[str] | None = None,
    pixel_size: float | tuple[float, float] | None = None,
    channel_axis: int | None = None,
    **reading: Any,
) -> Project:
    """Make a project of one section whose tiles are arrays. No pixel is read or copied.

    Parameters
    ----------
    images
        An array of NumPy, dask or Zarr for each tile, or one array with the tiles along its first
        axis. Apart from the channels, a tile is ``(y, x)``, ``(z, y, x)`` or ``(t, z, y, x)``.
    positions
        Where the stage had the first pixel of each tile, as ``(x, y)`` in pixels. With None,
        `find_matches` finds the layout.
    ids
        A unique name for each tile; by default its number, from 0.
    pixel_size
        In nanometres: one number, or the width and the height of an oblong pixel.
    channel_axis
        The axis of a tile that counts its channels. Without it, ``(y, x, 3)`` is RGB.
    **reading
        ``channel``, ``plane``, ``crop``, ``invert``, ``padding`` and ``axes``, as for `load`.

    Returns
    -------
    Project
        Without matches. `save` writes up to 2 GB of pixels into a ``.montage`` file; other files
        of transforms name no images.

    Raises
    ------
    MontageError
        If a shape, a position or an id is unusable.

    Examples
    --------
    >>> import numpy as np, napari_montage as nm
    >>> from scipy.ndimage import gaussian_filter
    >>> scene = gaussian_filter(np.random.default_rng(0).random((2, 300, 540)), (0, 2, 2))
    >>> tiles = [scene[:, :, :300], scene[:, :, 233:533]]
    >>> project = nm.from_arrays(tiles, [(0, 0), (240, 0)], channel_axis=0)
    >>> x = nm.solve(nm.find_matches(project)).solution.transforms.coefficients[:, 0, 0]
    >>> round(x[1] - x[0])
    233
    """
    arrays = _listed(images)
    names = _checked_ids(range(len(arrays)) if ids is None else ids, len(arrays))
    held = [_held(name, array, channel_axis) for name, array in zip(names, arrays, strict=True)]
    tiles = _tiles(names, held, pixel_size)
    layered = shared_layers(names, tiles.images, list(map(_stack, held)))
    if layered.layers.is_single:
        _refuse_deeper(names, held)
    imaging = asked_picture(replace(tiles.imaging, layers=layered.layers), Reading())
    tiles = replace(tiles, images=layered.images, imaging=imaging)
    if positions is None:
        at = grid_positions([""] * len(names), tiles.z, tiles.size, Reading())
    else:
        at = _checked_positions(positions, names)
    unturned, unmirrored = np.ones(len(names), complex), np.zeros(len(names), bool)
    stage = Transforms.from_similarity(unturned, as_complex(at), unmirrored)
    provenance = Provenance(
        layout="unknown" if positions is None and len(names) > 1 else "given",
        pixel_size_nm=imaging.pixel_size_nm,
        omissions=layered.omissions,
    )
    project = Project(tiles, stage, Matches.none(), Controls.free(stage), provenance=provenance)
    return with_recipe(project, Recipe(reading=Reading(**reading)))


def _listed(images: Any) -> list[ArrayLike]:
    """Split an array of tiles. Indexing a Zarr array would read it, so dask stands between."""
    if hasattr(images, "shape") and not isinstance(images, np.ndarray):
        import dask.array

        images = dask.array.asarray(images)
    if isinstance(images, str | Mapping) or not isinstance(images, Iterable):
        raise MontageError("The images must be a list of arrays. To open files, use load.")
    if not (arrays := list(images)):
        raise MontageError("There are no images.")
    return arrays


def _held(name: str, array: ArrayLike, channel_axis: int | None) -> HeldArray:
    """Name the axes of a tile."""
    if not (hasattr(array, "shape") and hasattr(array, "dtype")):
        raise MontageError(f"Tile {name}: it is a {type(array).__name__}, and not an array.")
    shape = tuple(array.shape)
    fault = f"Tile {name}: its shape is {shape}"
    if np.dtype(array.dtype).kind not in "buif":
        raise MontageError(f"Tile {name}: its pixels are {array.dtype}, not real numbers.")
    if channel_axis is None and (len(shape) == 2 or shape[2:] == (3,)):
        return HeldArray(values=array)
    others = len(shape) - (channel_axis is not None)
    if not 2 <= others <= len(_AXES):
        raise MontageError(f"{fault}, not (y, x), (z, y, x) or (t, z, y, x) and perhaps channels.")
    axes = list(_AXES[-others:])
    if channel_axis is not None:
        if not (isinstance(channel_axis, Integral) and -len(shape) <= channel_axis < len(shape)):
            raise MontageError(f"{fault}, which has no channel_axis {channel_axis!r}.")
        axes.insert(channel_axis % len(shape), "c")
    lengths = dict(zip(axes, shape, strict=True))
    if min(lengths["y"], lengths["x"]) < min(_LEAST_SIDE, max(shape)):
        raise MontageError(
            f"{fault}, which makes it {lengths['x']} × {lengths['y']} px. "
            "Say which axis counts the channels (channel_axis)."
        )
    return HeldArray(values=array, axes="".join(axes))


def _stack(held: HeldArray) -> Stack:
    lengths = dict(zip(held.axes, held.values.shape, strict=False))
    outer = {axis: length for axis, length in lengths.items() if axis in "tz"}
    frames = Frames(axes="".join(outer), lengths=tuple(outer.values()), samples=lengths.get("c", 1))
    return stack_of(frames, Facts(), is_rgb=not held.axes and len(held.values.shape) == 3)


def _refuse_deeper(names: Sequence[str], held: Sequence[HeldArray]) -> None:
    for name, each in zip(names, held, strict=True):
        if not (layers := _stack(each).layers).is_single:
            raise MontageError(f"Tile {name} has {layers}, but most tiles are one picture.")


def _tiles(
    names: tuple[str, ...], held: Sequence[HeldArray], pixel_size: float | Sequence[float] | None
) -> Tiles:
    number = len(names)
    sources = (
        array_source(f"Tile {n}", a.values, a.axes) for n, a in zip(names, held, strict=True)
    )
    return Tiles(
        ids=names,
        z=np.zeros(number),
        size=np.array([source.shape[::-1] for source in sources], float),
        groups=("0.0",) * number,
        images=tuple(TileImage(found=True, array=each) for each in held),
        lenses=(Lens(),),
        lens_index=np.zeros(number, np.intp),
        origin=Origin(format="arrays", records=("",) * number),
        imaging=Imaging() if pixel_size is None else _imaging(pixel_size),
    )


def _imaging(pixel_size: float | Sequence[float]) -> Imaging:
    with suppress(TypeError, ValueError):
        wide, high = np.broadcast_to(np.array(pixel_size, float), 2).tolist()
        if 0 < wide < MAX_PIXEL_NM and 0 < high < MAX_PIXEL_NM:
            return Imaging(pixel_size_nm=wide, pixel_aspect=aspect_of(wide, high))
    raise MontageError(
        f"pixel_size is {pixel_size!r}; use a length in nm above 0, or a width and a height."
    )


def _checked_ids(ids: Iterable[object], number: int) -> tuple[str, ...]:
    names = tuple(map(str, ids))
    if len(names) != number:
        raise MontageError(f"There are {count(len(names), 'id')} for {count(number, 'image')}.")
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise MontageError(f"The id {name!r} is given to {uses:,} tiles.")
    return names


def _checked_positions(positions: npt.ArrayLike, names: Sequence[str]) -> Floats:
    wanted = f"The positions must be one (x, y) for each of {count(len(names), 'image')}"
    try:
        at = np.array(positions, float)
    except (TypeError, ValueError):
        raise MontageError(f"{wanted}, but they are not a table of numbers.") from None
    if at.shape != (len(names), 2):
        raise MontageError(f"{wanted}, but their shape is {at.shape}.")
    if not (usable := (abs(at) <= MAX_COORDINATE).all(1)).all():
        name = names[int(usable.argmin())]
        raise MontageError(f"Tile {name}: its position is NaN, infinite or huge.")
    return at
