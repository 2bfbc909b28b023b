"""Fill the shards of a Zarr 3 array chunk by chunk, writing every byte once.

zarr reads and rewrites a shard for each chunk that it is given, or else needs the pixels of a
whole shard in memory. The sharding codec, though, lets chunks lie in any order before an index at
the end of the file. So each is appended as it is drawn, and only the indices are held.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numcodecs
import numpy as np
from numpy.typing import NDArray

from napari_montage.images.canvas import CHUNK
from napari_montage.images.pixels import Pixels

ZSTD_LEVEL = 1
"""Noisy images gain little from more."""
_SHARD_SIDE = 16
"""A shard has up to the square of so many chunks: 256 MB of 8-bit pixels before compression."""
_ABSENT = 2**64 - 1
"""The offset and the length of a chunk that a shard does not have."""
_ZSTD = numcodecs.Zstd(level=ZSTD_LEVEL)
_CHECKSUM = numcodecs.get_codec({"id": "crc32c", "location": "end"})
_CHECKSUM_BYTES = 4

Index = tuple[int, ...]


def chunks_in_a_shard(shape: tuple[int, int], planes: int) -> tuple[int, int, int]:
    """Choose how many planes, and rows and columns of chunks, go into a shard of a level.

    A level that has too few chunks to fill a shard makes up for them with planes.
    """
    rows, columns = (min(math.ceil(side / CHUNK), _SHARD_SIDE) for side in shape)
    return min(_SHARD_SIDE**2 // (rows * columns), planes), rows, columns


def join_shards(parts: Sequence[Path], counts: Index, file: BinaryIO) -> None:
    """Write one shard with the chunks of some finished ones, of which no two have the same."""
    index = np.full((*counts, 2), _ABSENT, "<u8")
    for part in parts:
        data = memoryview(part.read_bytes())
        end = len(data) - index.nbytes - _CHECKSUM_BYTES
        own = np.frombuffer(_CHECKSUM.decode(bytes(data[end:])), "<u8").reshape(index.shape)
        present = own[..., 0] != _ABSENT
        index[present] = own[present] + np.array([file.tell(), 0], "<u8")
        file.write(data[:end])
    file.write(_CHECKSUM.encode(index.tobytes()))


def encoded(pixels: Pixels) -> bytes:
    """Compress a whole chunk."""
    return bytes(_ZSTD.encode(np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("<"))))


class Shards:
    """The shard files of an array that zarr has described. Any thread may add a chunk.

    Parameters
    ----------
    folder
        That of the array, whose chunks are little-endian and compressed with zstd.
    counts
        The chunks in a shard, along each axis.
    """

    def __init__(self, folder: Path, counts: Index) -> None:
        self._folder, self._counts = folder, counts
        self._indices: dict[Index, NDArray[np.uint64]] = {}
        self._lock = threading.Lock()

    def add(self, chunk: Index, pixels: Pixels) -> None:
        """Append a whole chunk, given by its number along each axis, to its shard."""
        data = encoded(pixels)
        shard, within = zip(*map(divmod, chunk, self._counts), strict=True)
        with self._lock:
            if shard not in self._indices:
                self._indices[shard] = np.full((*self._counts, 2), _ABSENT, "<u8")
                self._path(shard).parent.mkdir(parents=True, exist_ok=True)
            with self._path(shard).open("ab") as file:
                self._indices[shard][within] = file.tell(), len(data)
                file.write(data)

    def finish(self) -> None:
        """End every shard that has been begun with its index. They can take no more chunks."""
        while self._indices:
            shard, index = self._indices.popitem()
            with self._path(shard).open("ab") as file:
                file.write(_CHECKSUM.encode(index.tobytes()))

    def _path(self, shard: Index) -> Path:
        return self._folder.joinpath("c", *map(str, shard))
