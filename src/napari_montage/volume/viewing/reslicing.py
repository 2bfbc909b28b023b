"""An XZ and a YZ cut through an aligned volume, drawn from one section at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import Progress, portion
from napari_montage.drawing.even_grey import even_grey
from napari_montage.drawing.preview import Picture
from napari_montage.drawing.scene import Window
from napari_montage.volume.outputs.exporting import scene_of
from napari_montage.volume.runner.manifest import Section, Volume
from napari_montage.volume.runner.store import Store

MOST_REACH = 500
"""So many sections on either side of one."""
_MOST_SAMPLES = 1024


@dataclass(frozen=True, kw_only=True)
class Cross:
    """A line along x and one along y, which meet in their middles. Each has so many samples."""

    x: float
    y: float
    step: float
    samples: int

    @classmethod
    def through(cls, point: Floats, length: float) -> Cross:
        """Sample lines of about some length, at every pixel of the volume unless they are long."""
        step = max(length / _MOST_SAMPLES, 1.0)
        x, y = point.round().tolist()
        return cls(x=x, y=y, step=step, samples=int(length / step / 2) * 2 + 1)

    @property
    def half(self) -> float:
        """From the middle to the last sample, in pixels of the volume."""
        return self.samples // 2 * self.step

    @property
    def lines(self) -> Floats:
        """The ``(2, 2, 2)`` two ends of the two lines."""
        return (self.x, self.y) + self.half * np.eye(2)[:, None] * [[-1], [1]]

    @property
    def windows(self) -> list[Window]:
        """The row of pixels, and the column."""
        middle = Window(x=self.x, y=self.y, step=self.step, width=1, height=1)
        return [
            replace(middle, x=self.x - self.half, width=self.samples),
            replace(middle, y=self.y - self.half, height=self.samples),
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class Slices:
    """Two cuts through some sections.

    Attributes
    ----------
    places
        Those of the sections in the volume's list.
    pictures : (2, sections, samples) array
        XZ and YZ, with a row for each section. 0 means no data.
    drawn_from
        For each section, the files that say how it looks.
    """

    cross: Cross
    places: range
    pictures: Picture
    drawn_from: Sequence[tuple[str, str]]


def reslice(
    store: Store,
    volume: Volume,
    cross: Cross,
    *,
    around: int,
    reach: int,
    progress: Progress,
    earlier: Slices | None = None,
) -> Slices:
    """Cut through the section at a place, and so many on either side. Only the tiles met are read.

    The rows of ``earlier`` cuts are taken over for the sections that have not changed since.
    """
    places = range(max(around - reach, 0), min(around + reach + 1, len(volume.sections)))
    sections, known = volume.sections[places.start : places.stop], {}
    if earlier is not None and earlier.cross == cross:
        known = dict(zip(earlier.drawn_from, earlier.pictures.swapaxes(0, 1), strict=True))
    pictures = np.zeros((2, len(places), cross.samples), np.uint8)
    files = [(section.montage.project, section.placement) for section in sections]
    for number, section in enumerate(sections):
        if (rows := known.get(files[number])) is None:
            rows = _rows_of(store, section, cross, portion(progress, number, len(sections)))
        pictures[:, number] = rows
    return Slices(cross=cross, places=places, pictures=pictures, drawn_from=files)


def _rows_of(store: Store, section: Section, cross: Cross, progress: Progress) -> Picture:
    lines = even_grey(scene_of(store, section), cross.windows, progress, "Cutting through z")
    return np.array([line.ravel() for line in lines])
