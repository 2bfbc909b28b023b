"""Tell the format of a file from its content, and read it as that."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

from napari_montage.core.errors import MontageError
from napari_montage.images.files.header import is_mrc

from .base.files import cause
from .base.listing import MatchList, TileList
from .base.registry import Format, Holds, TileRequest
from .folders.folder import IMAGE_SUFFIXES
from .folders.names import natural
from .known import FOLDER, FORMATS, LAYOUT, MATCH_TABLE, MRC_MONTAGE, OTHER_JSON, RENDER_MATCHES
from .matches import point_matches
from .microscopes.known import MICROSCOPES
from .probe import Probe

MANIFEST = "volume.json"
_MARK_WITHIN_BYTES = 200
"""The name of the format is the first entry of a manifest."""
NOT_READ = {".czi": "Zeiss CZI", ".nd2": "Nikon ND2", ".lif": "Leica LIF"}
"""Formats that hold tiles, and that other plugins of napari read."""


def not_read(path: Path) -> MontageError:
    """Make the error for a file with one of the suffixes of `NOT_READ`."""
    return MontageError(
        f"{path}: this is a {NOT_READ[path.suffix.lower()]} file, which napari-montage does not "
        "read. Open it in napari with a plugin that does, a layer for each tile, and stitch the "
        "layers."
    )


def recognise(path: Path) -> Format | None:
    """Find the format of a file or folder, or give None.

    Raises
    ------
    MontageError
        If it cannot be read, is empty, or is binary of an unknown kind.
    """
    probe = Probe(path)
    if path.suffix.lower() in NOT_READ and not probe.is_folder:
        if found := _claimant(probe, FORMATS.installed):
            return found
        raise not_read(path)
    # No microscope's format is JSON, so a solve of tile specs need not import them all.
    likely = [each for each in FORMATS.built_in if not (each in MICROSCOPES and probe.is_json)]
    if found := _claimant(probe, likely) or _claimant(probe, FORMATS.installed):
        return found
    probe.check_readable()
    is_named_json = path.suffix.lower() == ".json" and not probe.is_mrc
    return OTHER_JSON if probe.is_json or is_named_json else None


def _claimant(probe: Probe, formats: Iterable[Format]) -> Format | None:
    """Take the first format that recognises a file, or else the one whose JSON key is first."""
    key_at = {}
    for each in formats:
        recognises, keys = each.handlers.recognises, each.handlers.json_keys
        if recognises is not None and recognises(probe):
            return each
        if keys is not None and probe.is_json and (key := re.search(keys, probe.text)):
            key_at[each] = key.start()
    return min(key_at, key=key_at.__getitem__, default=None)


def holds_matches(found: Format | None) -> bool:
    """Say whether what `recognise` has found is a format of point matches."""
    return found is not None and found.holds is Holds.MATCHES


def aligned_folder(path: Path) -> Path | None:
    """Give the folder that ``align`` wrote, if a path is that folder or its manifest."""
    folder = path.parent if path.name == MANIFEST else path
    try:
        with (folder / MANIFEST).open("rb") as file:
            ours = b"napari-montage volume" in file.read(_MARK_WITHIN_BYTES)
    except OSError:
        return None
    return folder if ours or (folder / "work" / "done").is_dir() else None


def read_tiles(found: Format | None, request: TileRequest) -> TileList:
    """Read the tiles of a file, in the format that `recognise` has found."""
    path = request.path
    if aligned_folder(path) is not None:
        raise MontageError(f"{path}: this is an aligned volume; name its tiles.json instead.")
    if holds_matches(found):
        raise MontageError(f"{path}: this file holds point matches; the tiles come first.")
    if found is None and is_mrc(path):
        found = MRC_MONTAGE  # Its frames have no places, but the user may give a grid.
    if found is None or found.handlers.read_tiles is None:
        raise MontageError(
            f"{path}: this is no tile file that napari-montage knows. "
            "A table of tiles needs a header row with the columns file, x, y."
        )
    return found.handlers.read_tiles(request)


def read_matches(path: Path) -> MatchList:
    """Read point matches in any format, from a file or from all such files in a folder."""
    found = recognise(path) or MATCH_TABLE  # Its reader can say which columns are lacking.
    if found.handlers.read_matches is not None:
        return found.handlers.read_matches(path)
    if found is FOLDER:
        return _read_match_folder(path)
    if found is LAYOUT:  # Any rows of many numbers look like one.
        raise MontageError(
            f"{path}: this is a layout of tiles, or a table of matches without the header row "
            f"{', '.join(point_matches.COLUMNS.required)}."
        )
    raise MontageError(f"{path}: this file holds {found.holds.value}, not matches.")


def _read_match_folder(folder: Path) -> MatchList:
    listing = MatchList(folder)
    listing.files = _match_files(folder)
    for file in listing.files:
        part = read_matches(file)
        part.values()  # A fault is named with its own file.
        listing.extend(part)
    return listing


def _match_files(folder: Path) -> list[Path]:
    """List the files of matches, and unknown ones that end like them: they may be damaged."""
    try:
        files = [p for p in folder.iterdir() if p.is_file() and not p.name.startswith(".")]
    except OSError as error:
        raise MontageError(f"{folder}: cannot be read: {cause(error)}.") from None
    formats: dict[Path, Format | None] = {}
    for file in sorted(files, key=lambda file: natural(file.name)):
        if file.name.lower().endswith(IMAGE_SUFFIXES):
            continue
        try:
            found = recognise(file)
        except MontageError:
            found = None
        if not (found in (RENDER_MATCHES, OTHER_JSON) and _is_object_without_pairs(file)):
            formats[file] = found
    suffixes = {file.suffix for file, found in formats.items() if holds_matches(found)}
    if not suffixes:
        raise MontageError(f"{folder}: the folder holds no files of point matches.")
    return [
        file
        for file, found in formats.items()
        if holds_matches(found) or (found in (None, OTHER_JSON) and file.suffix in suffixes)
    ]


def _is_object_without_pairs(file: Path) -> bool:
    """Tell a report, which also has a key ``matches``, from point matches."""
    text = Probe(file).text
    return text.lstrip().startswith("{") and '"pId"' not in text
