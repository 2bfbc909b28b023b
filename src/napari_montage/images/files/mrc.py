"""MRC stacks, with the additions of IMOD and SerialEM that ``mrcfile`` does not decode."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.errors import MontageError

_HEADER_BYTES = 1024
_BYTES, _COLOUR, _FOUR_BITS = 0, 16, 101
_TYPES = {0: "u1", 1: "i2", 2: "f4", 4: "c8", 6: "u2", 12: "f2", 16: "u1", 101: "u1"}
"""What a value is in each mode."""
_IMOD_STAMP, _STAMP_OFFSET = 1146047817, 152
_SIGNED_FLAG, _PACKED_FLAG = 1, 16


@dataclass(frozen=True, kw_only=True)
class Stack:
    """How the frames lie in an MRC file.

    Attributes
    ----------
    start
        The offset of the first frame, in bytes.
    row_length
        How many values of `dtype` a row takes: fewer than `width` if `packed`, more if `colour`.
    packed
        Whether a byte holds two pixels, the left one in its low four bits.
    certain
        Whether the header could hardly be that of another format.
    """

    width: int
    height: int
    frames: int
    start: int
    dtype: np.dtype[Any]
    row_length: int
    packed: bool
    colour: bool
    certain: bool

    def read(self, file: IO[bytes], frame: int) -> NDArray[Any]:
        """Read one frame, with its rows in the order of the file."""
        if self.dtype.kind == "c":
            raise MontageError("it holds a Fourier transform, not an image")
        values = np.empty((self.height, self.row_length), self.dtype)
        file.seek(self.start + frame * values.nbytes)
        if file.readinto(values) < values.nbytes:  # type: ignore[attr-defined]
            raise EOFError
        if self.packed:
            return np.dstack([values & 15, values >> 4]).reshape(self.height, -1)[:, : self.width]
        return values.reshape(self.height, self.width, 3) if self.colour else values


def stack_in(file: IO[bytes]) -> Stack | None:
    """Read the header, in either byte order. None means that it cannot be an MRC header."""
    from mrcfile.dtypes import HEADER_DTYPE

    length = file.seek(0, os.SEEK_END)
    file.seek(0)
    if len(data := file.read(_HEADER_BYTES)) < _HEADER_BYTES:
        return None
    headers = [np.frombuffer(data, HEADER_DTYPE.newbyteorder(order))[0] for order in "<>"]
    usable = [
        (int(h["nx"]) + int(h["ny"]) + int(h["nz"]), order, h)
        for order, h in zip("<>", headers, strict=True)
        if int(h["mode"]) in _TYPES and min(h["nx"], h["ny"], h["nz"]) > 0 and h["nsymbt"] >= 0
    ]
    if not usable:
        return None
    _, order, header = min(usable)  # Read in the wrong order, a size is huge.
    stamp, flags = np.frombuffer(data, order + "i4", 2, _STAMP_OFFSET).tolist()
    return _stack(header, order, flags if stamp == _IMOD_STAMP else None, length)


def _stack(header: Any, order: str, imod_flags: int | None, file_bytes: int) -> Stack:
    width, height, frames, mode = (int(header[name]) for name in ("nx", "ny", "nz", "mode"))
    dtype, packed = np.dtype(order + _TYPES[mode]), mode == _FOUR_BITS
    row_length = (width + 1) // 2 if packed else width * 3 if mode == _COLOUR else width
    if mode == _BYTES and (imod_flags or 0) & _PACKED_FLAG:
        packed, width = True, 2 * width  # This header counts bytes, not pixels.
    elif mode == _BYTES and _is_signed(header, imod_flags):
        dtype = np.dtype(np.int8)
    start = _HEADER_BYTES + int(header["nsymbt"])
    certain = (
        header["map"].startswith(b"MAP")
        or sorted(header[name] for name in ("mapc", "mapr", "maps")) == [1, 2, 3]
        or file_bytes == start + frames * height * row_length * dtype.itemsize
    )
    return Stack(
        width=width,
        height=height,
        frames=frames,
        start=start,
        dtype=dtype,
        row_length=row_length,
        packed=packed,
        colour=mode == _COLOUR,
        certain=certain,
    )


def _is_signed(header: Any, imod_flags: int | None) -> bool:
    """Bytes are signed by the standard of 2014, and unsigned before it. IMOD says which."""
    if imod_flags is not None:
        return bool(imod_flags & _SIGNED_FLAG)
    least, most = header["dmin"], header["dmax"]
    return bool(most <= 127 and (header["nversion"] > 0 or least < min(most, 0)))
