"""Join the listings of a series, one for each file or folder, into one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from napari_montage.core.errors import MontageError
from napari_montage.core.layout.sections import name_of
from napari_montage.formats.base.listing import MatchList, TileList
from napari_montage.formats.folders.names import section_numbers
from napari_montage.formats.recognise import read_matches

_SAME_SIZE = 0.01
"""Pixel sizes that differ by a greater share are worth a note."""


def joined(root: Path, parts: dict[str, TileList]) -> tuple[TileList, bool]:
    """Make one listing of some, each under its name. Also say whether the names gave the z.

    Sections keep the z that their files state, if those differ. Ids that repeat become ``id.z``.
    """
    listings = list(parts.values())
    if len(listings) == 1:
        return listings[0], False
    renumbered = _number_sections(root, parts)
    whole = TileList(path=root, format=listings[0].format, envelope=listings[0].envelope)
    for listing in listings:
        for tile in listing.tiles:
            whole.add(tile)
        whole.shared |= listing.shared
        whole.omissions += listing.omissions
        whole.other_inputs += listing.other_inputs
    whole.notes = list(dict.fromkeys(chain.from_iterable(each.notes for each in listings)))
    whole.pixel_aspect = listings[0].pixel_aspect
    whole.crop = max((listing.crop for listing in listings), key=sum)
    if sizes := [each.pixel_size_nm for each in listings if each.pixel_size_nm]:
        whole.pixel_size_nm = sizes[0]
        if not math.isclose(min(sizes), max(sizes), rel_tol=_SAME_SIZE):
            whole.notes.append(
                f"The sections have pixels of {min(sizes):.4g} to {max(sizes):.4g} nm. "
                "The first's is taken for all."
            )
    if ids_repeat := len({tile.id for tile in whole.tiles}) < len(whole.tiles):
        for tile in whole.tiles:
            tile.id = f"{tile.id}.{tile.z}"
    _settle_records(whole, {each.format for each in listings}, outdated=renumbered or ids_repeat)
    return whole, renumbered


def _number_sections(root: Path, parts: dict[str, TileList]) -> bool:
    """Give the parts the numbers in their names, unless they state different sections."""
    holders: dict[float, str] = {}
    sections = {name: {tile.z for tile in listing.tiles} for name, listing in parts.items()}
    shared = [
        (holders[z], name, z)
        for name, own in sections.items()
        for z in own
        if holders.setdefault(z, name) != name
    ]
    if not shared:
        return False
    if any(len(own) > 1 for own in sections.values()):
        first, second, z = shared[0]
        raise MontageError(
            f"{root}: {first} and {second} both hold section {name_of(z)}. Open one of them."
        )
    for listing, z in zip(parts.values(), section_numbers(parts), strict=True):
        for tile in listing.tiles:
            tile.z, tile.group = z, ""
    return True


def _settle_records(whole: TileList, formats: set[str], *, outdated: bool) -> None:
    """Drop the records that no longer describe their tiles. A grid needs only their names."""
    if "folder" in formats:
        whole.format = "folder"
        for tile in whole.tiles:
            tile.record = tile.record or Path(tile.image.path).name
    elif outdated or len(formats) > 1:
        whole.format, whole.shared, whole.envelope = "series", {}, None
        for tile in whole.tiles:
            tile.record = ""


def joined_matches(files: Sequence[Path], sections: Sequence[float] | None) -> MatchList:
    """Read files of matches as one. If given, the section of each file replaces its groups."""
    whole = MatchList(files[0])
    whole.files = list(files)
    for k, file in enumerate(files):
        part = read_matches(file)
        part.values()  # A fault is named with its own file.
        if sections is not None:
            part.names = [(p, q, str(sections[k]), str(sections[k])) for p, q, _, _ in part.names]
        whole.extend(part)
    return whole
