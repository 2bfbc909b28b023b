"""The time points, channels and planes of tiles. One 2-D image among them is a layer."""

from __future__ import annotations

import itertools
import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from napari_montage.core.errors import count

Colour = tuple[int, int, int]
"""Red, green and blue, from 0 to 255."""
Choice = int | Literal["mean", "max", "auto"]
"""One channel or plane, from 0; a projection of all; or the most textured, yet to be found."""
AXES = "tcz"
"""The letters of time, channel and plane, in the order of a `Layer`."""


class Layer(NamedTuple):
    """One 2-D image of a tile. Each number counts from 0."""

    time: int
    channel: int
    plane: int


@dataclass(frozen=True, kw_only=True)
class Layers:
    """What all tiles of a project have.

    Attributes
    ----------
    times, channels, planes
        How many there are. Plain RGB counts as one channel.
    names, colours
        One for each channel, or None if the input states none.
    plane_step_nm, time_step_s
        The distance between planes and between time points, if it is known.
    is_rgb
        Whether each layer is ``(rows, columns, 3)``. There is then one channel.
    """

    times: int = 1
    channels: int = 1
    planes: int = 1
    names: tuple[str, ...] | None = None
    colours: tuple[Colour, ...] | None = None
    plane_step_nm: float | None = None
    time_step_s: float | None = None
    is_rgb: bool = False

    def __post_init__(self) -> None:
        stated = (each for each in (self.names, self.colours) if each is not None)
        if min(self.shape) < 1 or any(len(each) != self.channels for each in stated):
            raise ValueError("no layer, or names or colours that do not fit the channels")

    def __str__(self) -> str:
        names = f" ({', '.join(self.names)})" if self.names else ""
        parts = [count(self.times, "time point")] * (self.times > 1)
        parts.append("RGB" if self.is_rgb else count(self.channels, "channel") + names)
        parts += [count(self.planes, "plane")] * (self.planes > 1)
        return " × ".join(parts)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of time points, channels and planes."""
        return self.times, self.channels, self.planes

    @property
    def is_single(self) -> bool:
        """Whether a tile is one picture, in grey or RGB."""
        return self.shape == (1, 1, 1)

    def each(self) -> Iterator[Layer]:
        """Go through all layers, the planes fastest."""
        return itertools.starmap(Layer, itertools.product(*map(range, self.shape)))


@dataclass(frozen=True, slots=True, kw_only=True)
class Run:
    """Frames of a tile that follow each other in one file, up to the start of the next run.

    Attributes
    ----------
    start
        The number of the first among the tile's frames.
    file
        Its path from the folder of the tile's own file, so that both move together. It is empty
        for that file itself, and None for frames that the tile lacks.
    page
        The number of the first among the file's frames.
    """

    start: int
    file: str | None
    page: int = 0


@dataclass(frozen=True, slots=True, kw_only=True)
class Frames:
    """Where the layers of one tile are.

    Attributes
    ----------
    axes, lengths
        How the frames are ordered: letters of `AXES`, the slowest first, and the length of each.
        A letter may recur, as when each of several files has several channels.
    samples
        The channels within one frame, which count fastest. Plain RGB is one.
    runs
        Where the frames are, by ascending start. Without any, they follow the tile's own frame.
    first_plane
        The plane of the montage at which the tile's first lies, if tiles differ in depth.
    """

    axes: str = ""
    lengths: tuple[int, ...] = ()
    samples: int = 1
    runs: tuple[Run, ...] = ()
    first_plane: int = 0

    def __post_init__(self) -> None:
        fits = len(self.axes) == len(self.lengths) and set(self.axes) <= set(AXES)
        if not fits or min((*self.lengths, self.samples)) < 1 or (self.runs and self.runs[0].start):
            raise ValueError("frames whose axes, lengths or runs do not fit")

    @property
    def number(self) -> int:
        """How many frames there are."""
        return math.prod(self.lengths)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of time points, channels and planes."""
        pairs = list(zip(self.axes, self.lengths, strict=True))
        times, channels, planes = (math.prod(n for own, n in pairs if own == a) for a in AXES)
        return times, channels * self.samples, planes

    @property
    def planes(self) -> range:
        """The planes of the montage that the tile reaches."""
        return range(self.first_plane, self.first_plane + self.shape[2])

    def find(self, layer: Layer) -> tuple[Run, int, int] | None:
        """Give a layer's run, its page in that file, and its sample; None if the tile lacks it."""
        channel, sample = divmod(layer.channel, self.samples)
        left = {"t": layer.time, "c": channel, "z": layer.plane - self.first_plane}
        frame, stride = 0, 1
        for axis, length in zip(self.axes[::-1], self.lengths[::-1], strict=True):
            left[axis], index = divmod(left[axis], length)
            frame, stride = frame + index * stride, stride * length
        runs = self.runs or (Run(start=0, file=""),)
        run = runs[bisect_right(runs, frame, key=lambda run: run.start) - 1]
        if any(left.values()) or run.file is None:
            return None
        return run, run.page + frame - run.start, sample

    @property
    def in_own_file(self) -> int:
        """How many frames are in the tile's own file."""
        ends = [*(run.start for run in self.runs[1:]), self.number]
        own = (end - run.start for run, end in zip(self.runs, ends, strict=False) if run.file == "")
        return sum(own) if self.runs else self.number
