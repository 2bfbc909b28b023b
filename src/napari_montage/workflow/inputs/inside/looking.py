"""Look inside a folder for what describes its tiles, and say what was chosen.

In order of preference: an acquisition that a format reads whole, a position file, the images.
Files or folders whose names differ by their numbers alone are the sections of a series.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from napari_montage.core.errors import MontageError, count
from napari_montage.core.records.ledger import some_names
from napari_montage.core.records.settings import Reading
from napari_montage.formats.base.listing import TileList
from napari_montage.formats.base.registry import Format, Holds
from napari_montage.formats.folders.folder import IMAGE_SUFFIXES, is_placed
from napari_montage.formats.folders.names import numbering, section_numbers
from napari_montage.formats.known import FOLDER, LOOSE
from napari_montage.formats.microscopes.known import MICROSCOPES, SBEMIMAGE
from napari_montage.formats.ours import is_ours
from napari_montage.formats.probe import Probe
from napari_montage.formats.recognise import not_read, recognise
from napari_montage.images.files.ngff import is_zarr
from napari_montage.workflow.inputs.listed import Lister

from .joining import joined
from .leftovers import enter_leftovers
from .tree import DEEPEST, MOST_ENTRIES, MOST_FOLDERS, Tree, format_of, walk

Family = list[Path]
Parts = dict[Path, TileList]


@dataclass(kw_only=True)
class Found:
    """The tiles of a folder.

    Attributes
    ----------
    files
        The files and subfolders that they were read from.
    matches
        The sets of match files that may belong to them, the likeliest first. Each file has its
        section beside it, if only its name can tell that.
    """

    listing: TileList
    files: list[Path] = field(default_factory=list)
    matches: list[tuple[Family, list[float] | None]] = field(default_factory=list)


@dataclass(kw_only=True)
class Candidates:
    """The families of files that hold tiles and matches, likeliest first, and our own outputs.

    Attributes
    ----------
    empty
        Files that may have been meant to hold either, as a failed export leaves them.
    """

    tiles: list[tuple[Family, Format]] = field(default_factory=list)
    matches: list[Family] = field(default_factory=list)
    ours: list[Path] = field(default_factory=list)
    empty: list[Path] = field(default_factory=list)


def candidates_in(tree: Tree) -> Candidates:
    """Tell the format of each family from its first or last member, as one may be damaged."""
    found = Candidates()
    for family in sorted(tree.families(tree.files + tree.claimed), key=lambda f: tree.rank(f[0])):
        kind = format_of(family[0]) or format_of(family[-1])
        if kind is None and family[0].is_file() and not family[0].stat().st_size:
            found.empty.append(family[0])
        if kind is None or kind.holds not in (Holds.TILES, Holds.MATCHES):
            continue
        ours = {path for path in family if path.is_file() and path.stat().st_size and is_ours(path)}
        found.ours += sorted(ours)
        if not (family := [path for path in family if path not in ours]):
            continue
        if kind.holds is Holds.TILES:
            found.tiles.append((family, kind))
        else:
            found.matches.append(family)
    found.tiles.sort(key=lambda each: (tree.is_secondary(each[0][0]), each[1] not in MICROSCOPES))
    return found


def may_hold_tiles(root: Path) -> bool:
    """Say whether a folder has a position file, or several images together, somewhere."""
    tree = walk(root)
    return any(len(own) > 1 for own in tree.images.values()) or bool(candidates_in(tree).tiles)


def look_inside(root: Path, lister: Lister, *, has_matches: bool) -> Found:
    """Find and read the tiles of a folder. ``has_matches`` says whether the user gives some."""
    reading = lister.reading
    if re.search(r"[/\\]", reading.pattern):
        return Found(listing=lister.settled(lister.read(root, FOLDER)))
    by_hand = bool(reading.columns or reading.pattern)
    tree = walk(root, claiming=not by_hand)
    candidates = Candidates() if by_hand else candidates_in(tree)
    search = _Search(tree, lister, candidates, has_matches=has_matches)
    parts = search.by_position_files() or search.by_images()
    named = {tree.name_of(path): lister.settled(part) for path, part in parts.items()}
    listing, renumbered = joined(root, named)
    found = Found(listing=listing, files=[path for path in parts if path != root])
    if found.files:
        what = count(len(parts), "section") if len(parts) > 1 else "the tiles"
        listing.notes.insert(0, f"Read {what} from {some_names(list(named))}.")
    listing.notes += search.notes
    if empty := [tree.name_of(file) for file in candidates.empty if search.plain is None]:
        listing.notes.append(f"Passed over {count(len(empty), 'empty file')}: {some_names(empty)}.")
    others = [path for family, _ in candidates.tiles for path in family]
    if search.plain is None:
        others += candidates.ours
    if search.plain is None and not has_matches:
        for family in candidates.matches:
            names = list(map(tree.name_of, family))
            found.matches.append((family, section_numbers(names) if renumbered else None))
    elif not has_matches:
        others += [path for family in candidates.matches for path in family]
    enter_leftovers(listing, tree, parts, others, is_accounted=search.is_acquisition)
    return found


class _Search:
    """One look for tiles.

    Attributes
    ----------
    plain
        The images that lie directly in the folder, if their names or their metadata place them.
        Those are then the tiles, and a position file can only place them better.
    is_acquisition
        Whether the file that was chosen is that of a microscope's software.
    """

    def __init__(
        self, tree: Tree, lister: Lister, candidates: Candidates, *, has_matches: bool
    ) -> None:
        self._tree, self._lister, self._candidates = tree, lister, candidates
        self._has_matches = has_matches or bool(candidates.matches)
        self.notes: list[str] = []
        self.is_acquisition = False
        self.plain: TileList | None = None
        self._own: TileList | MontageError
        try:
            self._own = lister.read(tree.root, FOLDER)
        except MontageError as error:
            self._own = error
        else:
            self.plain = self._own if is_placed(self._own, lister.reading) else None

    def by_position_files(self) -> Parts:
        """Read the first family of files or acquisitions that is about this folder's tiles."""
        asked = self._lister.reading.overlap != Reading.overlap
        if self.plain is not None and (asked or self.plain.format == "ome"):
            return {}
        without_images: Parts = {}
        for family, kind in self._candidates.tiles:
            try:
                parts = self._read(family[:1] if kind is SBEMIMAGE else family)
            except MontageError as error:
                if self.plain is None and (kind not in LOOSE or _names_images(family[0])):
                    raise
                self.notes.append(f"Passed over a file. {error}")
                continue
            tiles = [tile for part in parts.values() for tile in part.tiles]
            if self.plain is not None and kind not in MICROSCOPES:
                own = {(tile.id, tile.image.path, tile.z) for tile in self.plain.tiles}
                if {(tile.id, tile.image.path, tile.z) for tile in tiles} == own:
                    return parts
            elif any(tile.image.found for tile in tiles):
                self.is_acquisition = kind in MICROSCOPES
                return parts
            without_images = without_images or parts
        has_images = any(len(images) > 1 for images in self._tree.images.values())
        is_usable = self.plain is None and (self._has_matches or not has_images)
        return without_images if is_usable else {}

    def _read(self, family: Family) -> Parts:
        """Read each member, but for those that show the same images as an earlier one."""
        parts: Parts = {}
        shown: set[object] = set()
        numbers = section_numbers(list(map(self._tree.name_of, family)))
        for path, number in zip(family, numbers, strict=True):
            self._lister.progress("Reading tiles", len(parts) / len(family))
            folders = self._folders_for(path, number if len(family) > 1 else None)
            part = self._lister.read(path, recognise(path), list(folders))
            if len(part.tiles) < 2 and not parts:
                break  # Such files lie beside each image, and describe only that.
            images = {tile.image for tile in part.tiles if tile.image.found}
            if not images or not images <= shown:
                parts[path] = part
                shown |= images
        return parts

    def _folders_for(self, file: Path, number: float | None) -> Iterator[Path]:
        """Yield where else a file's images may be; for one of a series, in no other section."""
        tree = self._tree
        yield from (folder for folder in file.parents if folder.is_relative_to(tree.root))
        for family in self._image_families():
            if number is None:
                yield from sorted(family, key=lambda each: not each.is_relative_to(file.parent))
            elif len(family) == 1:
                yield family[0]
            elif number in (numbers := self._numbers(family)):
                yield numbers[number]

    def _numbers(self, family: Family) -> dict[float, Path]:
        names = list(map(self._tree.name_of, family))
        return dict(zip(section_numbers(names), family, strict=True))

    def _image_families(self) -> list[Family]:
        """List the families of folders with images, the likeliest to hold the tiles first."""
        tree = self._tree

        def rank(family: Family) -> tuple[bool, bool, int, bool]:
            sizes = [len(tree.images[folder]) for folder in family]
            return (
                max(sizes) < 2,
                tree.is_aside(family[0]),
                -sum(sizes),
                tree.is_secondary(family[0]),
            )

        return sorted(tree.families(tree.images), key=rank)

    def by_images(self) -> Parts:
        """Read the folder's own images, or the subfolders that are likeliest to hold the tiles."""
        tree, families = self._tree, self._image_families()
        if self.plain is not None or not families or families[0] == [tree.root]:
            if isinstance(self._own, TileList):
                return {tree.root: self._own}
            raise self._own if families else self._nothing()
        family = families[0]
        roles = numbering([tree.name_of(each).replace("/", "_") for each in family]).roles
        if others := set(roles) & {"row", "column", "channel", "time"}:
            raise MontageError(
                f"{tree.root}: subfolders such as {tree.name_of(family[0])} seem to be "
                f"{others.pop()}s, and not sections. Open one, or describe the paths, as in "
                "--pattern 'row{row}/tile{col}.tif'."
            )
        return {folder: self._lister.read(folder, FOLDER) for folder in family}

    def _nothing(self) -> MontageError:
        tree, candidates = self._tree, self._candidates
        if tree.not_read:
            return not_read(min(tree.not_read))
        if is_zarr(tree.root):
            return MontageError(f"{tree.root}: this is one image. Open the folder of all tiles.")
        text = f"the folder holds no images ({', '.join(IMAGE_SUFFIXES)}) and no position file."
        if candidates.ours:
            names = some_names(list(map(tree.name_of, candidates.ours)))
            text += f" To open what napari-montage has written, name it: {names}."
        if tree.is_cut:
            text += (
                f" Only {DEEPEST} levels, {MOST_FOLDERS:,} subfolders and {MOST_ENTRIES:,} files "
                "are looked at, so name a folder nearer to the tiles."
            )
        return MontageError(f"{tree.root}: {text}")


def _names_images(file: Path) -> bool:
    text = Probe(file).text.lower()
    return any(suffix in text for suffix in IMAGE_SUFFIXES)
