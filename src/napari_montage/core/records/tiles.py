"""What is known about the tiles, apart from their pixels and their places."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, lock
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.lenses import Lens, Warp
from napari_montage.core.geometry.local_warps import DisplacementGrid
from napari_montage.core.geometry.sampling import edge_shares
from napari_montage.core.geometry.tile_warps import warps_of

from .tile_images import Imaging, TileImage

_W = TypeVar("_W")


@dataclass(frozen=True, eq=False, kw_only=True)
class Origin:
    """The tile file as it was read. Saving hands back whatever the solve does not change.

    Attributes
    ----------
    format
        ``"render"``, ``"layout"``, ``"folder"``, or another whose records are empty.
    records
        The text of each tile: a JSON object, a line, or a file name.
    shared
        Transforms that the records refer to by id.
    envelope
        The other keys of a resolved Render collection; None if the tiles were a list.
    """

    format: str
    records: tuple[str, ...]
    shared: dict[str, Any] = field(default_factory=dict)
    envelope: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Tiles:
    """The tiles of one or more sections. Files use ids; code uses row indices.

    Attributes
    ----------
    ids
        Unique names.
    z : (N,) array
        The section of each tile.
    size : (N, 2) array
        Width and height in raw pixels.
    groups
        The names under which Render files the matches of each tile.
    lenses, lens_index
        The distinct lenses, and which one each tile has.
    elastic
        The elastic field of each tile, which follows its lens, or None. Empty if no tile has one.
        Matches lie after it, so they must be carried along when it changes.
    section_fields, section_field_index
        The distinct warps that follow the tiles' polynomials, and which one each tile has, or −1.
        They are empty and None if no tile has one.
    cameras
        The name of each tile's camera or beam. Empty if the input names none.
    """

    ids: tuple[str, ...]
    z: Floats
    size: Floats
    groups: tuple[str, ...]
    images: tuple[TileImage, ...]
    lenses: tuple[Lens, ...]
    lens_index: Indices
    origin: Origin
    imaging: Imaging = Imaging()
    elastic: tuple[DisplacementGrid | None, ...] = ()
    section_fields: tuple[Warp, ...] = ()
    section_field_index: Indices | None = None
    cameras: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        columns = (self.z, self.size, self.groups, self.images, self.lens_index)
        if any(len(column) != len(self.ids) for column in (*columns, self.origin.records)):
            raise ValueError("tile columns of unequal length")
        if not {len(self.elastic), len(self.cameras)} <= {0, len(self.ids)}:
            raise ValueError("elastic fields or cameras, and tiles, of unequal number")
        index = self.section_field_index
        if index is None and self.section_fields:
            raise ValueError("section fields without an index")
        if index is not None and (
            len(index) != len(self.ids) or index.max() >= len(self.section_fields)
        ):
            raise ValueError("an index that does not fit the tiles and their section fields")
        if not (np.isfinite(self.z).all() and np.isfinite(self.size).all() and self.size.min() > 0):
            raise ValueError("tile sizes or sections that are not finite and positive")
        lock(self)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def has_images(self) -> bool:
        """Whether the image of any tile has been found."""
        return any(image.found for image in self.images)

    @cached_property
    def row_of(self) -> dict[str, int]:
        """The row of each id."""
        return {name: row for row, name in enumerate(self.ids)}

    def rows(self, ids: Iterable[str]) -> Indices:
        """Look up ids."""
        try:
            return np.array([self.row_of[name] for name in ids], np.intp)
        except KeyError as error:
            raise MontageError(f"There is no tile with the id {error}.") from None

    def named(self, ids: Iterable[str]) -> Mask:
        """Mask the tiles that have one of some ids. Unknown ids are passed over."""
        mask = np.zeros(len(self), bool)
        mask[[self.row_of[name] for name in ids if name in self.row_of]] = True
        return mask

    def only(self, rows: Indices) -> Tiles:
        """Keep some tiles, in the order given, and only the warps that these use."""
        order = rows.tolist()
        lenses, lens_index = _in_use(self.lenses, self.lens_index[rows])
        fields, field_index = self.section_fields, self.section_field_index
        if field_index is not None:
            fields, field_index = _in_use(fields, field_index[rows])
        records = tuple(self.origin.records[row] for row in order)
        return replace(
            self,
            ids=tuple(self.ids[row] for row in order),
            z=self.z[rows],
            size=self.size[rows],
            groups=tuple(self.groups[row] for row in order),
            images=tuple(self.images[row] for row in order),
            lenses=lenses,
            lens_index=lens_index,
            origin=replace(self.origin, records=records),
            elastic=tuple(self.elastic[row] for row in order) if self.elastic else (),
            section_fields=fields,
            section_field_index=field_index if fields else None,
            cameras=tuple(self.cameras[row] for row in order) if self.cameras else (),
        )

    def lens(self, row: int) -> Lens:
        """Give the lens of one tile."""
        return self.lenses[int(self.lens_index[row])]

    @property
    def has_warps(self) -> bool:
        """Whether any tile has a link besides its polynomial, be it one that is not known."""
        return any(self.lenses) or any(self.elastic) or bool(self.section_fields)

    def with_section_field(self, field: Warp) -> Tiles:
        """End the map of every tile in one warp."""
        index = np.zeros(len(self), np.intp)
        return replace(self, section_fields=(field,), section_field_index=index)

    def to_tile_frame(self, shares: Floats, rows: Indices | slice = slice(None)) -> Floats:
        """Map ``(n, 2)`` shares of width and height to the frame of each tile: ``(N, n, 2)``."""
        if not (any(lens.steps for lens in self.lenses) or any(self.elastic)):
            return shares * self.size[rows, None]
        return warps_of(self).sample(shares, rows)

    def outline(self, per_side: int) -> Floats:
        """Trace each tile's edge, clockwise from its first pixel: ``(N, 4 · per_side, 2)``."""
        return self.to_tile_frame(edge_shares(per_side))

    @cached_property
    def corners(self) -> Floats:
        """The ``(N, 4, 2)`` corners in the tile frame."""
        return self.outline(1)

    @cached_property
    def centres(self) -> Floats:
        """The ``(N, 2)`` centres in the tile frame."""
        return self.corners.mean(1)

    @cached_property
    def halves(self) -> Floats:
        """Half the ``(N, 2)`` width and height in the tile frame."""
        return np.maximum(np.ptp(self.corners, axis=1) / 2, 0.5)


def _in_use(warps: tuple[_W, ...], index: Indices) -> tuple[tuple[_W, ...], Indices]:
    """Drop the warps that an index does not name, and number the rest anew. −1 stays."""
    used = np.unique(index[index >= 0])
    return tuple(warps[k] for k in used), np.where(index < 0, -1, np.searchsorted(used, index))
