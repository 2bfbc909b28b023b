"""The files, folders or requests that hold a volume, and how to tell that one has changed."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from napari_montage.formats.folders.names import section_numbers
from napari_montage.volume.runner.store import digest
from napari_montage.workflow.inputs.inside.tree import walk

from .series import Series

_ZARR_METADATA = ("*/.zattrs", "*/zarr.json")
"""These stand for OME-Zarr tiles, whose chunks are too many to look at."""


@dataclass(frozen=True, kw_only=True)
class Source:
    """A file, a folder of images, or a URL.

    Attributes
    ----------
    stamp
        Changes when the file does.
    number
        The section, should the content not tell; for a URL, the section to ask for.
    matches_follow
        Whether the user gives matches, so that none in a folder are wanted.
    """

    place: str
    stamp: str
    number: float
    matches_follow: bool = False


def stamp_of(paths: Iterable[str | Path]) -> str:
    """Sum up the sizes and times of some files, which need not exist."""

    def facts(path: str | Path) -> bytes:
        try:
            status = os.stat(path)
        except (OSError, ValueError):
            return b""
        return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}".encode()

    return digest(*map(facts, paths))


def tile_sources(series: Series, transforms: Path | None, *, matches_follow: bool) -> list[Source]:
    """Stamp and number tile files and folders of images."""

    def stamp(each: Path) -> str:
        if each.is_dir():
            tree = walk(each, claiming=False)
            images = (image for own in tree.images.values() for image in own)
            metadata = (path for pattern in _ZARR_METADATA for path in each.glob(pattern))
            return stamp_of(sorted([*images, *map(str, tree.files), *map(str, metadata)]))
        beside = each.with_name("transforms".join(each.name.rsplit("tiles", 1)))
        return stamp_of([each, transforms or beside, f"{each}.mdoc"])

    numbered = zip(series.taken, section_numbers(series.taken.values()), strict=True)
    return [
        Source(
            place=os.path.abspath(path),
            stamp=stamp(path),
            number=number,
            matches_follow=matches_follow,
        )
        for path, number in numbered
    ]


def match_sources(series: Series) -> list[Source]:
    """Stamp and number files of matches."""
    numbered = zip(series.taken, section_numbers(series.taken.values()), strict=True)
    return [
        Source(place=os.path.abspath(path), stamp=stamp_of([path]), number=number)
        for path, number in numbered
    ]
