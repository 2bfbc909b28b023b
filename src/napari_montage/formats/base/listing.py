"""What the readers return, before tiles and matches are joined into a project."""

from __future__ import annotations

import os
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.errors import MontageError, count
from napari_montage.core.geometry.lenses import Lens
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.ledger import Omission, some_names
from napari_montage.core.records.settings import LARGEST
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.stacks.stack import FileKey, Stack

from .files import MAX_COORDINATE, MAX_TILES

NO_LENS = Lens()
_LEAST_AREA = 1e-12
"""A transform that leaves a smaller share of a tile's area cannot be inverted."""


@dataclass(slots=True, kw_only=True)
class ListedTile:
    """One tile.

    Attributes
    ----------
    id
        If it is empty, `name_by_file` gives one.
    coefficients
        From the tile, after its lens, to the world, in pixels: `Transforms`' ``(K, 2)``,
        flattened. `at_position` gives those of a translation.
    size
        Width and height in pixels. If it is None, the image tells.
    group
        Render's section id; by default z.
    record
        The tile as its file has it, for a writer of the same format.
    camera
        The name of its camera or beam, if there are several. Each gets a lens of its own.
    stack
        Its layers, if the reader knows them. Otherwise the image tells.
    fellows
        If it has several files: the image and the stack of each, its own first. Their paths start
        from the folder of its own.
    first_plane
        The depth of its first plane, in planes.
    """

    id: str
    z: float
    coefficients: tuple[float, ...]
    image: TileImage
    size: tuple[float, float] | None = None
    group: str = ""
    lens: Lens = NO_LENS
    record: str = ""
    camera: str = ""
    stack: Stack | None = None
    fellows: dict[FileKey, tuple[TileImage, Stack | None]] | None = None
    first_plane: float = 0.0

    @property
    def files(self) -> dict[FileKey, tuple[TileImage, Stack | None]]:
        """The `fellows` with whole paths; or, if there are none, the tile's own file."""
        if self.fellows is None:
            return {FileKey(): (self.image, self.stack)}
        (own, (_, stack)), *others = self.fellows.items()
        return {own: (self.image, stack)} | {
            key: (replace(image, path=self.image.beside(image.path), found=self.image.found), stack)
            for key, (image, stack) in others
        }

    @property
    def paths(self) -> set[str]:
        """All files that are known so far to hold its layers."""
        if self.fellows is None and self.stack is None:
            return {self.image.path}
        images = (stack.put_into(each) if stack else each for each, stack in self.files.values())
        return {path for image in images for path in image.files if path != image.mask}


@dataclass(kw_only=True)
class TileList:
    """The tiles of one file or URL, with the fields of `Origin` and of `Provenance`.

    Attributes
    ----------
    z_is_height
        Whether the tiles' z may be a focus height, from which the sections are yet to be told.
    crop
        Margins that the input says are no picture, such as a data bar: left, top, right, bottom.
    pixel_aspect
        The height of a pixel over its width, if lenses stretch all tiles by that.
    """

    path: Path | str
    format: str
    tiles: list[ListedTile] = field(default_factory=list)
    shared: dict[str, Any] = field(default_factory=dict)
    envelope: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)
    omissions: list[Omission] = field(default_factory=list)
    other_inputs: list[str] = field(default_factory=list)
    pixel_size_nm: float | None = None
    z_is_height: bool = False
    pixel_aspect: float = 1.0
    crop: tuple[int, int, int, int] = (0, 0, 0, 0)

    def add(self, tile: ListedTile) -> None:
        """Append a tile."""
        if len(self.tiles) >= MAX_TILES:
            raise MontageError(f"{self.path}: more than {MAX_TILES:,} tiles; split the file.")
        self.tiles.append(tile)

    def add_commented(self, names: Sequence[str]) -> None:
        """Enter the images whose rows the user has turned into comments."""
        if names:
            rows = count(len(names), "row")
            text = f"Left out {rows} of tiles behind a #: {some_names(names)}."
            self.omissions.append(
                Omission(kind="tile", number=len(names), text=text, names=(*names,), asked=True)
            )

    def add_unused(self, files: Sequence[Path], why: str) -> None:
        """Enter image files that no tile is made of. ``why`` follows their number."""
        if files:
            names = tuple(file.name.encode(errors="backslashreplace").decode() for file in files)
            text = (
                f"Left out {count(len(names), 'image')} {why}: {some_names(names)}. "
                "Move what is no tile out of the folder, or list the tiles in a table."
            )
            self.omissions.append(Omission(kind="file", number=len(names), text=text, names=names))
            self.other_inputs += map(os.path.abspath, files)

    def stage(self) -> Transforms:
        """Check the tiles, and give their transforms."""
        if not self.tiles:
            raise MontageError(f"{self.path}: the file holds no tiles.")
        seen: set[str] = set()
        for tile in self.tiles:
            if tile.id in seen:
                raise MontageError(f"{self.path}: the tile id {tile.id!r} occurs twice.")
            if tile.size is not None and not all(0 < side <= MAX_COORDINATE for side in tile.size):
                raise MontageError(
                    f"{self.path}, tile {tile.id!r}: its size is "
                    f"{tile.size[0]:g} × {tile.size[1]:g}."
                )
            seen.add(tile.id)
        width = max(len(tile.coefficients) for tile in self.tiles)
        rows = [t.coefficients + (0.0,) * (width - len(t.coefficients)) for t in self.tiles]
        values = np.array(rows).reshape(len(rows), -1, 2)
        flat = abs(np.linalg.det(np.nan_to_num(values[:, 1:3]).clip(-1e100, 1e100))) < _LEAST_AREA
        wild = ~(abs(values) <= MAX_COORDINATE).all((1, 2))
        for bad, fault in ((wild, "holds NaN or a huge number"), (flat, "collapses the tile")):
            if bad.any():
                name = self.tiles[int(bad.argmax())].id
                raise MontageError(f"{self.path}, tile {name!r}: the transform {fault}.")
        return Transforms(values)


def name_by_file(listing: TileList) -> TileList:
    """Name the tiles that have no id after their images, as briefly as tells them apart."""
    paths = [PurePosixPath(tile.image.path.replace("\\", "/")) for tile in listing.tiles]
    names = [path.stem for path in paths]
    if len(set(names)) < len(set(paths)):
        names = [str(path) for path in paths]
    frames = [tile.image.series or tile.image.page for tile in listing.tiles]
    paged = any(frames)
    for tile, name, frame in zip(listing.tiles, names, frames, strict=True):
        name = name.encode(errors="backslashreplace").decode()  # A file name need not be UTF-8.
        tile.id = tile.id or (f"{name}_{frame}" if paged else name)
    return listing


def index_lenses(lenses: Sequence[Lens]) -> tuple[tuple[Lens, ...], Indices]:
    """List the distinct lenses, and number each tile's."""
    numbers = {lens: number for number, lens in enumerate(dict.fromkeys(lenses))}
    return tuple(numbers), np.array([numbers[lens] for lens in lenses], np.intp)


def at_position(x: float, y: float) -> tuple[float, ...]:
    """Give the coefficients of a translation."""
    return (x, y, 1.0, 0.0, 0.0, 1.0)


class MatchList:
    """Runs of matches between two named tiles, in the order of their file."""

    def __init__(self, path: Path | str) -> None:
        self.path = path
        self.names: list[tuple[str, str, str, str]] = []
        """For each run: the p id, the q id, the p group and the q group."""
        self.counts: list[int] = []
        self.columns = tuple(array("d") for _ in range(5))
        """For each match: px, py, qx, qy and the weight."""
        self.files: list[Path] = []
        """The files of a folder that were read."""

    def extend(self, other: MatchList) -> None:
        """Append the runs of another list."""
        self.names += other.names
        self.counts += other.counts
        for column, more in zip(self.columns, other.columns, strict=True):
            column.extend(more)

    def place(self, run: int) -> str:
        """Name a run in a message."""
        return f"{self.path}, pair {self.names[run][0]!r} and {self.names[run][1]!r}"

    def values(self) -> Floats:
        """Check the matches, and give the ``(5, M)`` columns."""
        values = np.array([np.frombuffer(column) for column in self.columns])
        checks = (
            (np.isnan(values).any(0), "holds NaN"),
            ((abs(values[:4]) > MAX_COORDINATE).any(0), "has an infinite or huge coordinate"),
            (values[4] < 0, "has a negative weight"),
            (values[4] > LARGEST, "has an infinite or huge weight"),
        )
        for bad, fault in checks:
            if bad.any():
                ends = np.cumsum(self.counts)
                run = int(np.searchsorted(ends, bad.argmax(), side="right"))
                number = bad.argmax() - ends[run] + self.counts[run] + 1
                raise MontageError(f"{self.place(run)}: match {number} {fault}.")
        return values
