"""Remember where the images are, beside a tile file whose own paths no longer lead to them.

Saved tile specs and layouts keep their image paths as they were read. Those may be relative to
the input's folder, or another machine's.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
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


def remember_folder(tile_file: Path, tiles: Tiles, path_in: Callable[[str], str]) -> list[str]:
    """Note the folder of the images, if they would be lost without. Say so if that fails.

    ``path_in`` gives the image path that a tile's record has.
    """
    note, is_ours = _note_of(tile_file), bool(image_folders(tile_file))
    rows = [row for row, image in enumerate(tiles.images) if image.found and image.path]
    rows = [row for row in rows if not tiles.images[row].replaced]
    finder = Finder([tile_file.parent])

    def is_lost(row: int) -> bool:
        found = finder.find(path_in(tiles.origin.records[row]))
        return found is None or os.path.abspath(found[0]) != os.path.abspath(tiles.images[row].path)

    if not any(map(is_lost, rows[:1] + rows[-1:])):
        if is_ours:
            note.unlink()
        return []
    folder = os.path.commonpath({os.path.dirname(tiles.images[row].path) for row in rows})
    lines = (_HEADER, relative(folder, tile_file.absolute().parent), folder, "")
    with suppress(MontageError):
        if is_ours or not os.path.lexists(note):
            write_bytes(note, "\n".join(lines).encode(errors="backslashreplace"))
            return []
    return [f"{note} cannot be written, so open the result with --images {folder}."]
