"""Have the input of a volume read and cut up, and check that its parts belong together."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..core.errors import MontageError, count
from ..core.sections import Sections, name_of
from ..core.settings import Reading
from ..formats.render_service import Collection, Stack
from ..formats.urls import is_url, public
from ..workflow.loading import StrPath
from .engine import Engine
from .importing import Cut, CutTiles, Piece, Renaming, cut_matches, cut_tiles, index_tiles
from .sources import Source, match_sources, stamp_of, tile_sources

_MOST_NOTES, _MOST_ARRIVALS = 8, 8


@dataclass(frozen=True)
class Inputs:
    """Paths or URLs, as the user gave them."""

    tiles: str
    matches: str | None = None
    images: str | None = None
    transforms: str | None = None
    rough: str | None = None
    sections: Sections | None = None

    @classmethod
    def of(cls, tiles: StrPath, *others: StrPath | Sections | None) -> Inputs:
        """Take paths of any type."""
        values: list[Any] = [os.fspath(v) if isinstance(v, os.PathLike) else v for v in others]
        return cls(os.fspath(tiles), *values)


@dataclass
class Intake:
    """The chosen sections in order of z, and the names of the pieces between each two."""

    sections: list[Cut]
    pieces: dict[tuple[int, int], list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def take_in(engine: Engine, inputs: Inputs, reading: Reading) -> Intake:
    """Read tiles and matches."""
    found, index = read_tiles(engine, inputs.tiles, inputs, reading)
    cuts = sorted((cut for each in found for cut in each.sections), key=lambda cut: cut.z)
    if inputs.sections is not None:
        chosen = inputs.sections.among([cut.z for cut in cuts], public(inputs.tiles))
        cuts = [cut for cut, keep in zip(cuts, chosen, strict=True) if keep]
    notes = list(dict.fromkeys(note for each in found for note in each.notes))
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"The tile files gave {len(notes) - _MOST_NOTES:,} more remarks."]
    if guessed := sum(cut.size_is_guessed for cut in cuts):
        notes.append(
            f"The size of the tiles is unknown in {count(guessed, 'section')}, and guessed."
        )
    pieces = [piece for each in found for piece in each.pieces]
    if inputs.matches is not None:
        pieces = _read_matches(engine, inputs.matches, index, cuts, notes)
    place, by_pair = {cut.z: k for k, cut in enumerate(cuts)}, defaultdict(list)
    for piece in pieces:
        if piece.a in place and piece.b in place:
            by_pair[place[piece.a], place[piece.b]].append(piece.name)
    return Intake(cuts, dict(by_pair), notes)


def read_tiles(
    engine: Engine, tiles: str, inputs: Inputs, reading: Reading
) -> tuple[list[CutTiles], str]:
    """Cut up tiles, and index their ids. Files that all say the same z or ids are told apart."""
    images, transforms = (
        path and os.path.abspath(path) for path in (inputs.images, inputs.transforms)
    )
    if is_url(tiles):
        sources = [Source(tiles, "", z) for z in Stack(tiles).chosen(inputs.sections)]
    else:
        sources = tile_sources(Path(tiles), Path(transforms) if transforms else None)

    def cut(renaming: Renaming) -> list[CutTiles]:
        return _cut(engine, sources, (reading, images, transforms, renaming), not is_url(tiles))

    def indexed(found: list[CutTiles]) -> str | None:
        names = sorted((cut.z, cut.names) for each in found for cut in each.sections)
        return engine.one("Indexing tiles", index_tiles, names)

    found = cut(Renaming())
    z_values = Counter(cut.z for each in found for cut in each.sections)
    if numbered := len(z_values) == 1 and len(sources) > 1:
        found = cut(Renaming(numbered))
    elif (twice := z_values.most_common(1)[0])[1] > 1:
        first, second, *_ = (
            source.place
            for source, each in zip(sources, found, strict=True)
            if any(cut.z == twice[0] for cut in each.sections)
        )
        raise MontageError(
            f"{first} and {second} both hold section {name_of(twice[0])}; a section must be in "
            "one file."
        )
    if (index := indexed(found)) is None:
        found = cut(Renaming(numbered, qualified=True))
        index = indexed(found)
    if index is None:
        raise MontageError(f"{public(tiles)}: the tile ids cannot be told apart, even by z.")
    return found, index


def _cut(engine: Engine, sources: list[Source], how: tuple[Any, ...], keep: bool) -> list[CutTiles]:
    """Read sources, and again those whose missing images have come since they were first read."""
    found: dict[int, CutTiles] = {}
    due = dict(enumerate(sources))
    for _ in range(_MOST_ARRIVALS):
        calls = [(source, *how) for source in due.values()]
        found |= zip(due, engine.map("Reading tiles", cut_tiles, calls, keep), strict=True)
        due = {
            k: replace(source, stamp=source.stamp + stamp_of(come))
            for k, source in due.items()
            if (come := list(filter(os.path.exists, found[k].awaited)))
        }
    return list(found.values())


def _read_matches(
    engine: Engine, matches: str, index: str, cuts: list[Cut], notes: list[str]
) -> list[Piece]:
    calls: list[tuple[Source, str, str | None]]
    if is_url(matches):
        ours = {group for cut in cuts for group in cut.groups}
        groups = sorted(ours.intersection(Collection(matches).groups()))
        calls = [(Source(matches, "", 0.0), index, group) for group in groups]
    else:
        calls = [(source, index, None) for source in match_sources(Path(matches))]
    found = engine.map("Reading matches", cut_matches, calls, keep=not is_url(matches))
    if not (pieces := [piece for each in found for piece in each.pieces]):
        unknown = next((each.unknown for each in found if each.unknown), None)
        why = f"no tile has an id such as {unknown!r}" if unknown else "it has none for these tiles"
        raise MontageError(f"{public(matches)}: no usable match: {why}.")
    if skipped := sum(each.skipped for each in found):
        notes.append(f"Skipped {count(skipped, 'match')} to tiles that are not loaded.")
    return pieces
