"""Where the pixels of each tile are, and how they are to be read."""

from __future__ import annotations

from dataclasses import dataclass

MASK_RECIPE = "mask://"
"""How one of Render's dynamic masks starts: boxes in a URL, and no file."""


@dataclass(frozen=True, slots=True)
class Cutout:
    """A rectangle of one plane of an HDF5 or N5 dataset. Without a size it reaches to the edge."""

    dataset: str
    x: int = 0
    y: int = 0
    z: int | None = None
    width: int | None = None
    height: int | None = None


@dataclass(frozen=True, slots=True)
class TileImage:
    """Where the pixels of a tile are.

    Attributes
    ----------
    path
        The file on this machine if `found`, else the path as the tile file has it.
    mask
        A file that is zero where the tile has no data, or Render's ``mask://`` recipe for one.
    page
        The frame of a file that holds several, from 0, counted from the start of `series`.
    limits
        The grey values to show as black and white, where the tile file states them.
    replaced
        Whether the user chose it in place of the one that the tile file names.
    series
        Which of the separate images of a TIFF file, from 0, as Bio-Formats and Fiji count them.
        In a file of one series, such as a plain stack, it counts the frames.
    sliced
        Whether the tile file picks `page` by its number, and so leaves other planes out on purpose.
    cutout
        The place of the tile, if `path` is an HDF5 file or an N5 folder.
    mask_page, mask_cutout
        The same as `page` and `cutout`, for the mask.
    """

    path: str = ""
    found: bool = False
    mask: str = ""
    page: int = 0
    limits: tuple[float, float] | None = None
    replaced: bool = False
    series: int = 0
    sliced: bool = False
    cutout: Cutout | None = None
    mask_page: int = 0
    mask_cutout: Cutout | None = None


@dataclass(frozen=True)
class Imaging:
    """What holds for the images of all tiles.

    Attributes
    ----------
    crop
        Margins to leave out, in raw pixels: left, top, right, bottom.
    invert
        Whether to swap dark and bright.
    padding
        Whether black at the edge of an image is padding: ``"auto"``, ``"black"`` or ``"none"``.
    """

    crop: tuple[int, int, int, int] = (0, 0, 0, 0)
    invert: bool = False
    pixel_size_nm: float | None = None
    padding: str = "auto"
