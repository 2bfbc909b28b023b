"""Read a file of matches a part at a time, so that its size does not bound the memory."""

from __future__ import annotations

import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from napari_montage.core.errors import MontageError
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.listing import MatchList
from napari_montage.formats.base.text import GZIP_MARK
from napari_montage.formats.recognise import read_matches

from .point_matches import matches_of

BATCH_BYTES = 2**23
"""Large enough that the cuts cost nothing, and small beside the memory of a worker."""
_MOST_SPANS = 8
"""A file is shared among so many readers at most, since each may bring matches of every section."""
_LONGEST_ENTRY = 2**20
"""So many bytes are searched for a place to cut."""
_OPENING = re.compile(rb"(\xef\xbb\xbf)*\s*\[(?=\s*\{)")
_BETWEEN = re.compile(rb"\}\s*,(?=\s*\{)")

Span = tuple[int, int]
"""The bytes of some entries in a file: where they start, and where they stop or −1 for its end."""


def spans_of(path: Path) -> list[Span]:
    """Cut a large JSON list between entries, for several readers. Other files give no spans.

    The cuts are guesses, which are right if `span_batches` can read every span.
    """
    starts, stops = [0], []
    with suppress(OSError):  # Reading says what is wrong.
        size = path.stat().st_size
        if (number := min(size // BATCH_BYTES, _MOST_SPANS)) < 2:
            return []
        with path.open("rb") as file:
            if not _OPENING.match(file.read(_LONGEST_ENTRY)):
                return []
            for k in range(1, number):
                at = file.seek(max(size * k // number, starts[-1]))
                if cut := _BETWEEN.search(file.read(_LONGEST_ENTRY)):
                    stops.append(at + cut.start() + 1)
                    starts.append(at + cut.end())
    return list(zip(starts, [*stops, -1], strict=True)) if stops else []


def span_batches(path: Path, span: Span) -> Iterator[MatchList]:
    """Yield the matches of a span. Its errors name no place; those of `match_batches` do."""
    try:
        for items in _item_batches(_span_chunks(path, span)):
            yield matches_of(path, items)
    except (OSError, msgspec.DecodeError, RecursionError) as error:
        raise MontageError(f"{path}: cannot be read in parts: {cause(error)}.") from None


def match_batches(path: Path) -> Iterator[MatchList]:
    """Yield the matches of a file. What is no plain JSON list is read whole, by the usual reader.

    That one is also asked about a part that does not parse, because it can name the place.
    """
    entries = 0
    try:
        for items in _item_batches(_chunks(path)):
            yield matches_of(f"{path}, after entry {entries:,}" if entries else path, items)
            entries += len(items)
    except (OSError, EOFError, zlib.error) as error:
        raise MontageError(f"{path}: cannot be read: {cause(error)}.") from None
    except (msgspec.DecodeError, RecursionError):
        listing = read_matches(path)
        before = sum(listing.counts[:entries])
        del listing.names[:entries], listing.counts[:entries]
        for column in listing.columns:
            del column[:before]
        yield listing


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == GZIP_MARK else raw
        while chunk := file.read(BATCH_BYTES):
            yield chunk


def _span_chunks(path: Path, span: Span) -> Iterator[bytes]:
    """Read a span, with the brackets that make it a list."""
    start, stop = span
    with path.open("rb") as file:
        end, opening = path.stat().st_size if stop < 0 else stop, b"[" if start else b""
        file.seek(start)
        while chunk := file.read(min(BATCH_BYTES, max(end - file.tell(), 0))):
            yield opening + chunk
            opening = b""
    if stop >= 0:
        yield b"]"


def _item_batches(chunks: Iterator[bytes]) -> Iterator[list[msgspec.Raw]]:
    """Cut between two objects. If the text before the cut parses as a list, the cut was right."""
    decoder = msgspec.json.Decoder(list[msgspec.Raw])
    text = next(chunks, b"")
    if not (opening := _OPENING.match(text)):
        raise msgspec.DecodeError
    text = text[opening.end() :]
    for more in chunks:
        if cut := _BETWEEN.search(more):
            yield decoder.decode(_checked(b"".join([b"[", text, more[: cut.start()], b"}]"])))
            text = more[cut.end() :]
        else:
            text += more
    yield decoder.decode(_checked(b"[" + text))


def _checked(text: bytes) -> bytes:
    try:
        if not text.isascii():
            text.decode()
    except UnicodeDecodeError:
        raise msgspec.DecodeError from None
    return text
