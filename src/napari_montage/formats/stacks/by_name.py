"""Tell from their names which files are the channels and time points of one tile."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import PureWindowsPath
from typing import NamedTuple

import numpy as np

from napari_montage.formats.base.listing import ListedTile, TileList
from napari_montage.formats.folders.names import (
    may_count_layers,
    natural,
    numbering,
    numbers_in,
    shape_of,
)

from .stack import FileKey, path_beside

_CHANNEL = re.compile(
    r"(?<![a-z])(dapi|hoechst|[em]?[bcgry]fp|fitc|tritc|cy|alexa|af|atto|m?cherry|(td)?tomato"
    r"|txred|texas|phalloidin|bf|brightfield|dic|phase|red|green|blue"
    r"|se|bse|bsd|sed|bed|led|sei|inlens|esb|asb|etd|tld|cbs|abs|dbs|icd|haadf|adf|df|cl)(?![a-z])",
    re.IGNORECASE,
)
"""Dyes and detectors. Other words, such as ``left`` and ``right``, may name two specimens."""
_DERIVED = re.compile(r"mask|thumb|preview|label|segment|copy|backup", re.IGNORECASE)
"""Words for images that are made of a tile, and are no channel of it."""
_SAME_PLACE_PX = 10
"""The stage positions that are recorded for the channels of one tile differ by less."""


class Named(NamedTuple):
    """What a name says: which of its tile's files it is, and the numbers that place the tile."""

    key: FileKey
    place: tuple[float, ...]
    record: str


def named_layers(names: Sequence[str], *, any_word: bool = False) -> dict[str, Named]:
    """Explain the names that show channels or time points; none, if they plainly show none.

    With ``any_word``, which is for files that are known to share places, every word that differs
    names a channel. Otherwise one must be a dye or a detector.
    """
    shapes = defaultdict(list)
    for name in names:
        shapes[shape_of(name)].append(name)
    sets = sorted(shapes.values(), key=len, reverse=True)
    if not sets or len(sets[0]) < 2:
        return {}
    if len(sets) == 1 and not may_count_layers(names[0]):  # Most folders end here.
        return {}
    first = _numbered(sets[0])
    places, found = {each.place for each in first.values()}, [first]
    for others in (_numbered(own) for own in sets[1:] if 2 * len(own) > max(len(places), 2)):
        if 2 * len(places & {each.place for each in others.values()}) > len(places):
            found.append(others)
    labels = _labels([list(own) for own in found])
    if any(map(_DERIVED.search, labels)):
        return {}
    if len(found) > 1 and not (any_word or any(map(_CHANNEL.search, labels))):
        return {}
    whole = {}
    for label, own in zip(labels, found, strict=True):
        for name, each in own.items():
            channel = " ".join(filter(None, (label, each.key.channel)))
            whole[name] = each._replace(key=each.key._replace(channel=channel))
    distinct = {(each.key, each.place) for each in whole.values()}
    return whole if len({key for key, _ in distinct}) > 1 and len(distinct) == len(whole) else {}


def _numbered(names: Sequence[str]) -> dict[str, Named]:
    """Take the numbers of channel and time out of names of one shape."""
    numbers = numbering(names)
    placing = [k for k, role in enumerate(numbers.roles) if role not in ("channel", "time")]
    channels = [numbers.columns[k] for k, role in enumerate(numbers.roles) if role == "channel"]
    layering = set(numbers.columns) - {numbers.columns[k] for k in placing}
    times, named = numbers.of("time"), {}
    for row, name in enumerate(names):
        spelled = ["".join(each) for each in numbers_in(name)]
        channel = " ".join(_as_written(spelled[k], name) for k in channels)
        named[name] = Named(
            key=FileKey(time=0.0 if times is None else float(times[row]), channel=channel),
            place=tuple(numbers.values[row, placing].tolist()),
            record="_".join(t for k, t in enumerate(spelled) if k not in layering) + ".tif",
        )
    return named


def _as_written(folded: str, name: str) -> str:
    return found[0] if (found := re.search(re.escape(folded), name, re.IGNORECASE)) else folded


def _labels(sets: list[list[str]]) -> list[str]:
    """Give for each set the words that all its names have, and those of some other set lack."""

    def words(name: str) -> list[str]:
        return re.split(r"[-_ .]+", PureWindowsPath(name).stem)

    def shared(own: list[str]) -> list[str]:
        common = set(words(own[0])).intersection(*map(words, own))
        return [word for word in words(own[0]) if word in common]

    steady = [shared(own) for own in sets]
    everywhere = set(steady[0]).intersection(*steady)
    return [" ".join(word for word in own if word not in everywhere) for own in steady]


def gather(listing: TileList, keys: Sequence[tuple[Hashable, FileKey]]) -> bool:
    """Make one tile of all that share a place, given the place and the key of each.

    If two have the same key at one place, nothing changes, and the answer is False.
    """
    if len(set(keys)) < len(keys):
        return False
    places: dict[Hashable, dict[FileKey, ListedTile]] = defaultdict(dict)
    for tile, (place, key) in zip(listing.tiles, keys, strict=True):
        places[place][key] = tile
    if len({key for _, key in keys}) > 1:
        listing.tiles = [_as_one(files) for files in places.values()]
    return True


def _as_one(files: dict[FileKey, ListedTile]) -> ListedTile:
    keys = sorted(files, key=lambda key: (key.time, natural(key.channel), key.plane))
    first, fellows = files[keys[0]], {}
    for key in keys:
        image = files[key].image
        beside = replace(image, path=path_beside(image.path, first.image.path))
        fellows[key] = beside, files[key].stack
    return replace(first, fellows=fellows)


def gather_listed(listing: TileList, names: Sequence[str]) -> bool:
    """Join the files that a list puts at one place, if their names tell them apart as layers."""
    at = np.array([tile.coefficients[:2] for tile in listing.tiles]).reshape(-1, 2)
    z = [0.0 if listing.z_is_height else tile.z for tile in listing.tiles]
    cells = np.column_stack([np.nan_to_num(at / _SAME_PLACE_PX).round(), z])
    if len(np.unique(cells, axis=0)) == len(cells):
        return False
    names = [name.replace("\\", "/").replace("/", "_") for name in names]
    if not set(names) <= (named := named_layers(list(dict.fromkeys(names)), any_word=True)).keys():
        return False
    first: dict[Hashable, int] = {}
    places = [(named[n].place, t.image.series) for n, t in zip(names, listing.tiles, strict=True)]
    for sections in (z, [tile.z for tile in listing.tiles]):
        keys = [((p, s), named[n].key) for p, s, n in zip(places, sections, names, strict=True)]
        rows = [first.setdefault(place, row) for row, (place, _) in enumerate(keys)]
        if abs(at - at[rows]).max() <= _SAME_PLACE_PX and gather(listing, keys):
            return True
    return False
