"""The separate images, or series, that a file holds."""

from __future__ import annotations

from typing import NamedTuple

from napari_montage.core.errors import MontageError
from napari_montage.images.files.header import naming_faults, open_image
from napari_montage.images.files.mrc import Stack
from napari_montage.images.files.tiff import open_tiff


class Series(NamedTuple):
    """Where a series starts in its file, and how many planes it has, channels and times apart."""

    first_page: int
    planes: int


def series_of(path: str) -> list[Series]:
    """List the series of an image file. One that cannot be read has none."""
    try:
        with naming_faults(path, "it is damaged"), open_image(path) as (file, kind):
            if kind != "tiff":
                return [Series(0, kind.frames if isinstance(kind, Stack) else 1)]
            with open_tiff(file) as tiff:
                return [
                    Series(
                        series.pages[0].treeindex[0] if series.pages[0] is not None else -1,
                        max(series.sizes.get(axis, 1) for axis in ("depth", "other", "sequence")),
                    )
                    for series in tiff.series
                ]
    except MontageError:
        return []
