"""What a renderer and a writer must agree on about a large picture."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .pixels import Pixels

CHUNK = 1024
"""The side of a chunk, in pixels of its level. Exports are also recognised by it."""
Sink = Callable[[int, int, int, Pixels], None]
"""Takes the level, row and column of a chunk, and its pixels. Empty chunks are left out."""
ChunkStream = Callable[[Sink], None]
"""Hands every chunk of a picture to a sink, in any order and from any thread."""


@dataclass(frozen=True, kw_only=True)
class Canvas:
    """The rows and columns of each level, the channels (none for grey), and the type."""

    shapes: tuple[tuple[int, int], ...]
    channels: tuple[int, ...]
    dtype: np.dtype[Any]
    pixel_size_nm: float | None
