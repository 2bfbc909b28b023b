"""What a renderer and a writer must agree on about a large picture."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_montage.images.files.decode import Pixels

CHUNK = 1024
Sink = Callable[[int, int, int, Pixels], None]
"""Takes the level, row and column of a chunk, and its pixels. Empty chunks are left out."""


@dataclass(frozen=True)
class Canvas:
    """The rows and columns of each level, the channels (none for grey), and the type."""

    shapes: tuple[tuple[int, int], ...]
    channels: tuple[int, ...]
    dtype: np.dtype[Any]
    pixel_size_nm: float | None
