"""An OME-Zarr that many processes fill, and that a later run takes up after a kill.

It grows in a hidden folder beside its target, whose name holds a key of all that decides its
pixels. Files are written aside and then renamed, so every step may be killed, or done twice.
"""

from __future__ import annotations

import glob
import os
import secrets
import shutil
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from napari_montage.core.errors import MontageError
from napari_montage.formats.base.leftovers import clear_leftovers, temporary_beside
from napari_montage.formats.base.safe_writing import failures_named, move_over

from .contents import Pictures
from .shards import join_shards
from .zarr_writing import Extremes, Pyramid, check_zarr, swap_in

_END = "unfinished"
_MOST_LETTERS = 40
"""Of the target's name, so that the folder's fits into 255 bytes."""


@dataclass(frozen=True)
class Unfinished:
    """The folder in which an export grows. Whoever runs it may keep notes there."""

    folder: Path

    @classmethod
    def begin(cls, path: Path, key: str, pyramid: Pyramid) -> Unfinished:
        """Take up the folder of this target and key, or make it. Those of other keys go."""
        check_zarr(path)
        target = Path(os.path.realpath(path))
        stem = f".{target.name[:_MOST_LETTERS]}.{zlib.crc32(os.fsencode(target.name)):08x}"
        own = cls(target.with_name(f"{stem}.{key}.{_END}"))
        clear_leftovers(target)
        with failures_named(path):
            for folder in list(target.parent.glob(f"{glob.escape(stem)}.*.{_END}")):
                if folder != own.folder or not (own._image / pyramid.marker).exists():
                    _discard(folder, target)
            if own._scratch.exists():
                _discard(own._scratch, target)
            if not own.folder.exists():
                pyramid.create((new := temporary_beside(target)) / own._image.name)
                move_over(new, own.folder)
        return own

    @property
    def _image(self) -> Path:
        return self.folder / "image"

    @property
    def _parts(self) -> Path:
        """Holds ``LEVEL-SLAB/PLANE/...``: shards that have the chunks of one plane only."""
        return self.folder / "parts"

    @property
    def _scratch(self) -> Path:
        return self.folder / "scratch"

    @contextmanager
    def _aside(self) -> Iterator[Path]:
        """Give a folder that no other process uses."""
        folder = self._scratch / secrets.token_hex(8)
        try:
            with failures_named(self.folder):
                self._scratch.mkdir(exist_ok=True)  # It fails if the export is over.
                folder.mkdir()
                yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def add(self, pyramid: Pyramid, pictures: Pictures, planes: range) -> Extremes:
        """Write all pictures of one plane, or of all planes."""
        is_all = len(planes) == pyramid.axes.layers.planes
        if not (self._image / pyramid.marker).exists():
            raise MontageError(f"{self.folder}: the export was removed while it was being drawn.")
        with self._aside() as aside:
            (witness := aside / "witness").touch()
            extremes = pyramid.fill(aside, pictures)
            witness.unlink()  # It is gone if a later run has cleared away some of these chunks.
            for level in pyramid.levels():
                home = self._image / level.name
                if pyramid.is_sharded and level.depth > 1 and not is_all:
                    home = self._parts / f"{level.name}-{planes[0] // level.depth}" / str(planes[0])
                for file in _files_in(aside / level.name):
                    _move(aside / level.name / file, home / file)
        return extremes

    def slabs(self) -> list[str]:
        """Name the sets of shards that have yet to be joined, once all planes have been added."""
        return sorted(os.listdir(self._parts)) if self._parts.is_dir() else []

    def join(self, pyramid: Pyramid, slab: str) -> None:
        """Make whole shards of the parts that the planes of a slab have left."""
        level, folder = pyramid.levels()[int(slab.partition("-")[0])], self._parts / slab
        parts = defaultdict[Path, list[Path]](list)
        for file in _files_in(folder):
            parts[self._image.joinpath(level.name, *file.parts[1:])].append(folder / file)
        with self._aside() as aside:
            for shard in (shard for shard in parts if not shard.exists()):
                with (aside / "shard").open("wb") as joined:
                    join_shards(parts[shard], level.counts, joined)
                _move(aside / "shard", shard)
        shutil.rmtree(folder, ignore_errors=True)

    def finish(self, path: Path, pyramid: Pyramid, extremes: Extremes) -> None:
        """Put the whole image in the place of its target."""
        check_zarr(path)
        target = Path(os.path.realpath(path))
        with failures_named(path):
            pyramid.describe(self._image, extremes)
            swap_in(self._image, target)
            _discard(self.folder, target)


def _files_in(folder: Path) -> list[Path]:
    """List the files under a folder, by their paths from there."""
    walk = os.walk(folder)
    return sorted(Path(root, name).relative_to(folder) for root, _, names in walk for name in names)


def _move(file: Path, target: Path) -> None:
    """Rename a file once it is on the disk, since a note will then say that it is."""
    with file.open("rb+") as written:
        os.fsync(written.fileno())
    target.parent.mkdir(parents=True, exist_ok=True)
    move_over(file, target)


def _discard(folder: Path, target: Path) -> None:
    """Rename a folder before it is removed, so that nobody takes up half of it."""
    move_over(folder, doomed := temporary_beside(target))
    shutil.rmtree(doomed, ignore_errors=True)
