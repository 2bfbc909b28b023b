"""Export sections on one canvas, as a 3-D OME-Zarr."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.errors import MontageError, Progress, count
from napari_montage.core.layout.sections import name_of
from napari_montage.core.records.ledger import Omission
from napari_montage.core.records.settings import Rendering
from napari_montage.drawing.mosaic import Mosaic
from napari_montage.drawing.scene import Scene, Window
from napari_montage.formats.mosaics.reading import Place
from napari_montage.formats.mosaics.writing import Depth, write_mosaic, write_zarr

from .drawn import Drawn

_MOST_PIXELS = 1e13
"""Ten terapixels: a canvas beyond this comes from a mistake in the positions or the scale."""
_MOST_THICKNESS_NM = 1e12
"""A kilometre, so that only nonsense is refused."""
_WHOLE_STEP = 1e-6
"""A z this near to a whole number of steps lies on them; the rest is rounding."""


@dataclass(frozen=True)
class Plane:
    """A section, which is read when its turn comes."""

    z: float
    scene: Callable[[], Scene]


def window_in(whole: Window, region: Sequence[float] | None, scale: float) -> Window:
    """Cut out a region, given in pixels of a whole mosaic, at a scale."""
    x, y, width, height = (0, 0, whole.width, whole.height) if region is None else region
    if not (np.isfinite([x, y, width, height]).all() and min(width, height) > 0):
        raise MontageError(
            f"The region is {width:g} × {height:g} px at {x:g}, {y:g}; it needs a size above 0."
        )
    low = np.array([whole.x + x, whole.y + y]) - 0.5
    window = Window.around(low, low + (width, height), 1 / scale)
    if window.width * window.height > _MOST_PIXELS:
        raise MontageError(
            f"{window.width:,} × {window.height:,} px is over 10 terapixels; choose a region."
        )
    return window


def place_of(window: Window) -> Place:
    """Say where a mosaic drawn in a window lies."""
    return Place(float(window.x), float(window.y), float(window.step))


def _places(z: Floats) -> Indices:
    """Give each section its plane. Where z goes in even steps, a lost one leaves a gap."""
    steps = (z - z[0]) / np.diff(z).min()
    even = abs(steps - steps.round()).max() < _WHOLE_STEP and steps[-1] < 2 * len(z)
    return steps.round().astype(np.intp) if even else np.arange(len(z))


def _mosaics(
    planes: list[Plane], window: Window, options: Rendering, account: Drawn, progress: Progress
) -> Iterator[tuple[int, Mosaic]]:
    """Yield the planes that have pixels, and note what each lacked once it has been drawn."""
    greys = None  # Those of the first section serve for all.
    for k, plane in enumerate(planes):

        def part(step: str, share: float, k: int = k) -> None:
            progress("Drawing sections", (k + share) / len(planes))

        scene = plane.scene()
        try:
            mosaic = Mosaic(scene, window, options, part, greys)
        except MontageError as error:
            text = f"Section {name_of(plane.z)} is empty. {error}"
            outside = not len(scene.visible(window))  # Then the region is the cause.
            account.omissions.append(Omission(kind="section", number=1, text=text, asked=outside))
            continue
        greys = mosaic.greys
        yield k, mosaic
        account.enter(mosaic.store, scene.visible(window))


def draw_planes(
    target: Path,
    planes: list[Plane],
    bounds: tuple[Floats, Floats],
    options: Rendering,
    region: Sequence[float] | None,
    *,
    thickness_nm: float | None,
    progress: Progress,
    nm_per_z: float | None = None,
) -> Drawn:
    """Write sections in order of z; a single one in 2-D. A thickness wins over ``nm_per_z``."""
    if len(planes) > 1 and target.suffix.lower() != ".zarr":
        raise MontageError(f"{target}: a volume needs .ome.zarr. Or choose one section (--z).")
    if thickness_nm is not None and not 0 < thickness_nm < _MOST_THICKNESS_NM:
        raise MontageError(f"The thickness is {thickness_nm} nm; it must be above 0.")
    whole = Window.around(np.floor(bounds[0] + 0.5) - 0.5, bounds[1], 1.0)
    window = window_in(whole, region, options.scale)
    account = Drawn()
    drawn = _mosaics(planes, window, options, account, progress)
    if (first := next(drawn, None)) is None:
        raise MontageError(account.omissions[0].text)
    canvas, size = first[1].canvas, f"{window.width:,} × {window.height:,}"
    if len(planes) == 1:
        write_mosaic(target, canvas, place_of(window), first[1].stream, progress)
        next(drawn, None)
        account.size = f"The mosaic is {size} px of {canvas.dtype}."
        return account
    places = _places(np.array([plane.z for plane in planes])).tolist()
    streams = ((places[k], mosaic.stream) for k, mosaic in chain([first], drawn))
    z_at = {place: plane.z for place, plane in zip(places, planes, strict=True)}
    if thickness_nm is None and nm_per_z is not None:
        thickness_nm = nm_per_z * (planes[-1].z - planes[0].z) / places[-1]
    depth = Depth([z_at.get(place) for place in range(places[-1] + 1)], thickness_nm)
    write_zarr(target, canvas, place_of(window), streams, depth)
    account.size = f"The volume is {size} px of {canvas.dtype} in {count(len(depth.z), 'plane')}."
    return account
