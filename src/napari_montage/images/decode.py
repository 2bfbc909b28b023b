"""From an image file to an array."""

from __future__ import annotations

import logging
import struct
import warnings
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from ..core.errors import MontageError
from ..core.tiles import TileImage
from .header import MRC_SUFFIXES, TIFF_MARKS, image_size, is_mrc, tiff_frame

Pixels = NDArray[Any]
"""``(rows, columns)`` or ``(rows, columns, 3)``, of uint8, uint16, int16 or float32."""

_REDUCED = (
    0,
    cv2.IMREAD_REDUCED_GRAYSCALE_2,
    cv2.IMREAD_REDUCED_GRAYSCALE_4,
    cv2.IMREAD_REDUCED_GRAYSCALE_8,
)

# Both would print about a damaged file, which we report ourselves.
cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def pixels_of(image: TileImage, level: int = 0, grey: bool = False) -> tuple[Pixels, int, bool]:
    """Do what `decode` does for a tile's image, heeding all that says where in its file it is."""
    return decode(image.path, image.page, level, grey, image.series)


def decode(
    path: str, page: int = 0, level: int = 0, grey: bool = False, series: int = 0
) -> tuple[Pixels, int, bool]:
    """Read an image, shrunk by up to ``2 ** level`` where its format makes that cheaper.

    Returns the pixels, the level that they have, and whether the format is lossy.
    """
    image_size(path, page, series)  # Refuses a huge image before any memory goes to it.
    try:
        with open(path, "rb") as file:
            start = file.read(4)
        if start.startswith(b"\xff\xd8"):
            level = min(level, 3)
            return _tidy(_jpeg(path, level, grey), grey), level, True
        if start.startswith(TIFF_MARKS):
            pixels = _tiff(path, page, series)
        elif path.lower().endswith(MRC_SUFFIXES) or is_mrc(path):
            pixels = _mrc(path, page + series)
        else:
            pixels = _by_opencv(
                np.fromfile(path, np.uint8), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR
            )
        return _tidy(pixels, grey), 0, False
    except (
        OSError,
        ValueError,
        LookupError,
        RuntimeError,
        TypeError,
        struct.error,
        cv2.error,
    ) as error:
        reason = getattr(error, "strerror", None) or "it is cut short or damaged"
        raise MontageError(f"{path}: cannot be read: {reason}.") from None


def _by_opencv(data: NDArray[np.uint8], flags: int) -> Pixels:
    pixels = cv2.imdecode(data, flags | cv2.IMREAD_IGNORE_ORIENTATION)
    if pixels is None:
        raise ValueError
    return pixels[..., 2::-1] if pixels.ndim == 3 else pixels


def _jpeg(path: str, level: int, grey: bool) -> Pixels:
    data = np.fromfile(path, np.uint8)
    whole = data.tobytes()
    if whole.rfind(b"\xff\xd9") < whole.rfind(b"\xff\xda"):  # No end mark after the last scan.
        raise ValueError  # The decoder would paint the missing part grey.
    return _by_opencv(data, _REDUCED[level] | (0 if grey else cv2.IMREAD_ANYCOLOR))


def _tiff(path: str, page: int, series: int) -> Pixels:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        frame = tiff_frame(tiff, page, series)
        ends = np.add(frame.dataoffsets, frame.databytecounts)
        if ends.max() > tiff.filehandle.size:
            raise ValueError
        pixels = frame.asarray(maxworkers=1)
        if frame.axes.startswith("S"):
            pixels = np.moveaxis(pixels, 0, -1)
        if frame.photometric == tifffile.PHOTOMETRIC.PALETTE and frame.colormap is not None:
            colours = (frame.colormap.T >> (8 if frame.colormap.max() > 255 else 0)).astype(
                np.uint8
            )
            pixels = (colours[:, 0] if not np.ptp(colours, axis=1).any() else colours)[pixels]
        elif frame.photometric == tifffile.PHOTOMETRIC.MINISWHITE and pixels.dtype.kind in "ub":
            pixels = ~pixels
        return pixels


def _mrc(path: str, page: int) -> Pixels:
    import mrcfile

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Microscopes bend the standard.
        with mrcfile.open(path, permissive=True, header_only=True) as mrc:
            header = mrc.header
    dtype, shape = mrcfile.utils.data_dtype_from_header(header), (int(header.ny), int(header.nx))
    if dtype == np.int8:  # Signed by the standard; IMOD and SerialEM say which in a flag.
        stamp, flags = np.frombuffer(header.tobytes(), header.nx.dtype, 2, offset=152)
        signed = flags & 1 if stamp == 1146047817 else header.dmax <= 127 and header.nversion > 0
        dtype = np.dtype(np.int8 if signed else np.uint8)
    start = 1024 + int(header.nsymbt) + page * shape[0] * shape[1] * dtype.itemsize
    return np.fromfile(path, dtype, shape[0] * shape[1], offset=start).reshape(shape)


def _tidy(pixels: Pixels, grey: bool) -> Pixels:
    """Bring an array to one of the kinds that OpenCV can warp."""
    if pixels.ndim == 3:
        pixels = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., 0]
    if pixels.ndim not in (2, 3) or pixels.dtype.kind not in "buif":
        raise ValueError
    if pixels.dtype.kind == "b":
        pixels = pixels * np.uint8(255)
    small = {"u1": np.uint8, "u2": np.uint16, "i1": np.int16, "i2": np.int16}
    pixels = np.ascontiguousarray(pixels, small.get(pixels.dtype.str[1:], np.float32))
    return to_grey(pixels) if grey else pixels


def to_grey(pixels: Pixels) -> Pixels:
    """Mix colour channels."""
    if pixels.ndim == 2:
        return pixels
    return cv2.transform(pixels, np.array([[0.299, 0.587, 0.114]]))


def cast(values: Pixels, dtype: np.dtype[Any]) -> Pixels:
    """Round and clip to a type."""
    depths = {"uint8": cv2.CV_8U, "uint16": cv2.CV_16U, "int16": cv2.CV_16S}
    return cv2.addWeighted(values, 1, values, 0, 0, dtype=depths.get(dtype.name, cv2.CV_32F))
