"""Tasks that cut the input up: tiles by section, and matches by pair of sections."""

from __future__ import annotations

import hashlib
import json
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask
from napari_montage.core.errors import MontageError, silent
from napari_montage.core.geometry.frames import frame_notes, to_frame
from napari_montage.core.layout.sections import Sections, part_of
from napari_montage.core.records.ledger import Omission
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Recipe, Settings
from napari_montage.core.records.tiles import Tiles
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.json_text import decode
from napari_montage.formats.base.listing import MatchList
from napari_montage.formats.base.urls import is_url
from napari_montage.formats.matches.batches import Span, match_batches, span_batches
from napari_montage.formats.renderws.service import Collection
from napari_montage.formats.renderws.tile_specs import used_shared
from napari_montage.volume.runner.store import Arrays, Store
from napari_montage.workflow.inputs import loading
from napari_montage.workflow.inputs.options import recipe_of
from napari_montage.workflow.inputs.picture import chosen_channel

from .options import Changes, overridden
from .sources import Source

_AWAITED = 16
"""Of a section's missing images so many are watched, which is enough to see a copy arrive."""


@dataclass(frozen=True, kw_only=True)
class Cut:
    """The tiles of one section, as a project and as the hashes of their ids and their images.

    Attributes
    ----------
    renumbered_from
        Its z in the input, if an order has given it another.
    """

    z: float
    tiles: int
    project: str
    names: str
    groups: tuple[str, ...]
    has_images: bool
    has_matches: bool
    has_layout: bool
    has_seams: bool
    is_corrected: bool
    size_is_guessed: bool
    recipe: Recipe
    renumbered_from: float | None = None

    @property
    def input_z(self) -> float:
        """Its z in the input."""
        return self.z if self.renumbered_from is None else self.renumbered_from


@dataclass(frozen=True, kw_only=True)
class Piece:
    """Matches from section a to section b, which is the same or a later one.

    The file holds ``rows``: for each match the two tiles, p, q and the weight.
    """

    a: float
    b: float
    name: str


@dataclass(frozen=True, kw_only=True)
class CutTiles:
    """What a source of tiles holds. Only a project file has pieces.

    Attributes
    ----------
    awaited
        Where a few of each section's missing images would be, should they still come.
    omissions
        What reading left out. That of a source of one section is in its project instead.
    files
        All that were read for it, but for images.
    homes
        The real paths of the folders in which its images were found.
    channel
        The name or number of the channel that was found to be the most textured, if one was.
    """

    sections: list[Cut]
    pieces: list[Piece]
    notes: tuple[str, ...]
    awaited: list[str]
    omissions: tuple[Omission, ...]
    files: tuple[str, ...]
    homes: list[str]
    channel: str = ""


@dataclass(kw_only=True)
class Skipped:
    """Matches to tiles of one group that are not loaded, with the id of one such tile.

    Attributes
    ----------
    beside
        The section of their other ends, if those are loaded and of the same group.
    """

    group: str
    beside: float | None
    example: str
    number: int = 0


@dataclass(frozen=True)
class CutMatches:
    """What a source of matches holds."""

    pieces: list[Piece]
    skipped: list[Skipped]


@dataclass(frozen=True)
class Renaming:
    """Whether sections take the number of their source, and whether ids get z appended."""

    numbered: bool = False
    qualified: bool = False


def _hashes(names: Iterable[str]) -> Indices:
    digests = (
        hashlib.blake2b(name.encode(errors="surrogatepass"), digest_size=8).digest()
        for name in names
    )
    return np.frombuffer(b"".join(digests), "<i8")


def cut_tiles(
    store: Store,
    source: Source,
    reading: Changes,
    images: str | None,
    transforms: str | None,
    renaming: Renaming,
) -> CutTiles:
    """Read one source, and keep each of its sections as a project."""
    choose = partial(overridden, changes=reading)
    asked = Sections.parse(source.number) if is_url(source.place) else None
    wanted = loading.Wanted(
        tiles=source.place,
        images=images,
        transforms=transforms,
        sections=asked,
        matches_follow=source.matches_follow,
    )
    whole = loading.open_files(wanted, choose, silent)
    read, several = whole.provenance, np.ptp(whole.tiles.z) > 0
    if asked:  # Other tasks read the other sections of a stack.
        read = replace(read, omissions=tuple(o for o in read.omissions if o.kind != "section"))
    read = replace(read, notes=(*read.notes, *frame_notes(whole.tiles, read.reading.frame)))
    guessed = any(loading.GUESSED_SIZE in note for note in read.notes)
    provenance = replace(read, files=(), notes=(), omissions=() if several else read.omissions)
    if renaming != Renaming():
        whole = _renamed(whole, source.number, renaming)
    order = np.argsort(whole.tiles.z, kind="stable")
    sections, own_row, lost = [], np.zeros(len(order)), []
    for rows in np.split(order, np.flatnonzero(np.diff(whole.tiles.z[order])) + 1):
        part, own_row[rows] = part_of(whole, rows), np.arange(len(rows))
        origin = replace(part.tiles.origin, shared=used_shared(part.tiles.origin))
        tiles = replace(part.tiles, origin=origin)
        cut = Cut(
            z=float(tiles.z[0]),
            tiles=len(tiles),
            project=store.put_project(replace(part, tiles=tiles, provenance=provenance)),
            names=store.put(hashes=_hashes(tiles.ids), images=_hashes(_pictures(tiles))),
            groups=tuple(dict.fromkeys(tiles.groups)),
            has_images=tiles.has_images,
            has_matches=len(part.matches) > 0,
            has_layout=read.layout != "unknown" or len(tiles) == 1,
            has_seams=part.seams is not None,
            is_corrected=read.correction.asked != "none",
            size_is_guessed=guessed,
            recipe=recipe_of(whole),
        )
        sections.append(cut)
        provenance = replace(provenance, other_inputs=())  # The guard needs them only once.
        missing = [image.path for image in tiles.images if image.path and not image.found]
        lost += missing[:: len(missing) // _AWAITED + 1]
    matches, z = to_frame(whole.tiles, whole.matches, read.reading.frame), whole.tiles.z
    a, b = matches.p_tile, matches.q_tile
    table = np.column_stack([z[a], z[b], own_row[a], own_row[b], matches.p, matches.q])
    eligible = replace(whole, settings=Settings()).eligible()  # Links apply the least number.
    table = np.column_stack([table, matches.weight])[(z[a] != z[b]) & eligible]
    folders = filter(None, (images, None if asked else os.path.dirname(source.place)))
    awaited = [os.path.join(folder, path) for folder in folders for path in lost]
    homes = {os.path.dirname(image.path) for image in whole.tiles.images if image.found}
    return CutTiles(
        sections=sections,
        pieces=_pieces(store, [table]),
        notes=tuple(note for note in read.notes if loading.GUESSED_SIZE not in note),
        awaited=awaited,
        omissions=read.omissions if several else (),
        files=read.files,
        homes=sorted(set(map(os.path.realpath, homes))),
        channel=chosen_channel(whole),
    )


def _pictures(tiles: Tiles) -> Iterator[str]:
    """Name the images that were found, with the page or series where a file has several."""
    return (
        f"{image.path} {image.page} {image.series} {image.cutout}"
        for image in tiles.images
        if image.found
    )


def _renamed(project: Project, number: float, renaming: Renaming) -> Project:
    tiles = project.tiles
    if renaming.numbered:
        tiles = replace(tiles, z=np.full(len(tiles), number), groups=(str(number),) * len(tiles))
    z = tiles.z.tolist()
    if renaming.qualified:
        tiles = replace(tiles, ids=tuple(f"{n}.{at}" for n, at in zip(tiles.ids, z, strict=True)))
    if tiles.origin.format == "render":
        specs = [decode(record) for record in tiles.origin.records]
        for spec, name, at, group in zip(specs, tiles.ids, z, tiles.groups, strict=True):
            spec |= {"tileId": name, "z": at}
            if renaming.numbered and isinstance(spec.get("layout"), dict):
                spec["layout"]["sectionId"] = group
        tiles = replace(tiles, origin=replace(tiles.origin, records=tuple(map(json.dumps, specs))))
    return replace(project, tiles=tiles)


def with_z(project: Project, z: float) -> Project:
    """Move a section to another z, also in the tile specs that it came from."""
    tiles = project.tiles
    if (tiles.z == z).all():
        return project
    origin = tiles.origin
    if origin.format == "render":
        records = tuple(json.dumps(decode(record) | {"z": z}) for record in origin.records)
        origin = replace(origin, records=records)
    return replace(project, tiles=replace(tiles, z=np.full(len(tiles), z), origin=origin))


def index_tiles(store: Store, sections: list[tuple[float, str]]) -> str | None:
    """Table the section and the row of every id. None means that ids repeat."""
    parts = [store.arrays(names)["hashes"] for _, names in sections]
    hashes = np.concatenate(parts)
    order = np.argsort(hashes)
    if not np.diff(hashes[order]).all():
        return None
    return store.put(
        hashes=hashes[order],
        z=np.repeat([z for z, _ in sections], list(map(len, parts)))[order],
        row=np.concatenate([np.arange(len(part), dtype=np.int32) for part in parts])[order],
    )


def sharing_images(store: Store, sources: list[list[str]]) -> list[int]:
    """Find two sources, each given by the ``names`` of its sections, that show the same image."""
    parts = [np.unique(np.concatenate([store.arrays(n)["images"] for n in own])) for own in sources]
    hashes, source = np.concatenate(parts), np.arange(len(parts)).repeat(list(map(len, parts)))
    order = np.argsort(hashes, kind="stable")
    twice = np.flatnonzero(np.diff(hashes[order]) == 0)
    return source[order[twice[0] : twice[0] + 2]].tolist() if len(twice) else []


@lru_cache(1)
def _index(store: Store, name: str) -> Arrays:
    return store.arrays(name)


def cut_matches(store: Store, source: Source, index: str, group: str | None) -> CutMatches:
    """Read one file, or one group of a collection, and keep its matches by pair of sections."""
    return _cut_listings(store, _listings(source, group), index, source.number)


def cut_span(store: Store, source: Source, index: str, span: Span) -> CutMatches | None:
    """Do the same for a part of a file. None means that the file must be read as a whole."""
    listings = span_batches(Path(source.place), span)
    try:
        return _cut_listings(store, map(_all_ours, listings), index, source.number)
    except MontageError:
        return None


def _cut_listings(
    store: Store, listings: Iterable[tuple[MatchList, Mask]], index: str, number: float
) -> CutMatches:
    tiles = _index(store, index)
    skipped: dict[tuple[str, float | None], Skipped] = {}

    def tables() -> Iterator[Floats]:
        for listing, ours in listings:
            a, b = _look_up(tiles["hashes"], listing, number)
            counts, known = np.array(listing.counts, np.intp), (a >= 0) & (b >= 0)
            if (same := known & (a == b) & (counts > 0)).any():
                raise MontageError(f"{listing.place(same.argmax())}: a tile is matched to itself.")
            for run in np.flatnonzero(ours & ~known).tolist():
                names, end, other = listing.names[run], int(a[run] >= 0), max(a[run], b[run])
                beside = float(tiles["z"][other]) if other >= 0 and names[2] == names[3] else None
                key = names[2 + end], beside
                first = Skipped(group=key[0], beside=beside, example=names[end])
                skipped.setdefault(key, first).number += listing.counts[run]
            ends = np.column_stack([tiles["z"][a], tiles["z"][b], tiles["row"][a], tiles["row"][b]])
            table = np.hstack([ends.repeat(counts, axis=0), listing.values().T])
            yield table[(ours & known).repeat(counts)]

    pieces = _pieces(store, tables())
    return CutMatches(pieces, list(skipped.values()))


def _listings(source: Source, group: str | None) -> Iterator[tuple[MatchList, Mask]]:
    """Yield lists of matches, each with a mask of the runs that no other group will bring."""
    if group is None:
        yield from map(_all_ours, match_batches(Path(source.place)))
    else:
        collection = Collection(source.place)
        for listing in (collection.within(group), collection.outside(group)):
            yield listing, np.array([names[2] == group for names in listing.names], bool)


def _all_ours(listing: MatchList) -> tuple[MatchList, Mask]:
    return listing, np.ones(len(listing.names), bool)


def _look_up(hashes: Indices, listing: MatchList, number: float) -> Indices:
    """Find the ``(2, runs)`` ends; −1 is unknown. Ids that repeat by section go as ``id.z``."""
    distinct: dict[tuple[str, ...], int] = {}  # A tile has many runs, and hashing is slow.
    which = [
        [distinct.setdefault(names[end::2], len(distinct)) for names in listing.names]
        for end in (0, 1)
    ]
    ends, found = list(distinct), np.full(len(distinct), -1)
    # Matches that were found in one section alone are all of group 0; their file's name tells more.
    by_file = ["{id}.{file}"] if all(group == "0.0" for _, group in ends) else []
    for spelling in ("{id}", *by_file, "{id}.{group}", "{id}.{group}.0"):
        lacking = np.flatnonzero(found < 0)
        asked = (ends[k] for k in lacking.tolist())
        wanted = _hashes(spelling.format(id=name, group=g, file=number) for name, g in asked)
        at = np.searchsorted(hashes, wanted).clip(max=len(hashes) - 1)
        found[lacking] = np.where(hashes[at] == wanted, at, -1)
    return found[np.array(which, np.intp)]


def _pieces(store: Store, tables: Iterable[Floats]) -> list[Piece]:
    """Sort rows of two sections, two tiles, p, q and a weight. They wait on disk meanwhile."""
    places: dict[tuple[float, float], list[tuple[int, int]]] = defaultdict(list)
    try:
        with tempfile.TemporaryFile(dir=store.work) as spool:
            for table in tables:
                turned = table[:, 0] > table[:, 1]
                table[turned] = table[turned][:, [1, 0, 3, 2, 6, 7, 4, 5, 8]]
                table = table.take(np.lexsort((table[:, 1], table[:, 0])), axis=0)
                bounds = np.flatnonzero(np.diff(table[:, :2], axis=0).any(1)) + 1
                for part in np.split(table, bounds) if len(table) else []:
                    start = spool.tell()
                    places[part[0, 0], part[0, 1]].append(
                        (start, spool.write(part[:, 2:].tobytes()))
                    )
            pieces = []
            for (a, b), spans in sorted(places.items()):
                data = bytearray()
                for start, length in spans:
                    spool.seek(start)
                    data += spool.read(length)
                rows = np.frombuffer(data).reshape(-1, 7)
                pieces.append(Piece(a=float(a), b=float(b), name=store.put(rows=rows)))
    except OSError as error:
        raise MontageError(f"{store.work}: cannot be written: {cause(error)}.") from None
    return pieces


def rows_of(store: Store, pieces: Iterable[str]) -> tuple[Indices, Indices, Floats, Floats, Floats]:
    """Read the two tiles, p, q and the weight of the matches in some pieces."""
    rows = np.vstack([np.zeros((0, 7)), *(store.arrays(name)["rows"] for name in pieces)])
    a, b = rows[:, :2].T.astype(np.intp)
    return a, b, rows[:, 2:4], rows[:, 4:6], rows[:, 6]
