"""Remember where the images are, beside a tile file whose own paths no longer lead to them.

Saved tile specs and layouts keep their image paths as they were read. Those may be relative to
the input's folder, or another machine's.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import starmap
from pathlib import Path

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tiles import Tiles
from napari_montage.formats.base.files import relative
from napari_montage.formats.base.safe_writing import write_bytes
from napari_montage.formats.base.text import read_lines
from napari_montage.images.files.locate import Finder

_HEADER = "# napari-montage looks in these folders for the images of the file of the same name."


def _note_of(tile_file: Path) -> Path:
    return tile_file.with_name(f"{tile_file.name}.images")


def image_folders(tile_file: Path) -> list[Path]:
    """Give the folders that `remember_folder` has noted, if it has."""
    with suppress(MontageError, OSError, ValueError):
        if (note := _note_of(tile_file)).is_file():
            header, *lines = read_lines(note)
            if header == _HEADER:
                return [tile_file.parent / line for line in lines if line]
    return []


@dataclass(frozen=True)
class Whereabouts:
    """Where the images of some tiles are.

    Attributes
    ----------
    folder
        The deepest that holds them all.
    samples
        For a few of them: the path that its tile's record has, and its whole path.
    """

    folder: str
    samples: list[tuple[str, str]]


def whereabouts(tiles: Tiles, path_in: Callable[[str], str]) -> Whereabouts | None:
    """Sum up the images that were found. ``path_in`` gives the image path of a tile's record."""
    images, records = tiles.images, tiles.origin.records
    rows = [row for row, i in enumerate(images) if i.found and i.path and not i.replaced]
    if not rows:
        return None
    return Whereabouts(
        folder=_common_folder({os.path.dirname(images[row].path) for row in rows}),
        samples=[(path_in(records[row]), images[row].path) for row in (rows[0], rows[-1])],
    )


def _common_folder(folders: set[str]) -> str:
    """Give the deepest folder that holds some others, or none if they are on several drives."""
    try:
        return os.path.commonpath(folders)
    except ValueError:
        return ""


def remember_folder(tile_file: Path, tiles: Tiles, path_in: Callable[[str], str]) -> list[str]:
    """Note the folder of the images, if they would be lost without. Say so if that fails."""
    return remember_whereabouts(tile_file, [whereabouts(tiles, path_in)])


def remember_whereabouts(tile_file: Path, parts: Iterable[Whereabouts | None]) -> list[str]:
    """Do the same for a file that joins several parts, such as the sections of a volume."""
    note, is_ours = _note_of(tile_file), bool(image_folders(tile_file))
    known, finder = list(filter(None, parts)), Finder([tile_file.parent])
    samples = {sample for part in known for sample in part.samples}
    folder = _common_folder({part.folder for part in known})

    def is_lost(stated: str, whole: str) -> bool:
        found = finder.find(stated)
        return found is None or os.path.abspath(found[0]) != os.path.abspath(whole)

    # Where parts mean different images by one path, a folder would give them each other's.
    is_ambiguous = len(dict(samples)) < len(samples)
    if is_ambiguous or not folder or not any(starmap(is_lost, samples)):
        if is_ours:
            note.unlink()
        return []
    lines = (_HEADER, relative(folder, tile_file.absolute().parent), folder, "")
    with suppress(MontageError):
        if is_ours or not os.path.lexists(note):
            write_bytes(note, "\n".join(lines).encode(errors="backslashreplace"))
            return []
    return [f"{note} cannot be written, so open the result with --images {folder}."]
