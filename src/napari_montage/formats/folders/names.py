"""What the numbers in the names of images mean: rows, columns, sections, channels or times."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError

_ROLES = {
    "row": ("r", "row", "tr", "y"),
    "column": ("col", "column", "tc", "x"),
    "section": ("z", "sec", "section", "slice"),
    "channel": ("ch", "chan", "channel", "wavelength", "det", "detector", "cy", "alexa", "af"),
    "time": ("time", "timepoint", "tp"),
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words}
_LETTERS = {"c": "channel", "w": "channel", "t": "time"}
"""These may as well stand for a column, a well or a tile."""
_NUMBER = re.compile(
    r"(?<![^\W\d_])(?P<word>[^\W\d_]*)(?P<gap>[-+_ =]*)"
    r"(?P<digits>\d+)(?P<fraction>\.\d+(?![.\d]))?"
)
_MAPS = re.compile(r"tile_(\d{3,})-(\d{3,})-(\d{3,})_(\d+)-(\d{3,})(?:\.s(\d+)(?=_e\d))?")
"""Thermo Fisher MAPS gives the row, the column, a counter, channel, time and perhaps section."""
_SIGNS = re.compile(r"[-+]*\d+")
_COORDINATE_FRACTION = re.compile(r"([xy][-+_ =]*\d+)\.\d+(?![.\d])")


def natural(name: str) -> list[tuple[int, str]]:
    """Sort so that 10 comes after 9."""
    return [
        (int(part), "") if part.isdecimal() else (-1, part)
        for part in re.split(r"(\d+)", name.casefold())
    ]


def section_numbers(names: Collection[str]) -> list[float]:
    """Take the last number in the names that tells them all apart, or else their order."""
    found = [re.findall(r"\d+", name) for name in names]
    for back in range(1, min(map(len, found)) + 1):
        if len(set(numbers := [float(each[-back]) for each in found])) == len(names):
            return numbers
    return [float(k) for k in range(len(names))]


def stem_of(name: str) -> str:
    """Drop the suffix and the case."""
    return Path(name).stem.casefold()


def shape_of(name: str) -> str:
    """Blank out the numbers of a name, with their signs. The tiles of a set have one shape."""
    return _SIGNS.sub("#", _COORDINATE_FRACTION.sub(r"\1", stem_of(name)))


@dataclass(frozen=True, kw_only=True)
class Numbering:
    """The numbers that vary among some names of one shape.

    Attributes
    ----------
    values : (N, K) array
    words
        The word before each of the K numbers.
    roles
        ``"row"``, ``"column"``, ``"section"``, ``"channel"``, ``"time"``, ``"focus"``, or
        empty if unknown.
    columns
        Their places among all the numbers of a name.
    """

    values: Floats
    words: list[str]
    roles: list[str]
    columns: list[int]

    def of(self, role: str) -> Floats | None:
        """Give the first number that has a role."""
        return self.values[:, self.roles.index(role)] if role in self.roles else None


def _in_words(maps: re.Match[str]) -> str:
    row, column, counter, channel, time, section = maps.groups("0")
    return f"_row{row}_col{column}_{counter}_ch{channel}_time{time}_section{section}"


def numbers_in(name: str) -> list[tuple[str, str, str]]:
    """List the word, what parts it from the number, and the number. Only x and y have decimals."""
    found = []
    for word, gap, digits, fraction in _NUMBER.findall(_MAPS.sub(_in_words, stem_of(name))):
        if word in ("x", "y") or not fraction:
            found.append((word, gap, digits + fraction))
        else:
            found += [(word, gap, digits), ("", ".", fraction[1:])]
    return found


def may_count_layers(name: str) -> bool:
    """Tell from one name whether `numbering` might find a channel or a time in its like."""
    words = [word for word, _, _ in numbers_in(name)]
    roles = [_ROLE_OF.get(word) or _LETTERS.get(word) for word in words]
    is_column = "row" in roles and "column" not in roles and "c" in words
    return roles.count("channel") + roles.count("time") > is_column


def numbering(names: Sequence[str]) -> Numbering:
    """Tabulate the numbers of some names. Names with unlike many numbers give none."""
    found = [numbers_in(name) for name in names]
    if len({len(each) for each in found}) > 1 or not found[0]:
        return Numbering(values=np.zeros((len(names), 0)), words=[], roles=[], columns=[])
    spellings = zip(*([word for word, _, _ in each] for each in found), strict=True)
    words = [own[0] if len(set(own)) == 1 else "" for own in spellings]
    values = np.array([[float(digits) for _, _, digits in each] for each in found])
    gaps = np.array([[gap for _, gap, _ in each] for each in found])
    values = np.where(_negative(words, gaps, values), -values, values)
    varying = np.flatnonzero(np.ptp(values, axis=0) > 0).tolist()
    roles = _roles(words, values, varying)
    return Numbering(
        values=values[:, varying],
        words=[words[k] for k in varying],
        roles=[roles[k] for k in varying],
        columns=varying,
    )


def _negative(words: list[str], gaps: np.ndarray, values: Floats) -> np.ndarray:
    """Mask the numbers whose hyphen is a minus sign, as in ``x-920_y0``, unlike in ``x-0_y-1``."""
    hyphen = np.char.endswith(gaps, "-")
    negative = np.zeros_like(hyphen)
    coordinates = [k for k, word in enumerate(words) if word in ("x", "y")]
    for k, word in enumerate(words):
        length = np.char.str_len(gaps[:, k])
        if length.min() < length.max():  # The sign is what some names have more than others.
            negative[:, k] = hyphen[:, k] & (length > length.min())
        elif (word or k) and (gaps[:, k] != gaps[0, k]).any():
            negative[:, k] = hyphen[:, k] & (gaps[:, k] != "-" if not word else True)
        elif word in ("x", "y") and values[:, k].all():
            negative[:, k] = hyphen[:, k] & (length > 1 if hyphen[:, coordinates].all() else True)
    return negative


def _roles(words: list[str], values: Floats, varying: list[int]) -> list[str]:
    roles = [_ROLE_OF.get(word, "") for word in words]
    letters = [k for k, word in enumerate(words) if word == "c"]
    if letters and "column" not in roles and "row" in roles:
        row = roles.index("row")
        roles[min(letters, key=lambda k: (abs(k - row), k < row))] = "column"
    for k in varying:
        if words[k] in _LETTERS and not roles[k]:
            others = [j for j in varying if j != k and roles[j] != "section"]
            rest = values[:, [j for j in varying if j != k]]
            placed = "row" in roles and "column" in roles
            if (others or placed) and _repeats(rest) and (placed or _repeats(values[:, [k]])):
                roles[k] = _LETTERS[words[k]]
            elif words[k] == "c" and "column" not in roles:
                roles[k] = "column"
    places = [k for k in varying if roles[k] in ("row", "column")]
    if "z" in words and len(places) > 1 and not _repeats(values[:, places]):
        z = words.index("z")
        if 2 * len(np.unique(values[:, z])) > len(values):
            roles[z] = "focus"  # Each place is there once, and most have a z of their own.
    return roles


def _repeats(values: Floats) -> bool:
    return len({tuple(row) for row in values.tolist()}) < len(values)


def refuse_layers(source: Path | str, names: Sequence[str]) -> None:
    """Refuse names that give each place several times, and that were not gathered into tiles."""
    numbers = numbering(names)
    placing = [k for k, role in enumerate(numbers.roles) if role in ("row", "column", "section")]
    repeated = {"row", "column"} <= set(numbers.roles) and _repeats(numbers.values[:, placing])
    for k, role in sorted(enumerate(numbers.roles), key=lambda each: not each[1]):
        distinct, first = np.unique(numbers.values[:, k], return_index=True)
        if role in ("channel", "time") or (repeated and not role and len(distinct) < len(names)):
            what = f"{role}s" if role else "images of each place"
            raise _layers(source, f"{len(distinct)} {what}", names[first[0]], names[first[1]])
    if pair := _worded_layers(names):
        raise _layers(source, "several channels or kinds of image for each place", *pair)


def _worded_layers(names: Sequence[str]) -> tuple[str, str] | None:
    """Find two names such as ``3_DAPI`` and ``3_GFP``. Single letters are rows, as in ``A3``."""
    shapes = defaultdict(list)
    for name in names:
        shapes[shape_of(name)].append(name)
    sets = sorted((own for own in shapes.values() if len(own) > 1), key=len)[-2:]
    if len(sets) < 2 or 2 * len(sets[0]) <= len(sets[1]):
        return None
    first, second = (set(re.findall(r"[^\W\d_]+", stem_of(own[0]))) for own in sets)
    numbers = [{tuple(row) for row in numbering(own).values.tolist()} for own in sets]
    worded = any(len(word) > 1 for word in first ^ second)
    return (sets[0][0], sets[1][0]) if worded and numbers[0] <= numbers[1] else None


def _layers(source: Path | str, what: str, first: str, second: str) -> MontageError:
    return MontageError(
        f"{source}: the names give {what}, as {first!r} and {second!r} do, and do not tell which "
        "belong together. Put the images of each into a folder of their own, or describe the "
        "names (--pattern), with {c} for the channel and {t} for the time."
    )
