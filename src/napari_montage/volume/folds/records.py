"""What the search for folds leaves in the manifest and in the store."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Literal

import msgspec
import numpy as np

from napari_montage.core.arrays import Indices
from napari_montage.formats.base.files import MAX_COORDINATE
from napari_montage.volume.runner.records import MatchRows
from napari_montage.volume.runner.store import Store
from napari_montage.volume.tasks.montage import Montage

FoldKind = Literal["fold", "tear", "drawn"]
_Coordinate = Annotated[float, msgspec.Meta(ge=-MAX_COORDINATE, le=MAX_COORDINATE)]
_Point = Annotated[list[_Coordinate], msgspec.Meta(min_length=2, max_length=2)]
_Line = Annotated[list[_Point], msgspec.Meta(min_length=2)]


@dataclass(frozen=True, kw_only=True)
class Fold:
    """A line along which a section is folded or torn.

    Attributes
    ----------
    kind
        ``"fold"`` if it was found dark, ``"tear"`` if bright, or ``"drawn"`` by hand.
    line
        Its middle, as ``[x, y]`` points in the section's montage.
    width_px
        That of the band along it which shows no usable tissue.
    placed
        The same points in the volume, before any dense field.
    tiles
        The ids of the tiles that it runs through, as they were before it cut them.
    crosses
        Whether both of its ends lie at the edge of the section.
    """

    kind: FoldKind
    line: _Line
    width_px: float
    placed: _Line
    tiles: tuple[str, ...] = ()
    crosses: bool = False


@dataclass(frozen=True, kw_only=True)
class Folds:
    """The folds and tears of one section.

    Attributes
    ----------
    lines
        Those that count, the longest first.
    overruled
        Those that were found, but that the user has dismissed, painted out, cut or drawn anew.
    sides
        The file of its `Sides`; empty unless its tiles have been cut or masked.
    whole
        The montage as it was before that.
    """

    lines: tuple[Fold, ...] = ()
    overruled: tuple[Fold, ...] = ()
    sides: str = ""
    whole: Montage | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Sides:
    """The pieces into which folds divide a section. Each may move by a field of its own.

    Attributes
    ----------
    side : (N,) array
        The piece of each tile or part, from 0, which is the largest.
    origin : (N,) array
        The row that it had before the tiles were cut.
    welds
        Points at which two sides are one tissue, as they are beyond the tip of a fold.
    """

    side: Indices
    origin: Indices
    welds: MatchRows

    @classmethod
    def read(cls, store: Store, name: str, tiles: int) -> Sides:
        """Read them. Without a name, so many tiles make one side."""
        if not name:
            rows = np.arange(tiles)
            return cls(side=np.zeros_like(rows), origin=rows, welds=MatchRows.none())
        arrays = store.arrays(name)
        return cls(side=arrays.pop("side"), origin=arrays.pop("origin"), welds=MatchRows(**arrays))

    def put(self, store: Store) -> str:
        """Keep them, and give their name."""
        return store.put(side=self.side, origin=self.origin, **vars(self.welds))
