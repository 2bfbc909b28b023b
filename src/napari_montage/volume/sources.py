"""Find the files, folders or requests that hold a volume, without reading them."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from ..core.errors import MontageError
from ..formats.files import cause
from ..formats.folder import IMAGE_SUFFIXES, natural
from ..formats.recognise import MATCH_FORMATS, recognise
from .store import digest


@dataclass(frozen=True)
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


def _entries(folder: Path) -> list[Path]:
    try:
        names = sorted(os.listdir(folder), key=natural)
    except OSError as error:
        raise MontageError(f"{folder}: cannot be read: {cause(error)}.") from None
    return [folder / name for name in names if not name.startswith(".")]


def _images(folder: Path) -> list[Path]:
    return [path for path in _entries(folder) if path.suffix.lower() in IMAGE_SUFFIXES]


def _kind(path: Path) -> str | None:
    try:
        return recognise(path)
    except MontageError:
        return None


def _with_namesakes(kinds: dict[Path, str | None], wanted: Callable[[str], bool]) -> list[Path]:
    """Pick files by kind, and the unrecognised ones that end like them: they may be damaged."""
    suffixes = {path.suffix for path, kind in kinds.items() if kind is not None and wanted(kind)}
    suffixes = suffixes or {".json"}
    return [p for p, kind in kinds.items() if (wanted(kind) if kind else p.suffix in suffixes)]


def _numbered(paths: list[Path]) -> list[float]:
    """Take the last number in the names that tells them all apart, or else their order."""
    found = [re.findall(r"\d+", path.name) for path in paths]
    for back in range(1, min(map(len, found)) + 1):
        if len(set(numbers := [float(each[-back]) for each in found])) == len(paths):
            return numbers
    return [float(k) for k in range(len(paths))]


def tile_sources(path: Path, transforms: Path | None) -> list[Source]:
    """List a file or a folder of images, or the tile files or folders of images in a folder."""
    paths = [path]
    if recognise(path) == "folder":
        kinds = {p: _kind(p) for p in _entries(path) if p.suffix.lower() not in IMAGE_SUFFIXES}
        others = (*MATCH_FORMATS, "settings", "json", "folder")
        files = _with_namesakes(kinds, lambda kind: kind not in others)
        stacks = len(files) > 1 and all(kinds[p] == "serialem" for p in files)
        if stacks or len(_images(path)) < 2:
            folders = [p for p, kind in kinds.items() if kind == "folder" and _images(p)]
            paths = files or folders or paths

    def stamp(each: Path) -> str:
        if each.is_dir():
            return stamp_of(_images(each))
        beside = each.with_name("transforms".join(each.name.rsplit("tiles", 1)))
        return stamp_of([each, transforms or beside, f"{each}.mdoc"])

    numbers = _numbered(paths)
    return [Source(os.path.abspath(p), stamp(p), n) for p, n in zip(paths, numbers, strict=True)]


def match_sources(path: Path) -> list[Source]:
    """List a file of matches, or those in a folder."""
    paths = [path]
    if (kind := recognise(path)) == "folder":
        kinds = {p: _kind(p) for p in _entries(path)}
        paths = _with_namesakes(kinds, lambda kind: kind in (*MATCH_FORMATS, "json"))
        if not paths:
            raise MontageError(f"{path}: the folder holds no files of point matches.")
    elif kind not in (*MATCH_FORMATS, "json", None):
        raise MontageError(f"{path}: this file holds no point matches.")
    numbers = _numbered(paths)
    return [
        Source(os.path.abspath(p), stamp_of([p]), n) for p, n in zip(paths, numbers, strict=True)
    ]
