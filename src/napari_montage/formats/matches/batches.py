"""Read a file of matches a part at a time, so that its size does not bound the memory."""

from __future__ import annotations

import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

import msgspec

from napari_montage.core.errors import MontageError
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.listing import MatchList
from napari_montage.formats.base.text import GZIP_MARK
from napari_montage.formats.recognise import read_matches

from .point_matches import matches_of

BATCH_BYTES = 2**25
"""Large enough that the cuts cost nothing, and small beside the memory of a worker."""
_OPENING = re.compile(rb"(\xef\xbb\xbf)*\s*\[(?=\s*\{)")
_BETWEEN = re.compile(rb"\}\s*,(?=\s*\{)")


def match_batches(path: Path) -> Iterator[MatchList]:
    """Yield the matches of a file. What is no plain JSON list is read whole, by the usual reader.

    That one is also asked about a part that does not parse, because it can name the place.
    """
    entries = 0
    try:
        for items in _item_batches(path):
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


def _item_batches(path: Path) -> Iterator[list[msgspec.Raw]]:
    """Cut between two objects. If the text before the cut parses as a list, the cut was right."""
    decoder = msgspec.json.Decoder(list[msgspec.Raw])
    with path.open("rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == GZIP_MARK else raw
        text = file.read(BATCH_BYTES)
        if not (opening := _OPENING.match(text)):
            raise msgspec.DecodeError
        text = text[opening.end() :]
        while more := file.read(BATCH_BYTES):
            if cut := _BETWEEN.search(more):
                yield decoder.decode(_checked(b"[" + text + more[: cut.start()] + b"}]"))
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
