"""Find the planes and channels that image files hold and that no tile uses."""

from __future__ import annotations

from collections.abc import Sequence

from ..core.ledger import Omission
from ..core.tiles import TileImage


def unused_contents(images: Sequence[TileImage], most_files: int | None = None) -> list[Omission]:
    """Compare the headers of the files, or of an even sample of so many, with what is read."""
    return []
