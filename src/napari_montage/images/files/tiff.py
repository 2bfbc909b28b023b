"""The frames of a TIFF file."""

from __future__ import annotations

import logging
import struct
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.errors import MontageError, count

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

# It would print about a damaged file, which we report ourselves.
logging.getLogger("tifffile").addHandler(logging.NullHandler())
_LEAST_GREYS = 192
"""A palette with so many is a grey image's: Zeiss gives 26 of 256 entries to its annotations."""


def open_tiff(file: IO[bytes], **options: Any) -> TiffFile:
    """Parse an open file from its start."""
    import tifffile

    file.seek(0)
    return tifffile.TiffFile(file, **options)


def has_second_page(file: IO[bytes]) -> bool:
    """Say whether the first directory links to another, without parsing its tags."""
    file.seek(0)
    start = file.read(16)
    order = "<" if start.startswith(b"II") else ">"
    is_big = b"+" in start[2:4]
    # The types of the count of tags and of a link, the length of a tag, the first link's offset.
    number, link, tag_bytes, at = ("Q", "Q", 20, 8) if is_big else ("H", "I", 12, 4)
    file.seek(struct.unpack_from(order + link, start, at)[0])
    (tags,) = struct.unpack(order + number, file.read(struct.calcsize(order + number)))
    file.seek(tags * tag_bytes, 1)
    return any(file.read(struct.calcsize(order + link)))


def frame_in(tiff: TiffFile, page: int, series: int) -> TiffPage:
    """Find a frame. In a file of one series, ``series`` counts the pages too."""
    if series == 0 or len(tiff.series) == 1:
        try:
            return tiff.pages[page + series].aspage()
        except IndexError:
            if not tiff.pages:
                raise
            raise no_such_frame(page + series, len(tiff.pages)) from None
    if series >= len(tiff.series):
        raise MontageError(f"it has {len(tiff.series)} series, so none numbered {series} from 0")
    frames = tiff.series[series]
    if page >= len(frames) or (frame := frames[page]) is None:
        raise no_such_frame(page, len(frames))
    return frame.aspage()


def is_unlisted(tiff: TiffFile, page: int) -> bool:
    """Say whether a frame has no directory. ImageJ gives a stack of over 4 GB only one."""
    if page == 0 or tiff.pages.is_multipage:
        return False
    series = tiff.series[0]
    return series.is_truncated and page < series.size // tiff.pages.first.size


def read_unlisted(tiff: TiffFile, page: int) -> NDArray[Any]:
    """Read such a frame, which follows the first without a gap."""
    first = tiff.pages.first
    tiff.filehandle.seek(first.dataoffsets[0] + page * first.nbytes)
    dtype = np.dtype(first.dtype).newbyteorder(tiff.byteorder)
    return tiff.filehandle.read_array(dtype, first.size).reshape(first.shape)


def no_such_frame(frame: int, frames: int) -> MontageError:
    """Make the error for a frame, counted from 0, that a file lacks."""
    return MontageError(f"it has {count(frames, 'frame')}, and frame {frame + 1:,} is asked for")


def channels_read(frame: TiffPage) -> int:
    """Say how many of a frame's samples are drawn: three as colour, or else the first."""
    from tifffile import PHOTOMETRIC

    with_alpha = frame.samplesperpixel == 4 and frame.photometric == PHOTOMETRIC.RGB
    return 3 if frame.samplesperpixel == 3 or with_alpha else 1


def samples_of(frame: TiffPage) -> NDArray[Any]:
    """Read ``(rows, columns, samples)``; of a frame that has a depth, the first plane."""
    if np.add(frame.dataoffsets, frame.databytecounts).max() > frame.parent.filehandle.size:
        raise EOFError
    # The axes are: separate samples, depth, rows, columns, interleaved samples.
    values = frame.asarray(squeeze=False, maxworkers=1)
    return values[0, 0] if len(values) == 1 else np.moveaxis(values[:, 0, :, :, 0], 0, -1)


def palette_of(frame: TiffPage) -> NDArray[np.uint8] | None:
    """Give the ``(n, 3)`` colours that a frame's values stand for, or ``(n,)`` if they are grey."""
    from tifffile import PHOTOMETRIC

    if frame.photometric != PHOTOMETRIC.PALETTE or frame.colormap is None:
        return None
    spare_bits = 8 if frame.colormap.max() > 255 else 0  # Not every writer fills all 16 bits.
    colours = (frame.colormap.T >> spare_bits).astype(np.uint8)
    return colours.mean(1).astype(np.uint8) if is_grey_palette(colours) else colours


def is_grey_palette(colours: NDArray[np.uint8]) -> bool:
    """Say whether ``(n, 3)`` colours are all grey, or a ramp of greys with a few for marks."""
    greys = colours[np.ptp(colours, axis=1) == 0, 0]
    return len(greys) == len(colours) or len(np.unique(greys)) >= _LEAST_GREYS


def read_frame(frame: TiffPage) -> NDArray[Any]:
    """Read ``(rows, columns)`` or ``(rows, columns, channels)``, with black as the lowest value."""
    from tifffile import PHOTOMETRIC

    samples = samples_of(frame)
    if (palette := palette_of(frame)) is not None:
        return palette.take(samples[..., 0], axis=0)
    if frame.photometric == PHOTOMETRIC.MINISWHITE and samples.dtype.kind in "ub":
        return ~samples
    return samples
