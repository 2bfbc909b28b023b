"""The export as dask arrays, in place of a file."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from napari_montage.core.errors import MontageError, silent
from napari_montage.core.records.layers import AXES, Layer
from napari_montage.core.records.project import Project
from napari_montage.drawing.lazy import Index, lazy_levels
from napari_montage.drawing.mosaic import Greys, Mosaic

from .drawn import Drawn
from .exporting import with_rendering
from .planning import Plan, chosen_tiles, plan_of
from .stacking import mosaics_of

if TYPE_CHECKING:
    from dask.array import Array

_log = logging.getLogger(__name__)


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
    project = with_rendering(project, rendering)
    plan = plan_of(project, chosen_tiles(project, z, several=True), region, None)
    _, first = next(mosaics_of(plan, Drawn(), silent))
    for omission in plan.omissions:
        _log.warning("%s", omission.text)
    lengths = tuple(plan.axes.written.values())
    return lazy_levels(partial(_mosaic_at, plan, first.greys), lengths, first.canvas)


def _mosaic_at(plan: Plan, greys: Greys, index: Index) -> Mosaic | None:
    numbers = dict(zip(plan.axes.written, index, strict=True))
    at = Layer(*(numbers.get(axis, 0) for axis in AXES))
    if at.plane not in plan.sections:
        return None
    try:
        return plan.mosaic(at, plan.sections[at.plane].scene(), greys, silent)
    except MontageError as error:
        _log.warning("%s is empty. %s", plan.name_of(at) or "The mosaic", error)
        return None
