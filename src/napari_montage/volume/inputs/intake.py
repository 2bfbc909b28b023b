"""Have the input of a volume read and cut up, and check that its parts belong together."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import compress, islice, repeat
from pathlib import Path
from typing import Any

from napari_montage.core.errors import MontageError, count
from napari_montage.core.layout.sections import Sections, name_of
from napari_montage.core.records.ledger import Omission, some_names
from napari_montage.core.records.settings import Reading
from napari_montage.formats.base.urls import is_url, public
from napari_montage.formats.matches.batches import spans_of
from napari_montage.formats.renderws.service import Collection, Stack
from napari_montage.volume.runner.engine import Engine
from napari_montage.workflow.inputs.loading import StrPath

from .cutting import (
    Cut,
    CutMatches,
    CutTiles,
    Piece,
    Renaming,
    Skipped,
    cut_matches,
    cut_span,
    cut_tiles,
    index_tiles,
    sharing_images,
)
from .inherited import Inherited
from .options import Changes
from .series import (
    NOT_USED,
    Series,
    has_match_files,
    match_series,
    matches_left,
    tile_series,
    tiles_left,
    with_folders,
)
from .sources import Source, match_sources, stamp_of, tile_sources

_READING_MATCHES = "Reading matches"
_MOST_NOTES = 8
"""More remarks on the tile files would bury the verdict, so they are only counted."""
_MOST_ARRIVALS = 8
"""A source is read anew at most so often for images that have come since."""


@dataclass(frozen=True)
class Inputs:
    """Paths or URLs, as the user gave them."""

    tiles: str
    matches: str | None = None
    images: str | None = None
    transforms: str | None = None
    rough: str | None = None
    sections: Sections | None = None
    lens: str | None = None
    inherited: Inherited = Inherited()

    @classmethod
    def of(cls, tiles: StrPath, *others: StrPath | Sections | None) -> Inputs:
        """Take paths of any type."""
        values: list[Any] = [os.fspath(v) if isinstance(v, os.PathLike) else v for v in others]
        return cls(os.fspath(tiles), *values)

    def paths(self) -> list[str]:
        """Give the whole names of those that are no URLs."""
        given = (self.tiles, self.matches, self.images, self.transforms, self.rough, self.lens)
        return [os.path.abspath(each) for each in given if each is not None and not is_url(each)]


@dataclass(kw_only=True)
class Intake:
    """The sections in order of z, and what the user should know about how they were read.

    Attributes
    ----------
    pieces
        The names of those between each two chosen sections.
    files
        The whole names of the files and folders that were read, but for images.
    doubts
        What speaks against the input as a whole.
    """

    sections: list[Cut] = field(default_factory=list)
    not_chosen: list[Cut] = field(default_factory=list)
    pieces: dict[tuple[int, int], list[str]] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    omissions: list[Omission] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def take_in(engine: Engine, inputs: Inputs, reading: Changes) -> Intake:
    """Read tiles and matches."""
    intake = Intake(files=inputs.paths())
    found, index = read_tiles(engine, inputs.tiles, inputs, reading, intake)
    cuts = sorted((cut for each in found for cut in each.sections), key=lambda cut: cut.z)
    if inputs.sections is not None:
        chosen = inputs.sections.among([cut.z for cut in cuts], public(inputs.tiles))
        intake.not_chosen = list(compress(cuts, ~chosen))
        intake.omissions += _not_chosen([cut.z for cut in intake.not_chosen])
        cuts = list(compress(cuts, chosen))
        if is_url(inputs.tiles):  # Of a stack, only the chosen sections were read.
            every = Stack(inputs.tiles).z_values()
            intake.omissions += _not_chosen(list(compress(every, ~inputs.sections.hold(every))))
    intake.sections, place = cuts, {cut.z: k for k, cut in enumerate(cuts)}
    used = [each for each in found if any(cut.z in place for cut in each.sections)]
    intake.omissions += [omission for each in used for omission in each.omissions]
    notes = list(dict.fromkeys(note for each in used for note in each.notes))
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"The tile files gave {len(notes) - _MOST_NOTES:,} more remarks."]
    if guessed := sum(cut.size_is_guessed for cut in cuts):
        notes.append(
            f"The size of the tiles is unknown in {count(guessed, 'section')}, and guessed."
        )
    intake.notes += notes
    pieces = [piece for each in found for piece in each.pieces]
    if inputs.matches is not None:
        pieces = _read_matches(engine, inputs.matches, inputs, index, intake)
    elif not any(c.has_images or c.has_matches for c in cuts) and has_match_files(inputs.tiles):
        pieces = _read_matches(engine, inputs.tiles, inputs, index, intake)
        intake.notes = [note for note in intake.notes if not note.startswith(NOT_USED)]
        intake.notes.append("Read the matches that lie beside the tile files.")
    for piece in pieces:
        if piece.a in place and piece.b in place:
            intake.pieces.setdefault((place[piece.a], place[piece.b]), []).append(piece.name)
    intake.files += inputs.inherited.files
    intake.omissions += inputs.inherited.omissions
    intake.doubts += inputs.inherited.doubts
    return intake


def _not_chosen(z: list[float]) -> list[Omission]:
    if not z:
        return []
    names = tuple(map(name_of, z))
    text = f"Left out {count(len(z), 'section')} that you did not choose: {some_names(names)}."
    return [Omission(kind="section", number=len(z), text=text, names=names, asked=True)]


def _first_sources(
    tiles: str, inputs: Inputs, reading: Changes, shared: Path | None
) -> tuple[Series, list[Source]]:
    if is_url(tiles):
        sections = Stack(tiles).chosen(inputs.sections)
        return Series(taken={}), [Source(place=tiles, stamp="", number=z) for z in sections]
    series = tile_series(Path(tiles), Reading(**reading))
    return series, tile_sources(series, shared, matches_follow=inputs.matches is not None)


def _channel_of_most(found: list[CutTiles], intake: Intake) -> str:
    """Choose one channel if the sections chose several, since they are matched to each other."""
    if len(votes := Counter(each.channel for each in found if each.channel)) < 2:
        return ""
    channel = votes.most_common(1)[0][0]
    intake.notes.append(f"Channel {channel} is matched: it is the most textured in most sections.")
    return channel


def read_tiles(
    engine: Engine, tiles: str, inputs: Inputs, reading: Changes, intake: Intake
) -> tuple[list[CutTiles], str]:
    """Cut up tiles, and index their ids. Files that all say the same z or ids are told apart.

    The files, and what is to be said about them, are entered into ``intake``.
    """
    images, transforms = (
        path and os.path.abspath(path) for path in (inputs.images, inputs.transforms)
    )
    shared, matches_follow = Path(transforms) if transforms else None, inputs.matches is not None

    def cut(renamings: Iterable[Renaming]) -> list[CutTiles]:
        calls = [(reading, images, transforms, each) for each in islice(renamings, len(sources))]
        return _cut(engine, sources, calls, keep=not is_url(tiles))

    def indexed(found: list[CutTiles]) -> str | None:
        names = sorted((cut.z, cut.names) for each in found for cut in each.sections)
        return engine.one("Indexing tiles", index_tiles, names)

    series, sources = _first_sources(tiles, inputs, reading, shared)
    found = cut(repeat(Renaming()))
    if series.folders:
        sections = sum(len(each.sections) for each in found)
        series = with_folders(series, [each.homes for each in found], sections)
    if series.mixed:
        sources = tile_sources(series, shared, matches_follow=matches_follow)
        found = cut(repeat(Renaming()))
    if channel := _channel_of_most(found, intake):
        reading = {**reading, "channel": channel}
        found = cut(repeat(Renaming()))
    alike = len({cut.z for each in found for cut in each.sections}) == 1 and len(sources) > 1
    numbered = [(alike or series.mixed) and len(each.sections) == 1 for each in found]
    if any(numbered):
        found = cut(map(Renaming, numbered))
    _check_sections(sources, found)
    if len(sources) > 1:
        intake.doubts += _check_images(engine, sources, found, refuse=bool(images) or any(numbered))
    if (index := indexed(found)) is None:
        found = cut(Renaming(each, qualified=True) for each in numbered)
        index = indexed(found)
    if index is None:
        raise MontageError(f"{public(tiles)}: the tile ids cannot be told apart, even by z.")
    homes = {home for each in found for home in each.homes}
    omissions, notes = tiles_left(series, homes, set(map(os.path.realpath, inputs.paths())))
    intake.omissions += omissions
    intake.notes += notes
    intake.files += [file for each in found for file in each.files]
    return found, index


def _check_sections(sources: list[Source], found: list[CutTiles]) -> None:
    holders: dict[float, Source] = {}
    for source, each in zip(sources, found, strict=True):
        for cut in each.sections:
            if (first := holders.setdefault(cut.z, source)) is not source:
                raise MontageError(
                    f"{first.place} and {source.place} both hold section {name_of(cut.z)}; a "
                    "section must be in one file."
                )


def _check_images(
    engine: Engine, sources: list[Source], found: list[CutTiles], *, refuse: bool
) -> list[str]:
    """Object to two sources with one image. Only those that state their z and paths may mean it."""
    names = [[cut.names for cut in each.sections] for each in found]
    if not (twins := engine.one("Comparing images", sharing_images, names)):
        return []
    first, second = (public(sources[k].place) for k in twins)
    folder = min(set(found[twins[0]].homes).intersection(found[twins[1]].homes), default="")
    text = f"{first} and {second} would get the same images, from {folder}."
    if refuse:
        raise MontageError(
            f"{text} So no image was found for one of them. Name the folder above those of all "
            "sections (--images), or move one away if both are the same section."
        )
    return [text]


def _cut(engine: Engine, sources: list[Source], how: list[Any], *, keep: bool) -> list[CutTiles]:
    """Read sources, and again those whose missing images have come since they were first read."""
    found: dict[int, CutTiles] = {}
    due = dict(enumerate(sources))
    for _ in range(_MOST_ARRIVALS):
        calls = [(source, *how[k]) for k, source in due.items()]
        found |= zip(due, engine.map("Reading tiles", cut_tiles, calls, keep=keep), strict=True)
        due = {
            k: replace(source, stamp=source.stamp + stamp_of(come))
            for k, source in due.items()
            if (come := list(filter(os.path.exists, found[k].awaited)))
        }
    return list(found.values())


def _read_matches(
    engine: Engine, matches: str, inputs: Inputs, index: str, intake: Intake
) -> list[Piece]:
    if is_url(matches):
        ours = {group for cut in intake.sections for group in cut.groups}
        groups = sorted(ours.intersection(Collection(matches).groups()))
        intake.omissions += Collection(matches).left_out(ours)
        calls = [(Source(place=matches, stamp="", number=0.0), index, group) for group in groups]
        found = engine.map(_READING_MATCHES, cut_matches, calls, keep=False)
    else:
        series = match_series(Path(matches))
        intake.files += map(os.path.abspath, series.taken)
        intake.omissions += matches_left(series, set(map(os.path.realpath, inputs.paths())))
        found = _cut_match_files(engine, match_sources(series), index)
    skipped = [some for each in found for some in each.skipped]
    if not (pieces := [piece for each in found for piece in each.pieces]):
        unknown = skipped[0].example if skipped else None
        why = f"no tile has an id such as {unknown!r}" if unknown else "it has none for these tiles"
        raise MontageError(f"{public(matches)}: no usable match: {why}.")
    if number := sum(some.number for some in skipped):
        intake.notes.append(f"Skipped {count(number, 'match')} to tiles that are not loaded.")
        intake.omissions += _skipped_matches(skipped, intake.sections)
    return pieces


def _cut_match_files(engine: Engine, sources: list[Source], index: str) -> list[CutMatches]:
    """Read files of matches. The workers share a lone large one, unless that fails."""
    if len(sources) == 1 and (spans := spans_of(Path(sources[0].place))):
        parts = engine.map(_READING_MATCHES, cut_span, [(sources[0], index, s) for s in spans])
        if None not in parts:
            return list(filter(None, parts))
    return engine.map(_READING_MATCHES, cut_matches, [(source, index, None) for source in sources])


def _skipped_matches(skipped: list[Skipped], cuts: list[Cut]) -> Iterator[Omission]:
    """Tell the matches to tiles that a chosen section lacks from those to other sections."""
    groups, z = {group for cut in cuts for group in cut.groups}, {cut.z for cut in cuts}
    lost = [s for s in skipped if (s.group in groups if s.beside is None else s.beside in z)]
    if number := sum(some.number for some in lost):
        names = tuple(dict.fromkeys(some.example for some in lost))
        text = (
            f"Left out {count(number, 'match')} to tiles that their sections lack, such as "
            f"{some_names(names)}. Add the tiles, or remove their matches."
        )
        yield Omission(kind="match", number=number, text=text, names=names)
    if rest := sum(some.number for some in skipped) - number:
        text = f"Left out {count(rest, 'match')} to sections that are not loaded."
        yield Omission(kind="match", number=rest, text=text, asked=True)
