"""All layers of one tile, and how those of several files become one."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from napari_montage.core.errors import MontageError
from napari_montage.core.records.layers import AXES, Colour, Frames, Layers, Run
from napari_montage.core.records.tile_images import TileImage

MAX_LAYERS = 1_000_000
"""Of one tile. A header that states more is damaged."""
_PRIMARIES = {"red": (255, 0, 0), "green": (0, 255, 0), "blue": (0, 0, 255)}


@dataclass(frozen=True, kw_only=True)
class Stack:
    """A tile's layers, as its own metadata describe them.

    Attributes
    ----------
    page
        Its first frame, if the pages of `frames` are counted from the start of the file.
    pixel_nm
        The width and height of a pixel, if they are stated.
    """

    frames: Frames = Frames()
    layers: Layers = Layers()
    page: int | None = None
    pixel_nm: tuple[float, float] | None = None

    def put_into(self, image: TileImage) -> TileImage:
        """Tell an image where its layers are."""
        if self.page is None:
            return replace(image, frames=self.frames)
        return replace(image, frames=self.frames, page=self.page, series=0)


class Facts(NamedTuple):
    """What metadata say about layers. Names and colours count only if each channel has one."""

    names: Sequence[str | None] = ()
    colours: Sequence[Colour | None] = ()
    plane_step_nm: float | None = None
    time_step_s: float | None = None


def stack_of(frames: Frames, facts: Facts, *, is_rgb: bool = False) -> Stack:
    """Describe some frames. Several channels in RGB become three times as many grey ones."""
    times, channels, planes = frames.shape
    if times * channels * planes > MAX_LAYERS:
        raise MontageError(f"it states over {MAX_LAYERS:,} time points, channels and planes")
    names = tuple(filter(None, facts.names))
    colours = tuple(filter(None, facts.colours))
    if is_rgb and channels > 1:
        names = names if len(names) == channels else tuple(map(str, range(channels)))
        names = tuple(f"{name} {primary}" for name in names for primary in _PRIMARIES)
        colours = tuple(_PRIMARIES.values()) * channels
        frames, channels, is_rgb = replace(frames, samples=3), 3 * channels, False
    layers = Layers(
        times=times,
        channels=channels,
        planes=planes,
        names=names if len(names) == channels and not is_rgb else None,
        colours=colours if len(colours) == channels and not is_rgb else None,
        plane_step_nm=_step(facts.plane_step_nm) if planes > 1 else None,
        time_step_s=_step(facts.time_step_s) if times > 1 else None,
        is_rgb=is_rgb,
    )
    return Stack(frames=frames, layers=layers)


def _step(stated: float | None) -> float | None:
    return abs(stated) if stated and math.isfinite(stated) else None


def runs_of(places: Iterable[tuple[str, int] | None]) -> tuple[Run, ...]:
    """Sum up the file and the page of each frame. None is a frame that is lacking."""
    runs: list[Run] = []
    for frame, place in enumerate(places):
        file, page = place or (None, 0)
        last = runs[-1] if runs else None
        if not last or last.file != file or (place and page != last.page + frame - last.start):
            runs.append(Run(start=frame, file=file, page=page))
    return tuple(runs)


class FileKey(NamedTuple):
    """Which of a tile's files one is, by its name or its row in a list."""

    time: float = 0.0
    channel: str = ""
    plane: float = 0.0


class FileGrid(NamedTuple):
    """All values that the files of a list have, in order."""

    times: Sequence[float]
    channels: Sequence[str]
    planes: Sequence[float]


def joined(files: dict[FileKey, tuple[TileImage, Stack]], grid: FileGrid) -> Stack:
    """Make one stack of a tile's files. The first is the tile's own, and all must be alike."""
    own, first = next(iter(files.values()))
    inner = first.frames
    if any(run.file for run in inner.runs):  # Its metadata name the other files already.
        return first
    runs: list[Run] = []
    for number, key in enumerate(itertools.starmap(FileKey, itertools.product(*grid))):
        start = number * inner.number
        if key not in files:
            runs.append(Run(start=start, file=None))
            continue
        image, stack = files[key]
        if (replace(stack.frames, runs=inner.runs), stack.layers.is_rgb) != (
            inner,
            first.layers.is_rgb,
        ):
            raise MontageError(
                f"{image.path}: it has {stack.layers}, but {own.path}, of the same tile, has "
                f"{first.layers}. Save them alike, or choose the files of one kind (--pattern)."
            )
        file = "" if image.path == own.path else path_beside(image.path, own.path)
        for run in stack.frames.runs or (Run(start=0, file="", page=image.page),):
            lacking = run.file is None
            runs.append(replace(run, start=start + run.start, file=None if lacking else file))
    frames = Frames(
        axes=AXES + inner.axes,
        lengths=(*map(len, grid), *inner.lengths),
        samples=inner.samples,
        runs=tuple(runs),
    )
    by_channel = {key.channel: stack.layers for key, (_, stack) in files.items()}
    names: list[str | None] = []
    colours: list[Colour | None] = []
    for label in grid.channels:
        layers = by_channel.get(label, Layers(channels=first.layers.channels))
        names += _names(label, layers)
        colours += layers.colours or [None]
    if len(set(names)) < len(names):  # Each file's metadata give the same name.
        bare = Layers(channels=first.layers.channels)
        names = [name for label in grid.channels for name in _names(label, bare)]
    facts = Facts(names, colours, first.layers.plane_step_nm, first.layers.time_step_s)
    whole = stack_of(frames, facts, is_rgb=first.layers.is_rgb)
    return replace(whole, page=first.page, pixel_nm=first.pixel_nm)


def _names(label: str, layers: Layers) -> Sequence[str]:
    if layers.names or not label:
        return layers.names or ()
    return [label] if layers.channels == 1 else [f"{label} {k}" for k in range(layers.channels)]


def path_beside(path: str, other: str) -> str:
    """Spell a path from the folder of another. Both may be another system's."""
    path, other = (each.replace("\\", "/") for each in (path, other))
    return os.path.relpath(path, os.path.dirname(other) or ".").replace("\\", "/")
