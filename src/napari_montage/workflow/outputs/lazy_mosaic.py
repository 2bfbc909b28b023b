"""The export as dask arrays, in place of a file."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from dask import is_dask_collection

from napari_montage.core.errors import MontageError, Progress, silent
from napari_montage.core.records.layers import AXES, Layer
from napari_montage.core.records.project import Project
from napari_montage.core.records.tile_images import HeldArray
from napari_montage.drawing.lazy import Index, lazy_levels
from napari_montage.drawing.mosaic import Mosaic
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.usual import Greys
from napari_montage.formats.mosaics.chunks import area_of
from napari_montage.formats.mosaics.contents import WHITE
from napari_montage.formats.mosaics.reading import StoredMosaic
from napari_montage.images.canvas import Canvas
from napari_montage.images.pixels import Pixels

from .drawn import Drawn
from .exporting import with_rendering
from .planning import Plan, chosen_tiles, plan_of
from .stacking import mosaics_of

if TYPE_CHECKING:
    from dask.array import Array

_log = logging.getLogger(__name__)
_MOST_HELD = 2**24
"""A pyramid for a viewer keeps its coarse levels in memory, from one of so many pixels on."""


def mosaic(
    project: Project,
    *,
    region: Sequence[float] | None = None,
    z: float | None = None,
    **rendering: Any,
) -> list[Array]:
    """Give the pixels that `render` would write, as a pyramid of dask arrays.

    A few tiles are read at once to learn their type, and small copies of all if their brightness
    has to be estimated. A chunk is drawn only when it is computed, by any scheduler; the workers
    of a cluster must see the tiles' files. A tile that cannot be read is left out, with a warning
    in the log.

    Parameters
    ----------
    project
        Its tiles must have images. If it is not solved, they lie where the input puts them.
    region
        x, y, width and height, in pixels of the whole mosaic at full scale.
    z
        The section. Without it, several sections make a volume.
    **rendering
        ``scale``, ``blend``, ``flat_field`` and ``match_brightness``, as for `render`.

    Returns
    -------
    list of dask arrays
        Finest first, each with half the rows and columns of the one before. The axes are time,
        channel, z, y and x, without those of the first three that have length 1. RGB has a last
        axis of 3. A coarse chunk is made from all the finest ones beneath it, so ``scale`` is the
        quick way to an overview.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json")
    >>> levels = nm.mosaic(project, region=(0, 0, 2000, 500))
    >>> [level.shape for level in levels]
    [(500, 2000), (250, 1000)]
    >>> levels[0][100:300, 100:400].compute().dtype
    dtype('uint8')
    """
    project = with_rendering(_computed_in_place(project), rendering)
    plan = plan_of(project, chosen_tiles(project, z, several=True), region, None, silent)
    _, first = next(mosaics_of(plan, Drawn(), silent))
    for omission in plan.omissions:
        _log.warning("%s", omission.text)
    return _lazy_levels(plan, first.greys, first.canvas)


def mosaic_to_view(project: Project, z: float, progress: Progress) -> tuple[StoredMosaic, Drawn]:
    """Give the mosaic of a section at full scale, as a pyramid that a viewer can browse.

    The finest level is that of `mosaic`. Each of the others is drawn at its own scale, and not
    from all the pixels beneath it. The coarsest are drawn now, since every tile is in them.
    """
    import dask.array

    project = with_rendering(_computed_in_place(project), {"scale": 1.0})
    plan = plan_of(project, chosen_tiles(project, z, several=False), None, None, progress)
    account, layers = Drawn(), plan.axes.layers
    _, first = next(mosaics_of(plan, Drawn(), progress))
    canvas, levels = first.canvas, list["Array"]()
    for level, shape in enumerate(canvas.shapes):
        shrunk = replace(plan, window=_shrunk(plan.window, level, shape))
        rest = replace(canvas, shapes=canvas.shapes[level:])
        if level and np.prod([*layers.shape, *shape]) <= _MOST_HELD:
            held = _held_levels(shrunk, rest, account, progress)
            levels += [dask.array.from_array(each, name=False) for each in held]
            break
        levels += _lazy_levels(shrunk, first.greys, replace(rest, shapes=(shape,)))
    stored = StoredMosaic(
        levels=levels,
        place=plan.place,
        axes="".join(plan.axes.written),
        rgb=bool(canvas.channels),
        names=layers.names or ("",) * layers.channels,
        colours=layers.colours or (WHITE,) * layers.channels,
        pixel_size_nm=canvas.pixel_size_nm,
    )
    return stored, account


def _lazy_levels(plan: Plan, greys: Greys, canvas: Canvas) -> list[Array]:
    lengths = tuple(plan.axes.written.values())
    only = None if plan.axes.sections else plan.sections[0].scene()
    return lazy_levels(partial(_mosaic_at, plan, only, greys), lengths, canvas)


def _shrunk(window: Window, level: int, shape: tuple[int, int]) -> Window:
    """Give the raster of a level of a window's pyramid."""
    step = window.step * 2**level
    inset = (step - window.step) / 2
    return Window(
        x=window.x + inset, y=window.y + inset, step=step, width=shape[1], height=shape[0]
    )


def _held_levels(plan: Plan, canvas: Canvas, account: Drawn, progress: Progress) -> list[Pixels]:
    """Draw all levels of all layers into memory."""
    written = plan.axes.written
    levels = [
        np.zeros((*written.values(), *shape, *canvas.channels), canvas.dtype)
        for shape in canvas.shapes
    ]

    def sink(index: Index, level: int, row: int, column: int, pixels: Pixels) -> None:
        levels[level][index][area_of(row, column, pixels)] = pixels

    for at, each in mosaics_of(plan, account, progress):
        each.stream(partial(sink, tuple(at[AXES.index(axis)] for axis in written)))
    return levels


class _InPlace:
    """A dask array whose slices are computed by the thread that asks for them.

    A chunk that handed them to its own cluster would wait for workers that all wait likewise.
    """

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, index: Any) -> Any:
        return self._array[index].compute(scheduler="synchronous")


def _computed_in_place(project: Project) -> Project:
    def wrapped(held: HeldArray | None) -> HeldArray | None:
        if held is None or not is_dask_collection(held.values):
            return held
        return replace(held, values=_InPlace(held.values))

    images = tuple(
        replace(image, array=wrapped(image.array), mask_array=wrapped(image.mask_array))
        for image in project.tiles.images
    )
    return replace(project, tiles=replace(project.tiles, images=images))


def _mosaic_at(plan: Plan, only: Scene | None, greys: Greys, index: Index) -> Mosaic | None:
    """Make the mosaic of a layer. Those of a single section share its scene, and so its cuts."""
    numbers = dict(zip(plan.axes.written, index, strict=True))
    at = Layer(*(numbers.get(axis, 0) for axis in AXES))
    if at.plane not in plan.sections:
        return None
    try:
        return plan.mosaic(at, only or plan.sections[at.plane].scene(), greys, silent)
    except MontageError as error:
        _log.warning("%s is empty. %s", plan.name_of(at) or "The mosaic", error)
        return None
