"""What a file format is, and how to find the one that reads or writes a file.

A format has two halves. `Format` has the words for file pickers and ``--help``, and loads
nothing. Its `Handlers` are the code, which is imported when a file is first looked at.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari_montage.core.arrays import Indices
    from napari_montage.core.geometry.polynomials import Transforms
    from napari_montage.core.records.settings import Reading
    from napari_montage.core.records.tiles import Tiles
    from napari_montage.formats.probe import Probe

    from .listing import MatchList, TileList

ENTRY_POINTS = "napari_montage.formats"
"""The group of entry points in which another package names its `Format` objects."""


class Holds(Enum):
    """What the files of a format contain. The values are words for messages."""

    TILES = "tiles"
    MATCHES = "matches"
    PROJECT = "a project"
    SETTINGS = "settings"
    LENS = "a lens"
    MOSAIC = "a mosaic"
    SWEEP = "a sweep"
    PROBLEMS = "problems"
    RETAKES = "places to image again"
    REPORT = "a report"
    UNKNOWN = "something unknown"


@dataclass(frozen=True, kw_only=True)
class TileRequest:
    """What a reader of tiles is given.

    Attributes
    ----------
    reading
        The user's options, such as the pixel size in nm; 0 stands for one that is not given.
    transforms
        A file of shared transforms, if the user has named one.
    """

    path: Path
    reading: Reading
    transforms: Path | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Handlers:
    """The code of a format. Whatever the format cannot do is left out.

    Attributes
    ----------
    recognises
        Says from a file's beginning whether it is of this format.
    json_keys
        For a JSON format, in place of `recognises`: a regular expression for the keys that give
        it away. The format whose key comes first in a file has it.
    is_montage
        Says whether a recognised file is for the dock, where napari could show it as an image.
    read_tiles, read_matches
        Read a file, or raise a `MontageError` that names it, the place and the cause.
    write_tiles
        Writes the ``(R,)`` rows of the tiles with their transforms to the world, in pixels. It
        may return remarks for the user.
    would_lose
        Given the tiles, and the keyword ``is_polynomial``, says what a file could not
        hold, as in "a layout would lose the lens". Saving is then refused before the solve.
    is_ours
        Given a path and its first bytes, says whether napari-montage wrote it. Only then is it
        replaced without ``--overwrite``.
    """

    recognises: Callable[[Probe], bool] | None = None
    json_keys: str | None = None
    is_montage: Callable[[Path], bool] | None = None
    read_tiles: Callable[[TileRequest], TileList] | None = None
    read_matches: Callable[[Path], MatchList] | None = None
    write_tiles: Callable[[Path, Tiles, Transforms, Indices], list[str] | None] | None = None
    would_lose: Callable[..., str | None] | None = None
    is_ours: Callable[[Path, bytes], bool] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Format:
    """A kind of file.

    Attributes
    ----------
    code
        Its handlers, or their place as ``"module:NAME"``.
    suffixes
        The endings that a file picker offers for opening. Reading goes by content alone.
    saved_as
        The endings of a name under which it is written, the usual one first; in lower case.
    name_words
        Where formats share an ending: this one is written if the name has one of these words.
    is_stack
        Whether a section's images are the frames of one file, so that a folder holds a series.
    """

    title: str
    holds: Holds
    code: Handlers | str
    suffixes: tuple[str, ...] = ()
    saved_as: tuple[str, ...] = ()
    name_words: tuple[str, ...] = ()
    is_stack: bool = False

    @cached_property
    def handlers(self) -> Handlers:
        """The code, imported if need be."""
        return resolve_name(self.code) if isinstance(self.code, str) else self.code

    def takes_name(self, path: Path) -> bool:
        """Say whether a file of this name may be written in this format."""
        name = path.name.lower()
        has_word = not self.name_words or any(word.lower() in name for word in self.name_words)
        return has_word and name.endswith(self.saved_as)


class Registry:
    """The built-in formats, and after them those that other packages have installed."""

    def __init__(self, *built_in: Format) -> None:
        self.built_in = built_in

    @cached_property
    def installed(self) -> tuple[Format, ...]:
        """The formats of other packages. One that does not load is logged and passed over."""
        import logging
        from importlib.metadata import entry_points  # Too slow for every start of the command.

        formats = []
        for entry in sorted(entry_points(group=ENTRY_POINTS), key=lambda entry: entry.name):
            try:
                found = entry.load()
                if not (isinstance(found, Format) and isinstance(found.handlers, Handlers)):
                    raise TypeError("it is not a Format with Handlers")
            except Exception as error:  # noqa: BLE001 - It must not take the others with it.
                logging.getLogger(__name__).warning(
                    "The format %s does not load: %s", entry.value, error
                )
            else:
                formats.append(found)
        return tuple(formats)

    def __iter__(self) -> Iterator[Format]:
        """Yield all formats. Other packages are only looked up once the built-in ones run out."""
        yield from self.built_in
        yield from self.installed

    def _writable(self, contents: tuple[Holds, ...]) -> Iterator[Format]:
        """Yield the formats that can be written. Those of other packages can write only tiles."""
        yield from (each for each in self.built_in if each.holds in contents and each.saved_as)
        if Holds.TILES in contents:
            yield from (
                each for each in self.installed if each.saved_as and each.handlers.write_tiles
            )

    def writer_of(self, path: Path, *contents: Holds) -> Format | None:
        """Find the first format with some contents that is written under a name."""
        return next((each for each in self._writable(contents) if each.takes_name(path)), None)

    def suffixes_to_save(self, *contents: Holds) -> tuple[str, ...]:
        """List the endings that an output may have, without ``.ome.tif`` where ``.tif`` is."""
        endings = dict.fromkeys(end for each in self._writable(contents) for end in each.saved_as)
        shortest = []
        for ending in endings:
            if not any(ending != other and ending.endswith(other) for other in endings):
                shortest.append(ending)
        return tuple(shortest)

    def help_to_open(self, *contents: Holds) -> str:
        """Name the built-in formats with some contents, for ``--help``."""
        return ", ".join(each.title for each in self.built_in if each.holds in contents)

    def help_to_save(self, *contents: Holds) -> str:
        """Name the built-in formats that can be written, for ``--help``."""
        names = []
        for each in self.built_in:
            if each.holds in contents and each.saved_as:
                word = each.name_words[0] if each.name_words else ""
                names.append(f"{each.title} ({word}{each.saved_as[0]})")
        return ", ".join(names)

    def filter_to_open(self, title: str, *contents: Holds) -> str:
        """Spell one filter of a Qt file picker for all formats with some contents."""
        formats = (each for each in self if each.holds in contents)
        return _filter(title, (ending for each in formats for ending in each.suffixes))

    def filters_to_save(self, *contents: Holds) -> str:
        """Spell the filters of a Qt file picker. Formats that share their endings share one."""
        titles: dict[tuple[str, ...], list[str]] = {}
        for each in sorted(self._writable(contents), key=lambda each: bool(each.name_words)):
            condition = f" if named {each.name_words[0]}" if each.name_words else ""
            titles.setdefault(each.saved_as, []).append(each.title + condition)
        return ";;".join(_filter(", or ".join(own), ends) for ends, own in titles.items())


def _filter(title: str, suffixes: Iterable[str]) -> str:
    patterns = " ".join(f"*{suffix}" for suffix in dict.fromkeys(suffixes))
    return f"{title} ({patterns})"
