"""The files, folders or requests that hold a volume, and how to tell that one has changed."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from napari_montage.volume.runner.store import digest

from .series import Series, images_in


@dataclass(frozen=True, kw_only=True)
class Source:
    """A file, a folder of images, or a URL.

    Attributes
    ----------
    stamp
        Changes when the file does.
    number
        The section, should the content not tell; for a URL, the section to ask for.
    """

    place: str
    stamp: str
    number: float


def stamp_of(paths: Iterable[str | Path]) -> str:
    """Sum up the sizes and times of some files, which need not exist."""

    def facts(path: str | Path) -> bytes:
        try:
            status = os.stat(path)
        except (OSError, ValueError):
            return b""
        return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}".encode()

    return digest(*map(facts, paths))


def _numbered(names: Collection[str]) -> list[float]:
    """Take the last number in the names that tells them all apart, or else their order."""
    found = [re.findall(r"\d+", name) for name in names]
    for back in range(1, min(map(len, found)) + 1):
        if len(set(numbers := [float(each[-back]) for each in found])) == len(names):
            return numbers
    return [float(k) for k in range(len(names))]


def tile_sources(series: Series, transforms: Path | None) -> list[Source]:
    """Stamp and number tile files and folders of images."""

    def stamp(each: Path) -> str:
        if each.is_dir():
            return stamp_of(images_in(each))
        beside = each.with_name("transforms".join(each.name.rsplit("tiles", 1)))
        return stamp_of([each, transforms or beside, f"{each}.mdoc"])

    numbered = zip(series.taken, _numbered(series.taken.values()), strict=True)
    return [
        Source(place=os.path.abspath(path), stamp=stamp(path), number=number)
        for path, number in numbered
    ]


def match_sources(series: Series) -> list[Source]:
    """Stamp and number files of matches."""
    numbered = zip(series.taken, _numbered(series.taken.values()), strict=True)
    return [
        Source(place=os.path.abspath(path), stamp=stamp_of([path]), number=number)
        for path, number in numbered
    ]
